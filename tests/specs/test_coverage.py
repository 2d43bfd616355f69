"""A short run of benchmarks/estimators.py: each estimator, and the paper's three regimes."""

import pytest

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
def test_v_est_covers_and_v_fix_is_in_its_regime(name):
    found = measure(DESIGNS[name], replicates=2000, n=1000, n_first=500)
    assert agrees(DESIGNS[name], found), found
