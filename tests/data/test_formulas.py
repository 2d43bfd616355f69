"""What a formula's operators and names mean."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import twostage_jax as ts
from tests.data.formulas import OTHER, TABLE, encoded, values
from twostage_jax._data.formulas import column_terms, parse, parse_terms, refuse_nonlinear

X, Z = TABLE["x"], TABLE["z"]


@pytest.mark.parametrize(
    "right",
    [
        *("x*x", "x:x", "x*g*x", "arm:x:x", "center(x):center(x)", "k*k", "x/x"),
        *("(x)**2", "(center(x))^2", "(x:z)**2", "(x/z)**2", "(x + z)**(1 + 1)"),
        *("(x - 50)**2", "(x - 0.5)^2", "(x - 1)**2", "(x - z)**2", "(x - x.mean())**2"),
        *("(arm - z)**2", "(x - 50)*(x - 50)", "x - 50", "x + 50", "x/10", "2*x", "x > 0"),
        *("x**2", "z/x^2", "(x + z)**0.5"),
    ],
)
def test_arithmetic_that_would_vanish_is_refused(right):
    with pytest.raises(ts.SpecError, match=r"Wrap arithmetic in I\(\)"):
        encoded(f"h + {right}")


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("x - z", ["x"]),
        ("x/z", ["x", "x:z"]),
        ("x*(x + z)", ["x", "z", "x:z"]),
        ("(x*z)**2", ["x", "z", "x:z"]),
        ("x:(z - 1)", ["x:z"]),
        ("(1 - arm):x", ["x"]),
    ],
)
def test_doubtful_operators_keep_their_meaning_and_warn(right, terms):
    with pytest.warns(UserWarning, match="Wrap arithmetic"):
        assert list(encoded(right)) == ["Intercept", *terms]


def test_a_misspelt_removal_warns_but_one_of_the_design_does_not():
    data = TABLE[["y", "x", "z", "k"]].set_axis(["y", "subject", "week1", "week12"], axis=1)
    with pytest.warns(UserWarning, match="no subjct to remove, and subject stays in"):
        encoded(". - subjct", data)
    assert list(encoded(". - week12", data, cluster="week12")) == ["Intercept", "subject", "week1"]


def test_the_square_of_a_predicted_regressor_does_not_vanish():
    with pytest.raises(ts.SpecError, match="not its square"):
        refuse_nonlinear(parse("y ~ x*x", "outcome", ["y", "x"]).right, ["x"], "first")


def assert_same_span(found, expected):
    rank = np.linalg.matrix_rank
    assert found.shape == expected.shape
    assert rank(found) == rank(expected) == rank(np.hstack([found, expected]))


@pytest.mark.parametrize(
    "right",
    [
        *("(x + z + g)**2", "(x + z + h)**3 - x:z", "x*z - z:x", "g/x", "arm/x", "g*h - 1"),
        *("g:g", "(g)**2", "arm*(arm + x)", "(x)**1", "0 + x - 1", "x*I(x**2)", "Q('x'):x"),
    ],
)
def test_ordinary_operators_match_patsy_without_a_warning(right):
    assert_same_span(encoded(right).to_numpy(), np.asarray(patsy.dmatrix(right, TABLE)))


@pytest.mark.parametrize("seed", range(5))
def test_random_formulas_match_patsy_on_a_second_table(seed):
    rng = np.random.default_rng(seed)
    for _ in range(4):
        a, b, c, d = rng.permutation(["center(x)", "np.exp(z)", "g", "C(h, Sum)", "arm"])[:4]
        first, second, third = rng.choice([" + ", ":", "*"], 3)
        right = f"({a}{first}{b}){second}{c}{third}{d}" + rng.choice(["", " - 1"])
        (expected,) = patsy.build_design_matrices([patsy.dmatrix(right, TABLE).design_info], OTHER)
        assert_same_span(encoded(right, TABLE, OTHER).to_numpy(), np.asarray(expected))


def test_a_number_scales_its_term_once():
    assert_array_equal(values("2:g"), 2 * pd.get_dummies(TABLE["g"]).to_numpy(float))


def test_a_sum_of_more_terms_than_python_can_recurse_over():
    names = [f"x{i}" for i in range(1100)]
    assert parse_terms(" + ".join(names) + " - 1", "covariates", names).columns == tuple(names)


@pytest.mark.parametrize("labels", [[0, 1], ["0", "1"], [1.5, ("a", "b")], ["x:z", "."]])
def test_the_dot_keeps_columns_with_any_label(labels):
    data = pd.DataFrame({"y": TABLE["y"], labels[0]: X, labels[1]: Z})
    found = encoded(".", data)
    assert list(found) == ["Intercept", *map(str, labels)]
    assert_array_equal(found, np.column_stack([np.ones(48), X, Z]))
    assert_array_equal(values(f". - `{labels[0]}`", data), Z)
    assert_array_equal(values(f"I(2 * `{labels[1]}`)", data), 2 * Z)


def test_a_listed_column_called_1_is_not_the_constant():
    assert column_terms(["1"], "covariates").terms == [[], ["`1`"]]


@pytest.mark.parametrize("left", ["I(center(y) - x)", "I(`y` - Q('x'))"])
def test_the_dot_leaves_out_every_column_of_the_left(left):
    assert list(encoded(".", TABLE[["y", "x", "z"]], left=left)) == ["Intercept", "z"]


@pytest.mark.parametrize(
    ("right", "columns"),
    [
        ("Intercept", {"Intercept": X}),
        ("x:z + `x:z`", {"x:z": X}),
        ("g + `g[T.b]`", {"g[T.b]": X}),
        ("exp(x) + `exp(x)`", {"exp(x)": Z}),
        ("0 + code", {"code": pd.Categorical([1, "1"] * 24)}),
        (".", {0: X, "0": Z}),
    ],
)
def test_different_terms_with_one_name_are_refused(right, columns):
    with pytest.raises(ts.SpecError, match="Rename"):
        encoded(right, pd.DataFrame({**TABLE, **columns}))


def test_a_column_called_intercept_is_used_where_it_hides_nothing():
    assert list(encoded("Intercept + x", TABLE.assign(Intercept=1))) == ["Intercept", "x"]
    assert_array_equal(values("Intercept", TABLE.assign(Intercept=X)), X)


@pytest.mark.parametrize("term", ["g", "C(g)"])
def test_a_level_that_starts_with_underscores_is_kept(term):
    data = TABLE.assign(g=TABLE["g"].map({"a": "A", "b": "__other__", "c": "c"}))
    assert_array_equal(encoded(term, data)[f"{term}[T.__other__]"], TABLE["g"] == "b")


def test_a_factor_with_one_level_warns():
    with pytest.warns(UserWarning, match="only the level 'a' of the factor g"):
        assert list(encoded("x + g", TABLE.assign(g="a"))) == ["Intercept", "x"]


@pytest.mark.parametrize(
    "names",
    [("dose+", "dose-"), ("a b c", "a b"), ("a b", "a_b"), ("class", "e"), ("Crohn's", "1")],
)
def test_backticked_names_stay_apart(names):
    first, second = (t.rename(columns=dict(zip("xz", names, strict=True))) for t in (TABLE, OTHER))
    u, v = (f"`{name}`" for name in names)
    terms = [f"center({u})", f"center({v})", f"I({u} * {u} + exp({v}))"]
    found, (x, z) = encoded(" + ".join(terms), first, second), (OTHER["x"], OTHER["z"])
    expected = np.column_stack([x - X.mean(), z - Z.mean(), x * x + np.exp(z)])
    assert_allclose(found[terms], expected)


def test_backticks_leave_text_alone():
    data = TABLE.assign(a=TABLE["g"])
    assert_array_equal(values("I(`a` == 'a')", data), TABLE["g"] == "a")


@pytest.mark.parametrize("name", ["center", "C", "np", "id", "abs", "Treatment", "Sum"])
@pytest.mark.parametrize("in_design", [False, True])
def test_a_column_can_share_a_functions_name(name, in_design):
    data, design = TABLE.assign(**{name: TABLE["k"]}), {"cluster": name} if in_design else {}
    right = f"center(np.exp(abs(x))) + C({name}, Treatment(3)) + C(h, Sum) + I({name} * z)"
    found = encoded(right, data, **design).to_numpy()[:, 1:]
    grown, k = np.exp(abs(X)), TABLE["k"]
    sums = np.where(TABLE["h"] == "u", 1, -1)
    expected = [grown - grown.mean(), k == 0, k == 1, k == 2, sums, k * Z]
    assert_allclose(found, np.column_stack(expected))


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("offset(np.log(k))", "Offsets are not supported"),
        *((f"{name}(g)", r"C\(x\)") for name in ("factor", "as.factor", "strata")),
        *((f"{name}(x, 3)", r"cr\(x, df=4") for name in ("ns", "s", "rcs")),
        ("relevel(g, 'b')", "Treatment"),
        ("ifelse(old, x, z)", "np.where"),
        ("sqrt(k)", r"np\.sqrt"),
        ("math.log(k)", r"np\.log"),
        ("pd.cut(x, 3)", "np.digitize"),
        ("centre(x)", "Did you mean 'center'"),
        ("poly(x, 2, raw=TRUE)", "True for TRUE"),
        ("(1 | g)", "cluster="),
        ("I(!old)", "~sick"),
        ("I(k %in% c(1, 2))", "isin"),
    ],
)
def test_habits_from_other_software_get_advice(term, advice):
    with pytest.raises(ts.SpecError, match=advice):
        parse(f"y ~ x + {term}", "outcome", list(TABLE))
