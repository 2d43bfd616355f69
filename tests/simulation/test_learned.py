"""Learned first stages and ratios in a simulation, and the format that saves them."""

import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import twostage_jax as ts
from tests.simulation.means import documented_keys, draw, first_draw, simulate
from twostage_jax._simulation.saved import provenance


def psi(obs, beta, median):
    """`ratio` depends on what was learned, and `mean` does not."""
    return {"mean": obs["y"] - beta["mean"], "ratio": jnp.exp(obs["y"] - median) - beta["ratio"]}


def spec(train=lambda key, data: jnp.median(data["y"])):
    return ts.Learned(train, psi, {"mean": 0.0, "ratio": 1.0}, ratios=["ratio"])


OPTIONS = {"spec": spec(), "truth": {"mean": 0.5, "ratio": np.e}}


def assert_by_hand(study):
    rows = study.replicates.query("term == 'ratio'")
    for row in rows.head(5).itertuples():
        key, first_key = documented_keys(0, row.replicate)
        y = np.exp(draw(key, 20, 0.5)["y"] - np.median(first_draw(first_key, 40, 0.0)["y"]))
        assert_allclose((row.estimate, row.se_fix), (y.mean(), y.std() / 20**0.5), rtol=1e-9)
    assert rows["se_est"].isna().all()
    summary = study.summary().set_index("term")
    assert summary["variance"].tolist() == ["fix", "fix"]
    log, half = np.log(rows["estimate"]), stats.t.ppf(0.975, 18) * rows["se_fix"] / rows["estimate"]
    expected = (abs(log - 1) <= half).mean(), (abs(log) > half).mean()
    assert_allclose(summary.loc["ratio", ["coverage", "power"]].astype(float), expected)


def test_replicates_and_log_scale_measures():
    assert_by_hand(simulate(**OPTIONS))


def test_cells_share_training(fitted):
    grid = {"n": [20], "n_first": [40], "effect": [0.0, 0.5], "shift": [0.0]}
    simulate(**OPTIONS, grid=grid, workers=1)
    assert sum(cells * count for rows, cells, count in fitted if rows == 40) == 100


def test_only_terms_free_of_the_model_have_a_population_value():
    summary = simulate(spec=spec(), truth=None).summary().set_index("term")
    assert abs(summary["truth"]["mean"] - 0.5) < 4 * summary["truth_mcse"]["mean"]
    assert summary.loc["ratio", ["truth", "coverage"]].isna().all()


def test_training_has_its_own_key_and_may_fail():
    unlucky = spec(lambda key, data: jnp.log(jax.random.normal(key)))
    status = simulate(**OPTIONS | {"spec": unlucky}).replicates.query("term == 'mean'")["status"]
    keys = [jax.random.fold_in(documented_keys(0, i)[1], 2**32 - 1) for i in range(100)]
    assert (status != 0).tolist() == [bool(jax.random.normal(key) < 0) for key in keys]


def test_a_score_that_is_already_in_the_data():
    def trial(key, n):
        s, noise = jax.random.normal(key, (2, n))
        return {"s": s, "a": jnp.arange(n) % 2, "y": s + noise}

    known, truth = ts.specs.procova(score="s"), {"Intercept": 0, "treatment": 0, "score": 1}
    study = ts.simulate(known, trial, grid={"n": [30]}, replicates=3, truth=truth, progress=False)
    expected = known.fit(trial(documented_keys(0, 0)[0], 30))
    assert_allclose(
        study.replicates[["estimate", "se_fix"]][:3].T, (expected.params, expected.se())
    )
    with pytest.raises(ts.SpecError, match="leave out first_draw"):
        simulate(spec=known)
    with pytest.raises(ts.SpecError, match="needs first_draw"):
        simulate(first_draw=None, spec=spec())


@pytest.mark.long
def test_a_neural_score_covers_and_gains():
    truth = {"Intercept": 0, "treatment": 0.8361106, "score": 0}
    options = {"replicates": 200, "truth": truth, "progress": False}
    linear, neural = (
        ts.studies.procova_simulation("D-1", 200, 600, learner=learner, **options)
        .summary()
        .query("term == 'treatment' and variance == 'fix'")
        .iloc[0]
        for learner in (None, ts.NeuralLearner())
    )
    assert abs(neural["coverage"] - 0.95) < 3 * (0.95 * 0.05 / 200) ** 0.5
    assert neural["model_se"] < 0.9 * linear["model_se"]
    assert neural["failed"] == 0


def test_format_2_loads_and_extends(tmp_path, monkeypatch):
    """Never write that directory again: it stands for what users have saved."""
    monkeypatch.setattr(provenance, "software", lambda: "a later release")
    folder = shutil.copytree(Path(__file__).with_name("format_2"), tmp_path / "study")
    assert_by_hand(ts.Study.load(folder))
    other = spec(lambda key, data: jnp.mean(data["y"]))
    with pytest.raises(ts.SpecError, match="other results"):
        simulate(**OPTIONS | {"spec": other}, directory=folder)
    restated = spec(lambda key, data: 2 * jnp.median(data["y"] / 2))
    with pytest.warns(UserWarning, match="After an upgrade"):
        extended = simulate(**OPTIONS | {"spec": restated}, directory=folder)
    pd.testing.assert_frame_equal(extended.summary(), simulate(**OPTIONS).summary(), rtol=1e-9)


def test_the_oldest_format_that_will_do_is_written(tmp_path):
    for version, options in ((1, {}), (2, OPTIONS)):
        simulate(**options, directory=tmp_path / str(version))
        assert (
            json.loads((tmp_path / str(version) / "manifest.json").read_text())["format"] == version
        )
