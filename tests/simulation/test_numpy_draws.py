"""Draws that are written with NumPy, SciPy and pandas."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import twostage_jax as ts
from tests.simulation import means
from tests.simulation.means import documented_keys
from tests.simulation.trials import MEAN, PROCOVA, drawn, frame, of, past_frame, simulate
from twostage_jax._simulation import schedule, tasks
from twostage_jax._simulation.uncompiled.samples import Samples

TRUTH = {"Intercept": 0, "treatment": 0, "score": 1}


def generators(count, sample=0):
    """As the manual says: seeded with the two words of each replicate's key."""
    keys = (documented_keys(0, replicate)[sample] for replicate in range(count))
    return [np.random.default_rng(np.array(jax.random.key_data(key))) for key in keys]


def mean_of(function, **options):
    defaults = {"grid": {"n": [30]}, "truth": {"mean": 0}}
    return simulate(options.pop("spec", MEAN), ts.from_numpy(function), **defaults | options)


def assert_means(rows, samples):
    expected = [(y.mean(), np.std(y) / np.sqrt(len(y))) for y in samples]
    assert_allclose(rows[["estimate", "se_est"]], expected, rtol=1e-9)


def test_data_frames_with_a_formula_agree_with_statsmodels():
    study = simulate(PROCOVA, frame, past_frame, columns={"w": "~ x"}, truth=TRUTH)
    for row in study.replicates.query("replicate in (0, 11)").to_dict("records"):
        trial, past = drawn(row, frame, past_frame)
        trial = trial.assign(
            treatment=trial["a"], score=smf.ols("y ~ x", past).fit().predict(trial)
        )
        fit = smf.ols("y ~ treatment + score", trial).fit(cov_type="HC0")
        expected = fit.params[row["term"]], fit.bse[row["term"]]
        assert_allclose([row["estimate"], row["se_fix"]], expected, rtol=1e-8)


def test_results_do_not_depend_on_workers_cells_or_replicates():
    def skewed(rng, n, shape):
        return {"y": stats.gamma.rvs(shape, size=n, random_state=rng)}

    few = mean_of(skewed, grid={"n": [30], "shape": [2]}, workers=1).replicates
    assert_means(few, [skewed(rng, 30, 2)["y"] for rng in generators(12)])
    many = mean_of(skewed, grid={"n": [30], "shape": [1, 2]}, replicates=300, workers=3).replicates
    shared = many.query("shape == 2 and replicate < 12").reset_index(drop=True)
    pd.testing.assert_frame_equal(shared, few, check_exact=True)


def test_a_numpy_draw_beside_a_jax_one():
    def past(rng, n, shift):
        return {"y": rng.normal(shift, 1, n)}

    found = means.simulate(first_draw=ts.from_numpy(past), replicates=3).replicates
    trials = [means.draw(documented_keys(0, r)[0], 20, 0.5)["y"].mean() for r in range(3)]
    expected = np.array(trials) - [past(rng, 40, 0)["y"].mean() for rng in generators(3, 1)]
    assert_allclose(found["estimate"], expected)


def test_people_with_any_number_of_rows_and_text_for_labels():
    def visits(rng, n):
        who = np.repeat(np.arange(n), rng.integers(1, 8, n))
        y = rng.normal(size=n)[who] + rng.normal(size=len(who))
        return pd.DataFrame({"id": [f"p{i}" for i in who], "y": y})

    looks = {"all": 1.0, "half": 0.5}
    spec = {name: ts.Method(MEAN, cluster="id", look=look) for name, look in looks.items()}
    study = mean_of(visits, spec={"rows": MEAN, **spec}, replicates=30)
    tables = [visits(rng, 30) for rng in generators(30)]
    assert min(map(len, tables)) <= 128 < max(map(len, tables))  # padded to two lengths
    assert_means(of(study, "rows"), [table["y"] for table in tables])
    for name, look in looks.items():
        for table, row in zip(tables, of(study, name).itertuples(), strict=True):
            used = table[table["id"].isin(table["id"].unique()[: int(30 * look)])]
            mean = used["y"].mean()
            se = np.linalg.norm((used["y"] - mean).groupby(used["id"]).sum()) / len(used)
            upper = mean + stats.t.ppf(0.975, 30 * look - 1) * se
            assert_allclose([row.estimate, row.se_est, row.upper_est], [mean, se, upper])


def test_resampling_a_table_whose_gaps_fail_only_the_replicates_that_have_them():
    cohort = pd.DataFrame({"y": [np.nan, *range(59)], "site": ["a", "b", None] * 20})

    def plasmode(rng, n):
        return cohort.sample(n, replace=True, random_state=rng)

    found = mean_of(plasmode).replicates
    samples = [plasmode(rng, 30)["y"].to_numpy() for rng in generators(12)]
    assert_means(found, samples)
    assert set(found["status"]) == {ts.Status.SUCCESS, ts.Status.NON_FINITE}


def test_a_draw_may_refill_one_array():
    buffer = np.zeros(30)

    def refilling(rng, n):
        return {"y": rng.standard_normal(out=buffer)}

    expected = [rng.standard_normal(30) for rng in generators(12)]
    assert_means(mean_of(refilling).replicates, expected)


