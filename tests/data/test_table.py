"""DataFrames and pytrees as the engine's data."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import twostage_jax as ts
from tests.models import assert_same_fit
from twostage_jax._data.table import as_table

SPEC = ts.TwoStage(lambda obs, t: obs["x"] - t, lambda obs, b, t: obs["y"] - t - b, 0.0, 0.0)
X, Y = np.array([1, 4, 2, 8, 5, 7]), np.array([3, 1, 4, 1, 5, 9])


def table(**columns):
    return pd.DataFrame({"x": X, "y": Y} | columns, index=[5, 5, 3, 9, 0, 1])


@pytest.mark.parametrize(
    "data",
    [
        table(note=list("abcdef"), gaps=np.nan, when=pd.Timestamp(0), far=np.inf),
        table().astype({"x": "Int8", "y": "Float32"}),
        table().astype(object),
        table().assign(k=1).rename(columns={"k": 0}),
        {"x": X.tolist(), "y": pd.Series(Y), "note": list("abcdef")},
        {"x": jnp.asarray(X, jnp.float32), "y": np.ma.array(Y)},
    ],
)
def test_forms_of_one_sample_give_the_paired_difference(data):
    fit = SPEC.fit(data)
    found = fit.beta, fit.se("fix").item(), fit.se("est").item()
    np.testing.assert_allclose(found, [np.mean(Y - X), Y.std() / 6**0.5, np.std(Y - X) / 6**0.5])
    assert SPEC.solve(data).beta == pytest.approx(fit.beta)


def test_nested_pytrees_and_bare_arrays():
    nested = ts.m_estimate(lambda obs, b: obs["a"][1]["x"] - b, 0.0, {"a": (Y, {"x": X})})
    bare = ts.m_estimate(lambda row, b: row[0] - b, 0.0, np.column_stack([X, Y]))
    assert [nested.beta, bare.beta] == pytest.approx([4.5, 4.5])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (table(y=list("abcdef")), "Second stage: psi reads column 'y' of data, which holds text"),
        (table(y=pd.Categorical(Y)), "holds category values"),
        (table(y=pd.Timestamp(0)), "holds datetime"),
        (table(y=Y * 1j), "holds complex"),
        (pd.concat([table(), table()["y"]], axis=1), "more than one column"),
        (table(x=[1, 2, np.inf, 4, 5, -np.inf]), r"First stage: .*infinite values \(2 in 'x'\)"),
        (table(y=[1, 2, np.nan, 4, 5, 6]), r"Second stage: .*1 of 6 rows \(1 in 'y'\)"),
        ({"x": X, "y": np.ma.array(Y, mask=Y == 1)}, r"2 of 6 rows \(2 in 'y'\)"),
        ({"x": X, "y": pd.array([1, 2, 3, 4, 5, None], "Int64")}, "1 of 6 rows"),
        (table().iloc[:0], "no rows"),
        ({"x": X[:0], "y": Y[:0]}, "no rows"),
        ({"x": X, "y": Y[:5]}, "'x' has 6 and 'y' has 5"),
        ({"x": X, "y": Y, "scale": 2.0}, "'scale' in data is a single number"),
        ({"x": X, "y": [[1], [1, 2]] * 3}, "rows of different lengths"),
        (None, "no numeric columns"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(ts.DataError, match=message):
        SPEC.fit(data)


def test_infinity_is_not_dropped_as_missing():
    with pytest.raises(ts.DataError, match="infinite"):
        SPEC.fit(table(x=[1, 2, np.inf, 4, 5, 6]), missing="drop")


def test_a_row_missing_in_one_stage_leaves_both_stages_of_one_table():
    data = table(x=[1, np.nan, 2, 8, 5, 7])
    fit = SPEC.fit(data, missing="drop")
    assert_same_fit(fit, SPEC.fit(data.dropna()))
    assert (fit.n_dropped, fit.first_stage.n_dropped) == (1, 1)
    assert "dropped: 1 from the second stage, 1 from the first" in str(fit)


def test_independent_samples_drop_their_own_rows():
    data = table(x=[1, np.nan, np.nan, 8, 5, 7])
    fit = SPEC.fit(data, first_data=data.copy(), missing="drop")
    assert_same_fit(fit, SPEC.fit(data, first_data=data.dropna()))
    assert (fit.n_dropped, fit.first_stage.n_dropped) == (0, 2)


def test_masked_rows_may_hold_anything_even_under_jit():
    spec = ts.TwoStage(lambda obs, t: jnp.log(obs["x"] / t), SPEC.psi, 1.0, 0.0)
    data = {"x": np.array([np.nan, 4, -1, 1, np.inf, 2]), "y": Y}
    rows = np.arange(6) % 2 == 1
    assert spec.fit(data, first_rows=rows).theta == pytest.approx(2)
    assert jax.jit(spec.solve)(data, first_rows=rows).theta == pytest.approx(2)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([True] * 5, "one boolean for each of the 6 rows"),
        (np.arange(6), "no row numbers"),
        ([True, None, True, True, True, True], "no gaps"),
        (pd.Series([True] * 6, index=[1, 0, 9, 3, 5, 5]), "different indexes"),
        ("valid", "does not have"),
        ([False] * 6, "no rows selected"),
    ],
)
def test_bad_row_selections(rows, message):
    with pytest.raises(ts.DataError, match=message):
        SPEC.fit(table(), first_rows=rows)


def test_series_whose_indexes_disagree():
    x, y = pd.Series(X), pd.Series(Y)
    with pytest.raises(ts.DataError, match="different indexes"):
        SPEC.fit({"x": x.sort_values(), "y": y})
    with pytest.raises(ts.DataError, match="different indexes"):
        SPEC.fit({"x": x, "y": y}, first_rows=(x > 1)[::-1])
    assert SPEC.fit({"x": x, "y": y.set_axis(range(10, 16))}).beta == pytest.approx(np.mean(Y - X))


@pytest.mark.parametrize("index", [range(1, 7), range(-2, 4), [0, 1, 3, 4, 5, 6]])
def test_a_label_on_different_rows_warns(index):
    x, y = pd.Series(X), pd.Series(Y, index)
    with pytest.warns(UserWarning, match="same label on different rows.*matched by position"):
        assert SPEC.fit({"x": x, "y": y}).beta == pytest.approx(np.mean(Y - X))
    with pytest.warns(UserWarning, match="data and its weights have different indexes"):
        as_table(ts.Sample({"x": x}, weights=y), "data")


def test_a_gap_in_a_mask_fails_solve():
    for solve in (SPEC.solve, jax.jit(SPEC.solve)):
        solution = solve({"x": X, "y": Y}, first_rows=np.array([1, 1, 1, np.nan, 0, 1]))
        assert solution.status == ts.Status.NON_FINITE


def test_one_table_as_both_independent_samples_warns():
    data = table()
    with pytest.warns(UserWarning, match="same data is given as both samples"):
        SPEC.fit(data, first_data=data)
