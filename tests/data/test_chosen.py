"""The `columns=` option, on tables without a fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest

import twostage_jax as ts
from tests.data.formulas import OTHER, TABLE, table
from twostage_jax._data.chosen import Columns
from twostage_jax._data.missing import rows_to_drop
from twostage_jax._data.table import as_table


def given(columns, data, rows=None):
    """The table with every key added."""
    columns = columns if isinstance(columns, Columns) else Columns(columns)
    result = columns.hidden(as_table(data, "data").where(rows, "rows"))
    for key in sorted(columns.pending(result)):
        result = columns.added(result, key, "Stage")
    assert not columns.pending(result)
    assert columns.hidden(result) is result
    return result


def assert_as_patsy(found, expected):
    assert sorted(found.terms["w"]) == sorted(expected.columns)
    matrix = found.selected()["w"]
    np.testing.assert_allclose(matrix, expected[list(found.terms["w"])], atol=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_a_formula_is_learned_once_on_the_rows_in_use_with_their_frequencies(seed):
    rng = np.random.default_rng(seed)
    formula = "~ " + " + ".join(
        rng.choice(["center(x)", "g", "C(k)", "h", "center(z):y"], 3, False)
    )
    first, second = table(seed, 90).assign(n=rng.integers(0, 4, 90)), table(seed + 9)
    first.index = rng.integers(0, 9, 90)
    used = rng.random(90) < 0.7
    first.loc[~used, ["x", "g", "k"]] = [np.inf, "unseen", 77]
    columns = Columns({"w": formula})
    assert columns.terms_of("w") is None
    found = given(columns, ts.Sample(first, frequencies="n"), used)
    kept = first[used & (first["n"] > 0).to_numpy()].reset_index(drop=True)
    design = patsy.dmatrix(formula, kept.loc[kept.index.repeat(kept["n"])]).design_info
    for result, rows in [(found, kept), (given(columns, second), second)]:
        assert_as_patsy(result, patsy.dmatrix(design, rows, return_type="dataframe"))
    assert columns.terms_of("w") == found.terms["w"]


@pytest.mark.parametrize(
    "form",
    [
        lambda t: t.to_dict("list"),
        lambda t: {
            k: v.set_axis(range(100, 148)) if k == "g" else v.to_numpy() for k, v in t.items()
        },
        lambda t: {"x": jnp.asarray(t["x"].to_numpy()), "g": t["g"].tolist()},
        lambda t: pl.DataFrame(t.to_dict("list")),
        pa.Table.from_pandas,
    ],
)
def test_forms_of_one_table(form):
    expected = patsy.dmatrix("x * g", TABLE, return_type="dataframe")
    assert_as_patsy(given({"w": " ~ x * g"}, form(TABLE)), expected)


@pytest.mark.parametrize("form", [dict, pd.DataFrame])
@pytest.mark.parametrize(
    ("formula", "matrix"), [("~ 0 + g", [[1, 0], [0, 1], [1, 0]]), ("~1", [[1]] * 3)]
)
def test_a_table_of_text_alone(form, formula, matrix):
    assert given({"w": formula}, form({"g": [*"aba"]})).entries()["w"].tolist() == matrix


def test_keys_read_the_own_columns_that_they_shadow():
    found = given({"x": "z", "z": "x", "y": "~ -1 + y + x", "g": ["k", "x"], "old": "sick"}, TABLE)
    for key, own in {"x": "z", "z": "x", "y": ["y", "x"], "g": ["k", "x"], "k": "k"}.items():
        np.testing.assert_array_equal(found.entries()[key], TABLE[own])
    assert found.terms == {"y": ("y", "x"), "g": ("k", "x")}
    assert set(found.unreadable) == {"h"}
    assert found.labels == tuple(found.entries())
    np.testing.assert_array_equal(found.where("old", "rows").mask, TABLE["sick"])
    hidden = Columns({"old": "sick"}).hidden(as_table(TABLE, "data"))
    assert "old" not in hidden.labels
    np.testing.assert_array_equal(hidden.where("old", "rows").mask, TABLE["old"])


def test_labels_that_are_not_text_and_labelled_matrices():
    assert given({"y": 1}, pd.DataFrame([[1, 2], [3, 4]])).entries()["y"].tolist() == [2, 4]
    data = {"m": TABLE[["x", "z"]], "y": TABLE["y"]}
    assert as_table(data, "data").terms == {"m": ("x", "z")}
    assert given({"w": "m", "m": "y"}, data).terms == {"w": ("x", "z")}


def test_missing_values_are_counted_under_the_users_names():
    data = TABLE.assign(n=1.0)
    data.loc[[0, 1], "x"], data.loc[[1, 2, 3], "g"], data.loc[4, "z"] = np.nan, None, np.nan
    data.loc[0, "n"] = data.loc[4, "n"] = np.nan
    columns = {"w": "~ x + g", "a": "z", "v": ["x", "y"]}
    found = given(columns, ts.Sample(data, frequencies="n"), data.index != 3)
    used = [found.labels.index(key) for key in "wav"]
    with pytest.raises(ts.DataError, match=r"4 of 47 rows \(2 in 'x', 2 in 'g', 1 in 'z'\)"):
        rows_to_drop(found, used, "Stage", "raise")
    assert np.flatnonzero(rows_to_drop(found, used, "Stage", "drop")).tolist() == [0, 1, 2, 4]


@pytest.mark.parametrize(
    ("formula", "other", "message"),
    [
        ("~ g", OTHER.replace({"g": {"a": "new"}}), "never saw: 'new'"),
        ("~ x", OTHER.assign(x=OTHER["g"]), "holds text in column 'x'"),
        ("~ x", OTHER.assign(x=np.inf), r"infinite values \(48 in 'x'\)"),
        ("~ x", OTHER.drop(columns="x"), "Stage: data has no column 'x'"),
        ("~ I(x - x.mean())", OTHER, "depends on other rows"),
    ],
)
def test_a_later_sample_gets_the_checks_of_recipes(formula, other, message):
    columns = Columns({"w": formula})
    given(columns, TABLE)
    with pytest.raises(ts.TwoStageError, match=message):
        given(columns, other)


@pytest.mark.parametrize(
    ("columns", "data", "message"),
    [
        ("~ x", TABLE, "must be a dict"),
        ({0: "x"}, TABLE, "Each key"),
        ({"w": "y ~ x"}, TABLE, "no left side. Write '~ x'"),
        ({"w": "~ y ~ x"}, TABLE, "must be the right of a formula"),
        ({"w": "~ . - y"}, TABLE, "List the terms"),
        ({"w": "~."}, TABLE, "List the terms"),
        ({"w": "~ 0"}, TABLE, "no terms"),
        ({"w": "~ x^2"}, TABLE, "Wrap arithmetic"),
        ({"w": "x + z"}, TABLE, r"with a constant, write '~ x \+ z'"),
        ({"w": TABLE["x"]}, TABLE, "Put arrays in the data"),
        ({"w": None}, TABLE, "must be the name of a column"),
        ({"w": []}, TABLE, "must be the name of a column"),
        ({"w": ["x", "x"]}, TABLE, "more than once"),
        ({"a": "g", "g": "x"}, TABLE, "reads column 'g' of data, which holds text"),
        ({"a": "Arm"}, TABLE, "Did you mean 'arm'"),
        ({"a": "x"}, TABLE[["x", "x", "y"]], "more than one column"),
        ({"a": "x"}, np.ones((3, 2)), "a table or a dict of arrays, not ndarray"),
        ({"w": "~ m"}, {"m": np.ones((3, 2))}, "one number or label in each row of 'm'"),
        ({"w": ["m"]}, {"m": np.ones((3, 2))}, "one number in each row"),
        ({"w": "~ g"}, {"x": [1, 2, 3], "g": [*"ab"]}, "in each row of 'g'"),
    ],
)
def test_bad_columns(columns, data, message):
    with pytest.raises(ts.TwoStageError, match=message):
        given(columns, data)


def test_names_can_be_traced_but_formulas_cannot():
    data = {"x": np.arange(3.0), "z": np.ones(3)}
    found = jax.jit(lambda d: given({"x": "z", "w": ["x", "z"]}, d).entries())(data)
    assert (found["x"].tolist(), found["w"].tolist()) == ([1, 1, 1], [[0, 1], [1, 1], [2, 1]])
    with pytest.raises(ts.SpecError, match="Build the matrix beforehand"):
        jax.jit(lambda d: given({"w": "~ x"}, d))(data)
    with pytest.raises(ts.SpecError, match="Build the matrix beforehand"):
        jax.jit(lambda rows: given({"w": "~ x"}, data, rows))(np.ones(3))


@pytest.mark.parametrize(
    "term",
    [
        *("center(x)", "g:scale(x)", "standardize(x)", "poly(x, 2)", "bs(x, df=4)", "cr(x, df=3)"),
        *("I(x - x.mean())", "I(x > np.median(x))", "I(x / max(x))", "log(center(x) + 9)"),
        *("scale(x, center=50)", "scale(x, center=x.mean(), scale=2)", "bs(x, knots=[0])"),
    ],
)
def test_a_formula_that_learns_from_rows_cannot_take_published_coefficients(term):
    with pytest.raises(ts.SpecError, match=r"'score' was estimated elsewhere, but columns\['w'\]"):
        Columns({"w": f"~ z + {term}"}).refuse_learning("w", "Stage 'score'")


def test_a_formula_that_states_its_constants_can():
    terms = [
        *("C(center)", "scale", "np.maximum(x, 0)", "I((x - 50) / 10)", "poly(x, 2, raw=True)"),
        *("scale(x, center=50, scale=10)", "bs(x, knots=[0], lower_bound=-9, upper_bound=9)"),
    ]
    columns = Columns({"w": "~" + " + ".join(terms), "a": "center"})
    for key in ("w", "a", "absent"):
        columns.refuse_learning(key, "Stage 'score'")
