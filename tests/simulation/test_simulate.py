"""Simulation of the difference of two normal means, where everything is known."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import twostage_jax as ts
from tests.simulation.means import GRID, RESULTS, SPEC, by_hand, draw, simulate


def test_a_replicate_is_the_fit_of_its_own_documented_draw():
    row = simulate(seed=7).replicates.iloc[37]
    np.testing.assert_allclose(row[RESULTS].astype(float), by_hand(row, seed=7), rtol=1e-12)
    limits = ["lower_fix", "upper_fix", "lower_est", "upper_est"]
    assert list(row.index) == [*GRID, "replicate", "term", *RESULTS, "status", *limits]


def test_the_summary_follows_from_the_replicates():
    study = simulate(replicates=500)
    table, summary = study.replicates, study.summary(level=0.9).set_index("variance")
    for variance, row in summary.iterrows():
        estimate, se = table["estimate"], table[f"se_{variance}"]
        half_width, ratio = stats.t.ppf(0.95, 19) * se, (table["se_est"] / table["se_fix"]) ** 2
        coverage, power = (
            (abs(estimate - 0.5) <= half_width).mean(),
            (abs(estimate) > half_width).mean(),
        )
        model_se = np.sqrt((se**2).mean())
        expected = {
            "truth": (0.5, 0),
            "bias": (estimate.mean() - 0.5, estimate.sem()),
            "empirical_se": (estimate.std(), estimate.std() / np.sqrt(2 * 499)),
            "model_se": (model_se, (se**2).sem() / (2 * model_se)),
            "coverage": (coverage, np.sqrt(coverage * (1 - coverage) / 500)),
            "power": (power, np.sqrt(power * (1 - power) / 500)),
            "variance_ratio": (ratio.mean(), ratio.sem()),
        }
        for name, pair in expected.items():
            assert (row[name], row[f"{name}_mcse"]) == pytest.approx(pair), name
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(study)).summary(), study.summary())
    normal = simulate(replicates=500, df=np.inf).summary(level=0.9)["coverage"].iloc[1]
    assert normal == (abs(table["estimate"] - 0.5) <= stats.norm.ppf(0.95) * table["se_est"]).mean()


def test_the_spread_is_that_of_two_independent_means():
    row = simulate(replicates=20_000).summary().iloc[1]
    assert abs(row["bias"]) < 4 * row["bias_mcse"]
    assert abs(row["empirical_se"] - np.sqrt(1 / 20 + 1 / 40)) < 4 * row["empirical_se_mcse"]
    assert abs(row["model_se"] - np.sqrt(19 / 20**2 + 39 / 40**2)) < 4 * row["model_se_mcse"]


def test_results_do_not_depend_on_workers_other_cells_or_the_number_of_replicates():
    alone = simulate(workers=1).replicates
    grid = GRID | {"effect": [0.0, 0.5], "shift": [1.0, 0.0]}
    among = simulate(grid=grid, replicates=333, workers=3).replicates
    same = among.query("effect == 0.5 and shift == 0 and replicate < 100").reset_index(drop=True)
    pd.testing.assert_frame_equal(same, alone, check_exact=True)
    errors = (among["estimate"] - among["effect"] + among["shift"]).to_numpy().reshape(4, 333)
    np.testing.assert_allclose(errors, errors[[0] * 4], atol=1e-12)  # common random numbers
    assert not np.isin(simulate(seed=1).replicates["estimate"], alone["estimate"]).any()


def test_failed_replicates_are_counted_and_spare_the_others():
    def fragile(key, n, effect):
        y = draw(key, n, effect)["y"]
        return {"y": jnp.where(y[0] > 1.5, jnp.nan, y)}

    study, intact = simulate(fragile, grid=GRID | {"effect": [0.5, 99.0]}), simulate().replicates
    table, summary = study.replicates.iloc[:100], study.summary()
    failed = table["status"] != 0
    assert 0 < failed.sum() < 50
    assert set(table["status"]) == {ts.Status.SUCCESS, ts.Status.NON_FINITE}
    assert table.loc[failed, RESULTS].isna().all(axis=None)
    pd.testing.assert_frame_equal(table[~failed], intact[~failed])
    assert summary["failed"].tolist() == [failed.sum()] * 2 + [100] * 2
    assert summary["bias"].iloc[0] == pytest.approx(intact.loc[~failed, "estimate"].mean() - 0.5)
    assert summary.loc[2:, ["bias", "coverage", "model_se", "power"]].isna().all(axis=None)


def test_terms_without_a_truth_get_the_population_value():
    summary = simulate(truth=None, grid=GRID | {"shift": [0.0, 2.0]}).summary()
    np.testing.assert_allclose(summary["truth_mcse"], np.sqrt(2 / 2**22), rtol=0.01)
    assert (abs(summary["truth"] - 0.5 + summary["shift"]) < 4 * summary["truth_mcse"]).all()


def test_a_truth_that_cannot_be_fitted_warns():
    with pytest.warns(UserWarning, match="large draw failed"):
        summary = simulate(truth=None, grid=GRID | {"effect": [np.inf]}).summary()
    assert summary[["truth", "coverage"]].isna().all(axis=None)


def test_one_sample_with_overlapping_rows_static_columns_and_poisson_draws():
    def counts(key, n, every, kind):
        assert isinstance(every, int)
        y = getattr(jax.random, kind)(key, 4.0, (n,))
        return {"y": y, "validated": np.arange(n) % every == 0}

    grid = pd.DataFrame({"n": [400], "every": [4], "kind": ["poisson"], "label": ["a"]}, index=[9])
    summary = simulate(
        counts,
        None,
        grid=grid,
        static=["every"],
        first_rows="validated",
        truth={"beta": 0},
        replicates=2000,
    ).summary()
    # The mean of all rows minus that of a quarter of them has variance σ²(1/100 − 1/400).
    assert summary["model_se"].tolist() == pytest.approx([0.1, np.sqrt(0.03)], rel=0.01)
    assert abs(summary["coverage"].iloc[1] - 0.95) < 4 * summary["coverage_mcse"].iloc[1]
    assert summary["label"].tolist() == ["a", "a"]


def test_progress_goes_to_standard_error_and_can_be_turned_off(capsys):
    simulate()
    assert capsys.readouterr() == ("", "")
    simulate(progress=True)
    output = capsys.readouterr()
    assert output.out == ""
    assert "100/100" in output.err


def test_a_column_that_nothing_reads_warns():
    with pytest.warns(UserWarning, match="'noise'"):
        simulate(grid=GRID | {"noise": [1, 2]})
    with pytest.warns(UserWarning, match="'scale'"):
        simulate(lambda key, n, effect, **rest: draw(key, n, effect), grid=GRID | {"scale": [2]})
    with pytest.warns(UserWarning, match="'scael'"):
        simulate(lambda key, n, effect, scale=1: draw(key, n, effect), grid=GRID | {"scael": [2]})


def test_a_value_fixed_by_partial_that_the_grid_overrides_warns():
    with pytest.warns(UserWarning, match="first_draw fixes 'effect' with functools.partial"):
        simulate(first_draw=partial(draw, effect=0.0))


def test_a_value_captured_by_a_draw_is_never_stale():
    offset = [0.0]

    def shifted(key, n, effect):
        return draw(key, n, effect + offset[0])

    before = simulate(shifted).replicates["estimate"]
    offset[0] = 1.0
    np.testing.assert_allclose(simulate(shifted).replicates["estimate"], before + 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {"n": [20], "effect": [0], "shift": [0]}}, "needs a column 'n_first'"),
        ({"first_draw": None}, "no first_draw"),
        ({"grid": GRID | {"n": [20.5]}}, "whole number"),
        ({"grid": GRID | {"n": []}}, "no cells"),
        ({"grid": GRID | {"effect": [np.nan]}}, "missing value"),
        ({"grid": GRID | {"effect": [[1, 2]]}}, "holds a list"),
        ({"grid": GRID | {"power": [0.8]}}, "Rename the grid's 'power'"),
        ({"grid": [20]}, "grid must be a dict"),
        ({"static": ["efect"]}, "Did you mean 'effect'"),
        ({"draw": lambda key, n, effects: 0}, "takes 'effects'.*Did you mean 'effect'"),
        ({"draw": lambda n, effect: 0}, "random key first"),
        ({"draw": lambda key, n: draw(key, 5, 0)}, "returned 5 rows"),
        ({"draw": lambda key, n: {"y": np.random.default_rng().random(n)}}, "does not use its key"),
        ({"draw": lambda key, n, effect: draw(key, n, 1 if effect else 0)}, "static="),
        ({"draw": lambda key, n: draw(key, 20, 0), "truth": None}, "Give truth="),
        (
            {"draw": lambda key, n: {"y": jnp.eye(n) @ draw(key, n, 0)["y"]}, "truth": None},
            "memory",
        ),
        ({"truth": {"bta": 0}}, "Did you mean 'beta'"),
        ({"truth": {"beta": np.nan}}, "finite number"),
        ({"truth": 0.5}, "must be a mapping"),
        ({"replicates": 0}, "replicates must be"),
        ({"seed": -1}, "seed must be"),
        ({"correction": "HC9"}, "correction="),
        ({"first_rows": [True]}, "name a key"),
        ({"spec": SPEC.phi}, "must be a TwoStage"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(ts.SpecError, match=message):
        simulate(**options)


def test_whole_numbers_in_the_grid_behave_as_floats():
    found = simulate(lambda key, n, effect: draw(key, n, 2**effect), grid=GRID | {"effect": [-1]})
    np.testing.assert_allclose(found.replicates["estimate"], simulate().replicates["estimate"])


def test_an_imprecise_truth_warns():
    def validated(key, n):
        return draw(key, n, 0.0) | {"known": jnp.arange(n) < 20}

    with pytest.warns(UserWarning, match="imprecise"):
        simulate(validated, None, grid={"n": [100]}, first_rows="known", truth=None)
