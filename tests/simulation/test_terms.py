"""Terms of a formula that a simulation computes in compiled code, against statsmodels and `fit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import twostage_jax as ts
from tests.simulation.test_factors import OLS, OPTIONS, clinic, tables
from tests.simulation.trials import simulate
from twostage_jax._data.table import as_table
from twostage_jax._simulation.arithmetic import _FUNCTIONS
from twostage_jax._simulation.formulas import with_formula
from twostage_jax._simulation.uncompiled.packing import LabelColumns, Packer

RNG = np.random.default_rng(0)
DATA = {"x": RNG.uniform(0.1, 0.9, 12), "k": np.arange(12) - 4, "a": np.arange(12) % 3 == 0}


def matrix(formula, data=DATA):
    return np.asarray(with_formula(as_table(data, "data"), "m", f"~ 0 + {formula}").entries()["m"])


def in_jax(key, n):
    z, y = jax.random.uniform(key, (2, n))
    return {"z": z, "y": y}


@pytest.mark.parametrize(
    ("draw", "formula"),
    [
        (clinic, "arm * np.log(z) + I(z ** 2) + I((site == 'east') * z) + C(dose) + I(z / dose)"),
        (in_jax, "z + I(z ** 2) + np.maximum(z - 0.5, 0)"),
    ],
    ids=["NumPy", "JAX"],
)
def test_a_study_with_computed_terms(draw, formula):
    study = simulate(OLS, draw, columns={"x": f"~ {formula}"}, **OPTIONS)
    for data, (_, found) in zip(tables(draw), study.replicates.groupby("replicate"), strict=True):
        fit = smf.ols(f"y ~ {formula}", table := pd.DataFrame(data)).fit(cov_type="HC0")
        expected = np.transpose([fit.params, fit.bse])[np.argsort(fit.params.to_numpy())]
        assert_allclose(found.sort_values("estimate")[["estimate", "se_est"]], expected, rtol=1e-7)
    named = OLS.fit(table, columns={"x": f"~ {formula}"}).params
    pd.testing.assert_series_equal(found.set_index("term")["estimate"], named, check_names=False)


def test_operators_mean_what_they_do_in_a_fit():
    x, k, a = DATA.values()
    expected = {
        "I(k // 3 + k % 3 - -x)": k // 3 + k % 3 + x,
        "I(2 ** k + x ** -1 + 10 ** -2)": 2.0**k + 1 / x + 0.01,
        "I(k ** 30 / 2)": (1.0 * k) ** 30 / 2,
        "I((x > 0.5) + a + True)": 1 * (x > 0.5) + a + 1,
        "I(-1 <= k < 3)": (k >= -1) & (k < 3),
        "I((k != 0) & ~a | (k == 2))": (k != 0) & ~a | (k == 2),
        "I(a or not k >= 1 and x < 0.5)": a | (k < 1) & (x < 0.5),
        "np.where(k > 0, log(k), np.pi)": np.where(k > 0, np.log(np.maximum(k, 1)), np.pi),
    }
    assert_allclose(matrix(" + ".join(expected)).T, list(expected.values()), rtol=1e-13)


def test_labels_are_compared_with_their_levels():
    data = pd.DataFrame({"s": [*"abca"], "g": pd.Categorical([5, 7, 7, 5]), "x": [1, 2, 3, 4]})
    form, vector = Packer("data", 4, LabelColumns([], {"s": False, "g": False}))(data)
    table = form.table(jnp.array(vector), "data")
    expected = {
        "I('a' != s)": [0, 1, 1, 0],
        "s.isin(['a', 'c', 'a'])": [1, 0, 1, 1],
        "x.isin([2, 4])": [0, 1, 0, 1],
        "np.where((s == 'b') | (g == 5), x, 0)": [1, 2, 0, 4],
    }
    found = with_formula(table, "m", f"~ 0 + {' + '.join(expected)}").entries()["m"]
    assert_allclose(found.T, list(expected.values()))
    for term, message in {"I(s != 'A')": "Did you mean 'a'", "I(g * x)": "cannot compile"}.items():
        with pytest.raises(ts.SpecError, match=message):
            with_formula(table, "m", f"~ {term}")


def test_functions_are_those_of_numpy():
    x, k, _ = DATA.values()
    for name, count in _FUNCTIONS:
        own = {"I": np.positive, "exp10": lambda x: 10**x}.get(name)
        function = own or getattr(np, name.removeprefix("np."))
        found = matrix(f"{name}({', '.join(['x', 'k', '8'][:count])})")[:, 0]
        assert_allclose(found, function(*[x, k, 8][:count]), rtol=1e-13, err_msg=name)


def test_a_row_that_a_fit_would_refuse_is_not_given_a_number():
    data = {"x": jnp.array([np.nan, np.inf, 1, 1]), "a": jnp.array([1, 1, 2, 1])}
    assert_allclose(matrix("np.where((x > 0) & a, 5, 6)", data)[:, 0], [np.nan] * 3 + [5])


@pytest.mark.parametrize(
    "term",
    ["center(x)", "I(x - x.mean())", "np.cumsum(x)", "I(k ^ 2)", "log(x, 2)", "x.abs()", "C(k)"],
)
def test_other_terms_are_refused(term):
    with pytest.raises(ts.SpecError, match="cannot compile"):
        matrix(term)


@pytest.mark.parametrize("term", ["x**2", "x*x", "x:x", "(x - 50)**2", ".", ". - a", "0"])
def test_terms_that_would_vanish_are_refused(term):
    with pytest.raises(ts.SpecError, match=r"I\(|List the terms|no terms"):
        with_formula(as_table(DATA, "data"), "m", f"~ {term}")


@pytest.mark.parametrize(("term", "message"), [("x/k", "not divide"), ("x - k", "removes terms")])
def test_other_arithmetic_outside_a_function_gives_a_warning(term, message):
    with pytest.warns(UserWarning, match=message):
        matrix(term)
