"""Regression calibration and 2SLS."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import twostage_jax as ts
from tests.models import design
from tests.recipes.cases import OTHER, TABLE


def extended(table, seed):
    iv2, iv3, e = np.random.default_rng(seed).normal(size=(3, len(table)))
    return table.assign(iv2=iv2, iv3=iv3, x2=2 * iv2 + iv3 + table["x"] / 2 + e)


DATA, VALIDATION = extended(TABLE, 3), extended(OTHER, 4)


@pytest.mark.parametrize(
    ("family", "model", "y"),
    [
        ("binomial", smf.logit, 1 * (DATA["y"] > 4)),
        ("poisson", smf.poisson, DATA["y"].abs().round()),
    ],
)
def test_calibration_with_interactions_is_a_glm_on_the_predictions(family, model, y):
    formulas = {"calibration": "x ~ iv + age + site", "outcome": "y ~ I(x / 2 - 1) * age + site"}
    fit = ts.regression_calibration(DATA.assign(y=y), VALIDATION, family=family, **formulas)
    predicted = smf.ols(formulas["calibration"], VALIDATION).fit().predict(DATA)
    expected = model(formulas["outcome"], DATA.assign(y=y, x=predicted)).fit(
        disp=False, cov_type="HC0", tol=1e-12
    )
    assert_allclose(fit.params[expected.params.index], expected.params, rtol=1e-7)
    assert_allclose(fit.se("fix")[expected.params.index], expected.bse, rtol=1e-7)


def test_each_mismeasured_covariate_uses_its_own_validated_rows():
    rows = np.arange(150)
    data = DATA.assign(
        x=DATA["x"].where(rows < 80), x2=DATA["x2"].where((rows > 50) & (rows < 120))
    )
    formulas = ["x2 ~ iv + iv2 + site", "x ~ iv + site"]
    fit = ts.regression_calibration(data, calibration=formulas, outcome="y ~ x * site + x2")
    firsts = [smf.ols(formula, data).fit(cov_type="HC0") for formula in formulas]
    predicted = data.assign(x2=firsts[0].predict(data), x=firsts[1].predict(data))
    expected = smf.ols("y ~ x * site + x2", predicted).fit().params
    assert_allclose(fit.params[expected.index], expected, rtol=1e-9)
    assert fit.first_stage.se()["x2: iv2"] == pytest.approx(firsts[0].bse["iv2"])
    assert (fit.n, fit.n_first, fit.n_dropped) == (150, 120, 0)


def test_two_endogenous_regressors_give_the_textbook_estimator_and_variance():
    first = ["x ~ iv + iv2 + age", "x2 ~ age + iv2 + iv"]
    fit = ts.tsls(DATA, first=first, outcome="y ~ x + age + x2")
    x, z = design(DATA[["x", "age", "x2"]]), design(DATA[["iv", "iv2", "age"]])
    bread = np.linalg.inv(z.T @ x)
    beta = bread @ z.T @ DATA["y"]
    scores = z * (DATA["y"] - x @ beta).to_numpy()[:, None]
    assert_allclose(fit.params, beta, rtol=1e-9)
    assert_allclose(fit.cov(), bread @ scores.T @ scores @ bread.T, rtol=1e-8)


def test_instruments_that_are_strong_for_each_regressor_but_cannot_tell_them_apart():
    data = DATA.assign(x2=DATA["x"] + DATA["iv3"])
    first = ["x ~ iv + iv2 + age", "x2 ~ age + iv2 + iv"]
    with pytest.warns(UserWarning, match="conditional first-stage F") as caught:
        ts.tsls(data, first=first, outcome="y ~ x + age + x2")
    # Sanderson and Windmeijer: regress x's 2SLS residual on the instruments.
    z, others = design(data[["age", "iv", "iv2"]]), design(data[["age", "x2"]])
    delta = sm.OLS(data["x"], z @ np.linalg.lstsq(z, others)[0]).fit().params
    test = sm.OLS(data["x"] - others @ delta, z).fit(cov_type="HC0").f_test(np.eye(4)[2:])
    assert f"statistic is {2 * test.fvalue:.2f}," in str(caught[0].message)


@pytest.mark.parametrize(
    ("first", "outcome", "message"),
    [
        ("x ~ iv", "y ~ x + age", "leaves out the controls 'age'"),
        ("x ~ iv + age", "y ~ x + age + I(age**2)", r"leaves out the controls 'I\(age \*\* 2\)'"),
        ("x ~ iv - 1", "y ~ x", "leaves out the controls 'Intercept'"),
        ("x ~ age", "y ~ x + age", "too few instruments: 0 for the 1"),
        ("x ~ I(2 * age)", "y ~ x + age", "too few instruments"),
        (["x ~ iv", "x2 ~ iv"], "y ~ x + x2", "too few instruments: 1 for the 2"),
        (["x ~ iv", "x2 ~ iv + iv2"], "y ~ x + x2", "'x' leaves out the instruments 'iv2'"),
    ],
)
def test_2sls_that_is_not_identified_or_not_consistent(first, outcome, message):
    for first_data in (None, VALIDATION):
        with pytest.raises(ts.SpecError, match=message):
            ts.tsls(DATA, first_data, first=first, outcome=outcome)


def test_a_product_with_a_control_warns_unless_the_first_stage_is_saturated():
    with pytest.warns(UserWarning, match="'x:arm' multiply a prediction by a control"):
        ts.tsls(DATA, first="x ~ iv + arm + iv2", outcome="y ~ x * arm")
    fit = ts.tsls(DATA, first="x ~ iv * arm", outcome="y ~ x * arm")
    controls = DATA[DATA["arm"] == 0].cov(numeric_only=True)["iv"]
    assert fit.params["x"] == pytest.approx(controls["y"] / controls["x"])


NONLINEAR = [
    "I(x**2)", "np.abs(x)", "I(x * x)", "I(1 / x)", "I(x > 1e9)", "C(x)", "center(x)", "x:x2",
    "bs(x, df=4)", "I(x - x.mean())", "np.exp(Q('x'))", "x:I(2 * x)", "I(age / (1 + x))",
]  # fmt: skip


@pytest.mark.parametrize(
    ("recipe", "option"), [(ts.tsls, "first"), (ts.regression_calibration, "calibration")]
)
@pytest.mark.parametrize(
    ("first", "outcome", "message"),
    [
        *(
            (["x ~ iv", "x2 ~ iv"], f"y ~ x + x2 + {term}", "nonlinear or learned")
            for term in NONLINEAR
        ),
        ("x ~ iv", "y ~ age", "predicts 'x', which is not on the right"),
        ("x ~ iv + y", "y ~ x", "must not use the outcome 'y'"),
        ("x ~ iv", "I(y - x) ~ x", "must not use the predicted regressor"),
        (["x ~ iv + x2", "x2 ~ iv2"], "y ~ x + x2", "must not use the predicted regressor 'x2'"),
        (["x ~ iv", "x ~ iv2"], "y ~ x", "more than once"),
        ("np.exp(x) ~ iv", "y ~ np.exp(x)", "name of a column on the left"),
        ([], "y ~ x", "must be a formula"),
        ("x ~ age", "y ~ x + age", "too few"),
    ],
)
def test_bad_formulas(recipe, option, first, outcome, message):
    with pytest.raises(ts.SpecError, match=message):
        recipe(DATA, outcome=outcome, **{option: first})


def test_a_covariate_left_out_of_the_calibration_warns():
    with pytest.warns(UserWarning, match="leaves out 'arm'"):
        ts.regression_calibration(
            DATA, calibration="x ~ iv + age + iv2", outcome="y ~ x + arm + age"
        )


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (np.nan, "no validation study"),
        (DATA["x"].where(DATA.index < 2), "'x': there are 2 rows for 2 parameters"),
        (DATA["site"], "numbers in the predicted regressor 'x'"),
    ],
)
def test_bad_validation_rows(x, message):
    with pytest.raises(ts.DataError, match=message):
        ts.regression_calibration(DATA.assign(x=x), calibration="x ~ iv", outcome="y ~ x")
