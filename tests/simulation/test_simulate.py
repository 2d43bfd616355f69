"""Simulation of the difference of two normal means, where everything is known."""

import pickle
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import twostage_jax as ts
from twostage_jax._engine import batches
from twostage_jax._simulation import plan, runner, schedule

SPEC = ts.TwoStage(lambda obs, t: obs["y"] - t, lambda obs, b, t: obs["y"] - t - b, 0.0, 0.0)
GRID = {"n": [20], "n_first": [40], "effect": [0.5], "shift": [0.0]}
RESULTS = ["estimate", "se_fix", "se_est"]


def draw(key, n, effect):
    return {"y": effect + jax.random.normal(key, (n,))}


def first_draw(key, n, shift):
    return {"y": shift + jax.random.normal(key, (n,))}


def difference(effect, shift):
    return {"beta": effect - shift}


def simulate(draw=draw, first_draw=first_draw, spec=SPEC, **options):
    defaults = {"grid": GRID, "replicates": 100, "truth": difference, "progress": False}
    return ts.simulate(spec, draw, first_draw, **defaults | options)


def test_a_replicate_is_the_fit_of_its_own_documented_draw():
    row = simulate(seed=7).replicates.iloc[37]
    keys = [jax.random.fold_in(jax.random.fold_in(jax.random.key(7), s), 37) for s in (0, 1)]
    y, past = draw(keys[0], 20, 0.5)["y"], first_draw(keys[1], 40, 0.0)["y"]
    expected = (
        y.mean() - past.mean(),
        (y.var() / 20) ** 0.5,
        (y.var() / 20 + past.var() / 40) ** 0.5,
    )
    np.testing.assert_allclose(row[RESULTS].astype(float), expected, rtol=1e-12)
    assert list(row.index) == [*GRID, "replicate", "term", *RESULTS, "status"]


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


def test_results_do_not_depend_on_chunking(monkeypatch):
    expected = simulate().replicates
    monkeypatch.setattr(plan, "chunk_size", lambda numbers: 1)
    found = simulate(lambda key, n, effect: draw(key, n, effect)).replicates
    pd.testing.assert_frame_equal(found, expected, rtol=1e-12)


def test_chunks_shrink_as_samples_grow_and_grow_on_an_accelerator(monkeypatch):
    assert [batches.chunk_size(96 * rows) for rows in (100, 800, 10_000)] == [32, 4, 1]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert batches.chunk_size(96 * 100) == 4096


def test_new_numbers_seeds_and_closures_do_not_recompile(compiles):
    simulate()
    compiles.clear()
    grid = GRID | {"effect": [1.0, 2.0], "shift": [3.0]}
    simulate(lambda key, n, effect: draw(key, n, effect), grid=grid, seed=5, replicates=7)
    assert compiles == []


def test_a_grid_compiles_per_size_and_shares_first_stages(compiles, monkeypatch):
    first_stage_replicates, threads, batch = [], set(), runner.Runner._batch

    def counted(self, call, stream, start, count, first):
        first_stage_replicates.append(count if first is None else 0)
        threads.add(threading.get_ident())
        return batch(self, call, stream, start, count, first)

    monkeypatch.setattr(runner.Runner, "_batch", counted)
    simulate(grid=GRID | {"n": [11, 12], "n_first": [13, 14], "effect": [0.0, 1.0]}, workers=2)
    assert compiles.count("jit(run_batch)") == 4
    assert sum(first_stage_replicates) == 2 * 100
    assert len(threads) > 1


def test_a_grid_with_more_programs_than_fit_at_once(monkeypatch):
    grid = GRID | {"n": [11, 12], "n_first": [13, 14], "shift": [0.0, 1.0]}
    expected, sizes = simulate(grid=grid).replicates, []

    def watched(plans, counts):
        for window in schedule.windows(plans, counts):
            sizes.append(len(window.programs))
            yield window

    monkeypatch.setattr(schedule, "PROGRAMS_PER_WINDOW", 2)
    monkeypatch.setattr(runner, "windows", watched)
    pd.testing.assert_frame_equal(simulate(grid=grid).replicates, expected, check_exact=True)
    assert max(sizes) == 2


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