def test_the_true_value_comes_from_a_large_draw():
    row = mean_of(lambda rng, n: {"y": rng.exponential(2, n)}, truth=None).summary().iloc[0]
    assert abs(row["truth"] - 2) < 4 * row["truth_mcse"] < 0.005


def test_each_data_set_is_drawn_once_for_all_estimators():
    calls = []

    def counted(rng, n):
        calls.append(n)
        return {"y": rng.normal(size=n)}

    spec = {"a": MEAN, "b": MEAN, "c": lambda data: {"term": "mean", "estimate": 0, "se": 1}}
    mean_of(counted, spec=spec, replicates=200)
    assert 200 <= len(calls) < 210  # a few more, to learn its shapes and to check it


def test_a_task_holds_a_bounded_number_of_drawn_values(monkeypatch):
    held = []

    def recording(host, large, replicates, *rest):
        held.append(len(replicates))
        return Samples(host, large, replicates, *rest)

    monkeypatch.setattr(schedule, "_VALUES_PER_TASK", 1000)
    monkeypatch.setattr(tasks, "Samples", recording)
    mean_of(lambda rng, n: {"y": rng.normal(size=n)}, replicates=300, workers=1)
    assert sum(held) == 300
    assert max(held) * 30 <= 1000


def test_a_draw_that_raises_names_its_cell_and_replicate():
    def fragile(rng, n, limit):
        y = rng.normal(size=n)
        return {"y": y * (1 / int(y[0] < limit))}

    first = next(r for r, rng in enumerate(generators(50)) if rng.normal() >= 1.5)
    assert first > 0
    message = rf"replicate {first} of the cell .*'limit': 1.5.*ZeroDivisionError.*\n.*test_numpy"
    with pytest.raises(ts.SpecError, match=message) as error:
        mean_of(fragile, grid={"n": [30], "limit": [9.0, 1.5]}, replicates=first + 1)
    assert isinstance(error.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda rng, n: {"y": np.random.default_rng().normal(size=n)}, "other numbers each time"),
        (lambda rng, n: {"y": np.random.default_rng(1).normal(size=n)}, "not use its generator"),
        (lambda rng, n: {"y": rng.normal(size=7)}, "Make the number of rows follow n"),
        (lambda rng, n, sd: {"y": rng.normal(0, sd, n)}, "'sd'"),
        (lambda rng, n: {"z": rng.normal(size=n)}, "reads column 'y'"),
        (lambda rng, n: {"y": rng.choice(["a", "b"], n)}, "holds text"),
        (lambda rng, n: {"y" if rng.random() < 0.5 else "z": np.ones(n)}, "'y'"),
        (3, "function"),
    ],
)
def test_bad_draws_are_refused(function, message):
    with pytest.raises((ts.SpecError, ts.DataError), match=message):
        mean_of(function)


def test_a_numpy_draw_that_is_not_wrapped_is_told_how():
    with pytest.raises(ts.SpecError, match=r"ts\.from_numpy\(draw\)"):
        simulate(MEAN, lambda rng, n: {"y": rng.normal(size=n)}, grid={"n": [30]})


def test_a_formula_that_cannot_be_compiled_is_refused():
    with pytest.raises(ts.SpecError, match="cannot compile"):
        simulate(PROCOVA, frame, past_frame, columns={"w": "~ center(x)"}, truth=TRUTH)


SHAPES = {
    "integers and booleans": lambda y: {"flag": y > 0, "k": np.arange(30), "y": y},
    "matrices": lambda y: {"c": np.outer(y, [2, 3]), "f": np.outer([4, 5], y).T, "y": y},
    "keys in either order": lambda y: dict([("y", y), ("z", -y)][:: 1 if y[0] > 0 else -1]),
    "text and dates": lambda y: pd.DataFrame({"id": "a", "y": y, "on": pd.Timestamp(0), "k": 1}),
    "booleans only at times": lambda y: pd.DataFrame({"k": 1 if y[0] > 0 else True, "y": y}),
    "text only at times": lambda y: pd.DataFrame({"z": "a" if y[0] > 0 else 1.0, "y": y}),
    "numbers as objects": lambda y: pd.DataFrame({"z": -y, "y": y.astype(object)}),
    "categories": lambda y: pd.DataFrame({"g": pd.Categorical(1 * (y > 0)), "y": y}),
    "a repeated name": lambda y: pd.DataFrame(np.outer(y, [2, 3, 1]), columns=["z", "z", "y"]),
    "nullable": lambda y: pd.DataFrame({"y": y}, dtype="Float64"),
}


@pytest.mark.parametrize("shaped", SHAPES.values(), ids=SHAPES)
def test_later_replicates_are_read_as_the_first_is(shaped):
    found = mean_of(lambda rng, n: shaped(rng.normal(size=n))).replicates
    assert_means(found, [rng.normal(size=30) for rng in generators(12)])


def test_a_gap_that_only_a_later_replicate_has_is_not_read_as_a_number():
    def masked(rng, n):
        y = rng.normal(size=n)
        return {"y": np.ma.masked_greater(y, 2) if y.max() > 2 else y}

    has_gap = [rng.normal(size=30).max() > 2 for rng in generators(12)]
    assert 0 < sum(has_gap) < 12
    assert list(mean_of(masked).replicates["status"] == ts.Status.NON_FINITE) == has_gap
