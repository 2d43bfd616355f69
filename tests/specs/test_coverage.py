"""Short runs of benchmarks/estimators.py and benchmarks/trials.py."""

import pytest

from benchmarks import trials
from benchmarks.designs import DESIGNS
from benchmarks.estimators import agrees, measure


@pytest.mark.parametrize(
    "name",
    [
        "calibration, external",
        "2SLS, two samples",
        "IPW, normalised",
        "IPW, missing outcomes",
        "g-formula, linear",
        "AIPW, outcome model wrong",
        "augmented",
        "PROCOVA",
    ],
)
@pytest.mark.long(keep=2)
def test_v_est_covers_and_v_fix_is_in_its_regime(name):
    found = measure(DESIGNS[name], replicates=2000, n=1000, n_first=500)
    assert agrees(DESIGNS[name], found), found


@pytest.mark.parametrize("name", ["binomial, ratio", "three arms, blocks, anhecova"])
@pytest.mark.long
def test_a_real_trials_intervals_cover(name):
    design = trials.DESIGNS[name]()
    found = measure(design, replicates=1500, n=600, n_first=300)
    assert trials.agrees(design, found), found


@pytest.mark.long
def test_the_planned_sample_size_delivers_its_power():
    assert abs(trials.delivered(trials.PLANS["1:1"], replicates=3000)["z"]) < 3
