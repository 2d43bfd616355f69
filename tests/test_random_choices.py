"""Drawing categories and rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import special, stats

import twostage_jax as ts

N, KEY = 100_000, jax.random.key(0)
COHORT = pd.DataFrame(
    {
        "id": 2**60 + np.arange(4),
        "x": [0.5, np.nan, 2.0, 3.0],
        "treated": [True, False, True, False],
        "visits": pd.array([1, 2, None, 4], "Int64"),
        "share": [1.0, 2.0, 5.0, 0.0],
    },
    index=[9, 7, 5, 3],
)


def assert_frequencies(draws, weights):
    weights = np.asarray(weights, float)
    counts = np.bincount(draws, minlength=len(weights))
    assert not counts[weights == 0].any()
    expected = len(draws) * weights[weights > 0] / weights.sum()
    assert stats.chisquare(counts[weights > 0], expected).pvalue > 1e-4


@pytest.mark.parametrize("count", [5, 37])
def test_categories_have_their_probabilities(count):
    logits = np.random.default_rng(0).normal([[0], [1e4], [-1e4]], 1, (3, count))
    logits[0, 0] = logits[1, -1] = logits[2, 2] = -np.inf
    p = special.softmax(logits, axis=1)
    by_logits = ts.random.categorical(KEY, logits.T, 0, (N, 3))
    for draws, weights in zip(np.asarray(by_logits).T, p, strict=True):
        assert_frequencies(draws, weights)
    np.testing.assert_array_equal(ts.random.categorical(KEY, p=7 * p, shape=(N, 3)), by_logits)


@pytest.mark.parametrize("count", [2, 20])
@pytest.mark.parametrize(
    ("name", "never", "invalid"),
    [("logits", -np.inf, [np.nan, np.inf, -np.inf]), ("p", 0.0, [np.nan, np.inf, 0.0, -1.0])],
)
def test_invalid_probabilities_give_no_category(count, name, never, invalid):
    values = np.full((1 + len(invalid), count), never)
    values[:, -1] = [1.0, *invalid]
    draw = jax.jit(jax.vmap(lambda row: ts.random.categorical(KEY, **{name: row})))
    assert draw(values).tolist() == [count - 1] + [-(2**31)] * len(invalid)
    for row in values[1:]:
        with pytest.raises(ts.SpecError, match=f"{name} must be finite"):
            ts.random.categorical(KEY, **{name: row})


def test_the_arguments_of_categorical():
    assert ts.random.categorical(KEY, np.zeros((2, 1))).tolist() == [0, 0]
    for arguments in ({}, {"logits": [0.0], "p": [1.0]}):
        with pytest.raises(ts.SpecError, match="either logits or p="):
            ts.random.categorical(KEY, **arguments)
    for logits in (0.0, []):
        with pytest.raises(ts.SpecError, match="no categories along axis=-1"):
            ts.random.categorical(KEY, logits)
    with pytest.raises(ts.SpecError, match="draws would repeat"):
        ts.random.categorical(KEY, np.zeros((4, 3)), shape=3)


@pytest.mark.parametrize("p", [None, "share", COHORT.share, [1, 2, 5, 0]])
def test_rows_stay_whole_with_their_types_and_missing_values(p):
    drawn = ts.random.resample(KEY, COHORT, N, p=p)
    assert list(drawn) == list(COHORT)
    rows = np.asarray(drawn["id"]) - 2**60
    assert_frequencies(rows, np.ones(4) if p is None else COHORT.share)
    for name, column in COHORT.astype({"visits": float}).items():
        np.testing.assert_array_equal(drawn[name], column.to_numpy()[rows], strict=True)


def test_other_kinds_of_table():
    rows = np.asarray(ts.random.resample(KEY, np.arange(4), N))
    matrix = np.arange(8.0).reshape(4, 2)
    np.testing.assert_array_equal(ts.random.resample(KEY, matrix, N), matrix[rows])
    table = {"list": [0, 1, 2, 3], "pair": (jnp.arange(4), pd.DataFrame(matrix))}
    expected = {"list": rows, "pair": (rows, matrix[rows])}
    jax.tree.map(np.testing.assert_array_equal, ts.random.resample(KEY, table, N), expected)
    drawn = ts.random.resample(KEY, pl.DataFrame({"a": [0, 1, 2, None]}), N)
    np.testing.assert_array_equal(drawn["a"], np.where(rows == 3, np.nan, rows))


def test_weights_and_tables_may_be_traced():
    draw = jax.jit(lambda table: ts.random.resample(KEY, table, N, p="w"))
    weights = np.arange(40.0) % 7
    assert_frequencies(draw({"row": np.arange(40), "w": weights})["row"], weights)
    assert np.isnan(draw({"row": np.arange(40), "w": weights - 1})["w"]).all()


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (COHORT.assign(site="a"), {}, "'site' of resample's table holds text.*get_dummies"),
        (COHORT.astype({"id": "category"}), {}, "'id' of resample's table holds category"),
        (COHORT[["x", "x"]], {}, "more than one column"),
        (COHORT[:0], {}, "no rows"),
        ({"a": [1, 2], "b": [1]}, {}, "differ in their number of rows"),
        (ts.Sample(COHORT), {}, "not a Sample"),
        (COHORT, {"n": 2.5}, "n must be a whole number"),
        (COHORT, {"p": "shares"}, "Did you mean 'share'"),
        (COHORT, {"p": [1, 2]}, "one number for each of the table's 4 rows"),
        (COHORT, {"p": COHORT.share[::-1]}, "different indexes"),
        (COHORT, {"p": "visits"}, "no missing values"),
        (COHORT, {"p": [1, 1, -1, 1]}, "not negative"),
        (COHORT, {"p": np.zeros(4)}, "not all 0"),
    ],
)
def test_what_cannot_be_resampled(table, options, message):
    with pytest.raises(ts.TwoStageError, match=message):
        ts.random.resample(KEY, table, **{"n": 5, **options})


def test_a_plasmode_simulation():
    cohort = pd.DataFrame({"x": np.linspace(0, 4, 50), "share": np.arange(50.0)})

    def draw(key, n, slope):
        keys = jax.random.split(key, 3)
        x = ts.random.resample(keys[0], cohort, n, p="share")["x"]
        arm = ts.random.categorical(keys[1], p=[0.25, 0.75], shape=n)
        return ts.random.poisson(keys[2], jnp.exp(slope * x)) + arm

    truth = 0.75 + np.average(np.exp(cohort.x), weights=cohort.share)
    mean, grid = ts.Stage(lambda y, mean: y - mean, 0.0), {"n": [300], "slope": [1.0, 1e3]}
    study = ts.simulate(mean, draw, grid=grid, truth={"beta": truth}, replicates=400, seed=0)
    cell = study.summary().iloc[0]
    assert cell.failed == 0
    assert abs(cell.bias) < 4 * cell.bias_mcse
    assert abs(cell.coverage - 0.95) < 4 * cell.coverage_mcse
    assert (study.replicates.query("slope == 1e3").status != 0).all()  # the mean overflows
