"""Covariates far from zero. The expected fit is that of the same data near zero, moved by hand."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import twostage_jax as ts
from tests.recipes.cases import ALL, OTHER, TABLE, call

DATE, MILLISECONDS = 20240300, 1_700_000_000_000


def moved(table, by, column="age"):
    return table.assign(**{column: table[column] + by})


def origin_change(terms, by, column="age"):
    """A coefficient loses `by` times that of the same term multiplied by the column."""
    parts = [(t.rpartition(": ")[0], set(t.rpartition(": ")[2].split(":"))) for t in terms]
    parts = [(group, factors - {"Intercept"}) for group, factors in parts]
    above = [[column not in f and q == (g, f | {column}) for q in parts] for g, f in parts]
    return np.eye(len(terms)) - by * np.array(above)


def assert_moved(fit, near, change):
    assert_allclose(fit.params, change @ near.params, rtol=1e-7)
    for variance in ("fix", "est")[: 1 + (near._learned is None)]:
        expected = np.sqrt(np.diag(change @ near.cov(variance).to_numpy() @ change.T))
        assert_allclose(fit.se(variance), expected, rtol=1e-7)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("by", [DATE, MILLISECONDS])
@pytest.mark.long(keep=4)
def test_every_recipe_reports_in_the_users_terms(name, by):
    near, fit = call(name), call(name, moved(TABLE, by), moved(OTHER, by))
    assert_moved(fit, near, origin_change(fit.params.index, by))
    first = origin_change(fit.first_stage.params.index, by)
    assert_moved(fit.first_stage, near.first_stage, first)


def test_everything_that_a_fit_offers_follows_the_change():
    by = MILLISECONDS
    near, fit = call("external"), call("external", moved(TABLE, by), moved(OTHER, by))
    beta, theta = (origin_change(f.params.index, by) for f in (fit, fit.first_stage))
    from_beta, from_theta = (origin_change(f.params.index, -by) for f in (fit, fit.first_stage))
    kept = ["age", "x"]

    def same(found, expected):
        assert_allclose(found, expected, rtol=1e-6)

    same(fit.theta, theta @ near.theta)
    same(fit.Q0, from_beta.T @ near.Q0 @ from_beta)
    same(fit.Q1, from_beta.T @ near.Q1 @ from_theta)
    same(fit.Q2, from_theta.T @ near.Q2 @ from_theta)
    same(fit.Q3, from_theta.T @ near.Q3 @ from_theta)
    same(fit.Omega, from_beta.T @ near.Omega @ from_beta)
    same(fit.sensitivity[:, 1], beta @ near.sensitivity[:, 1])
    # A change in the calibration's slope for age is taken up by the outcome's slope for age.
    same(fit.sensitivity[1:, 2], [-fit.params["x"], 0, 0, 0])
    same(fit.influence(), near.influence() @ beta.T)
    same(fit.first_stage.influence(), near.first_stage.influence() @ theta.T)
    same(fit.first_stage_test().loc[kept], near.first_stage_test().loc[kept])
    same(*(f.sensitivity_summary().loc[("x", "iv")] for f in (fit, near)))
    same(fit.wald_test(kept).statistic, near.wald_test(kept).statistic)
    at_fifty = fit.contrast({"Intercept": 1, "age": by + 50})
    same(at_fifty.se(), near.contrast({"Intercept": 1, "age": 50}).se())
    product = fit.contrast(lambda b, t: b[0] * t[0])
    expected = near.contrast(lambda b, t: (beta @ b)[0] * (theta @ t)[0])
    same([product.params, product.se()], [expected.params, expected.se()])
    same(product.bootstrap(8).estimates, expected.bootstrap(8).estimates)
    same(pickle.loads(pickle.dumps(fit)).cov(), fit.cov())


def test_a_product_with_a_measurement_keeps_its_digits():
    expected = smf.ols("y ~ arm + iv * age", TABLE).fit(cov_type="HC0")
    fit = ts.gformula(moved(TABLE, MILLISECONDS), outcome="y ~ arm + iv * age", treatment="arm")
    for term in ("arm", "age", "iv:age"):
        assert fit.first_stage.params[term] == pytest.approx(expected.params[term], rel=1e-9)
        assert fit.first_stage.se()[term] == pytest.approx(expected.bse[term], rel=1e-9)


def test_a_model_without_an_intercept():
    formula = "y ~ 0 + age + site + arm"
    fit = ts.gformula(moved(TABLE, MILLISECONDS), outcome=formula, treatment="arm")
    assert fit.params["treatment"] == pytest.approx(smf.ols(formula, TABLE).fit().params["arm"])


@pytest.mark.parametrize("name", ["tsls", "external"])
@pytest.mark.parametrize("column", ["x", "iv"])
def test_a_predicted_regressor_or_its_instrument(name, column):
    tables = [t.assign(**{column: (10 * t[column]).round()}) for t in (TABLE, OTHER)]
    near, fit = call(name, *tables), call(name, *(moved(t, MILLISECONDS, column) for t in tables))
    assert_moved(fit, near, origin_change(fit.params.index, MILLISECONDS, column))
    theta = origin_change(fit.first_stage.params.index, MILLISECONDS, column) @ near.theta
    theta[0] += MILLISECONDS * (column == "x")
    assert_allclose(fit.theta, theta, rtol=1e-7)


@pytest.mark.parametrize("model", ["ancova", "anhecova"])
@pytest.mark.parametrize("role", ["covariates", "score"])
def test_procovas_baseline_terms(model, role):
    options = {"treatment": "arm", "model": model, "covariates": "age"}
    if role == "score":
        options |= {"score": "age", "outcome": "y", "covariates": "iv"}
    else:
        options |= {"historical": OTHER, "prognostic": "y ~ x"}
    near, fit = (ts.procova(t, **options) for t in (TABLE, moved(TABLE, MILLISECONDS)))
    by, column = MILLISECONDS * (model == "ancova"), "score" if role == "score" else "age"
    assert_moved(fit, near, origin_change(fit.params.index, by, column))
    if model == "anhecova":
        mean = fit.beta["mean"][int(role == "covariates")]
        assert mean - MILLISECONDS == pytest.approx(TABLE["age"].mean(), abs=1e-3)
        assert_allclose(fit.Q0, near.Q0, atol=1e-8)


def test_a_trial_that_is_years_after_its_history():
    options = {"prognostic": "y ~ age + x", "treatment": "arm"}
    near = ts.procova(TABLE, OTHER, **options)
    fit = ts.procova(moved(TABLE, 1.7e9), moved(OTHER, 1.5e9), **options)
    assert_allclose(fit.params[1:], near.params[1:], rtol=1e-7)
    assert_allclose(fit.se()[1:], near.se()[1:], rtol=1e-7)
    lost = 2e8 * near.theta[1] * near.params["score"]
    assert fit.params["Intercept"] == pytest.approx(near.params["Intercept"] - lost)


def test_procovas_conditional_coefficients_with_three_arms():
    trial = TABLE.assign(y=1 * (TABLE["iv"] > 0), arm=np.arange(150) % 3)
    options = {"score": "weight", "outcome": "y", "treatment": "arm", "control": 0}
    options |= {"family": "binomial", "model": "anhecova", "covariates": "age"}
    fit = ts.procova(moved(trial, DATE), **options)
    expected = smf.logit("y ~ C(arm) * (weight + age)", trial).fit(disp=False, tol=1e-12)
    assert fit.params["mean_control"] == pytest.approx(expected.predict(trial.assign(arm=0)).mean())
    second_arm = expected.params["C(arm)[T.2]"] - DATE * expected.params["C(arm)[T.2]:age"]
    assert fit.beta["coef"][2] == pytest.approx(second_arm)


def test_cross_validation():
    near, far = (
        ts.procova_cross_validate(t, prognostic="y ~ age") for t in (OTHER, moved(OTHER, 1e12))
    )
    assert_allclose(far.predictions, near.predictions, rtol=1e-8)


@pytest.mark.parametrize("by", [DATE, MILLISECONDS])
@pytest.mark.parametrize(
    ("terms", "named"),
    [
        ("age + iv + weeks", "'age', 'weeks'"),
        ("age + count + end", "'age', 'count', 'end'"),
        ("iv + age + I(age / 7)", r"'Intercept', 'age', 'I\(age / 7\)'"),
    ],
)
def test_columns_that_are_truly_collinear_are_named(by, terms, named):
    data = moved(TABLE, by).eval("weeks = age / 7").eval("end = age + count")
    with pytest.raises(ts.SolveError, match=f"First stage: the terms {named} are linearly dep"):
        call("ipw", data, terms=terms)


def test_the_checks_of_2sls_see_a_far_column():
    data = moved(TABLE, MILLISECONDS)
    with pytest.raises(ts.SpecError, match="leaves out the controls 'age'"):
        ts.tsls(data, first="x ~ iv", outcome="y ~ x + age")
    with pytest.raises(ts.SpecError, match="too few instruments"):
        ts.tsls(data, first="x ~ age", outcome="y ~ x + age")
