"""IPW, and the estimators that standardise an outcome model."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import twostage_jax as ts
from tests.models import assert_same_fit
from tests.recipes.cases import TABLE, call, changed

A = TABLE["arm"]
BINARY = TABLE.assign(y=1 * (TABLE["y"] > 4))


def test_the_att_is_a_regression_weighted_by_the_odds():
    p = smf.logit("arm ~ age + site", TABLE).fit(disp=False).predict()
    expected = smf.wls("y ~ arm", TABLE, weights=np.where(A, 1, p / (1 - p))).fit(cov_type="HC0")
    fit = call("ipw", estimand="att").contrast(["mean_control", "treatment"])
    assert_allclose((fit.params, fit.se("fix")), (expected.params, expected.bse), rtol=1e-8)


def test_a_rare_treatment_alone_gives_no_warning():
    rows = TABLE.loc[np.resize(TABLE.index, 3030)].assign(arm=1 * (np.arange(3030) % 101 == 0))
    fit = ts.ipw(rows, propensity="arm ~ iv", outcome="y")
    assert_allclose(fit.theta, smf.logit("arm ~ iv", rows).fit(disp=False).params, rtol=1e-8)


def test_missing_outcomes_give_a_weighted_glm():
    fit = call("ipw_missing", BINARY, family="binomial", observed_family="probit")
    seen = TABLE["seen"]
    p = smf.probit("r ~ age + site", TABLE.assign(r=1 * seen)).fit(disp=False, tol=1e-12).predict()
    model = smf.glm(
        "y ~ age + site", BINARY[seen], family=sm.families.Binomial(), var_weights=1 / p[seen]
    )
    expected = model.fit(cov_type="HC0", tol=1e-13)
    order = expected.params.index
    assert_allclose(
        (fit.params[order], fit.se("fix")[order]), (expected.params, expected.bse), 1e-7
    )
    assert (fit.n, fit.n_first, fit.n_dropped) == (seen.sum(), 150, 0)


def test_a_regressor_may_be_missing_just_where_the_outcome_is():
    data = TABLE.assign(y=TABLE["y"].where(TABLE["seen"]))
    hidden, formulas = (
        data.assign(x=data["x"].where(data["seen"])),
        {"outcome": "y ~ x", "observed": "age"},
    )
    assert_same_fit(ts.ipw_missing(hidden, **formulas), ts.ipw_missing(data, **formulas))
    with pytest.raises(ts.DataError, match="in 'x'"):
        ts.ipw_missing(changed(data, "x", data["seen"].argmax(), np.nan), **formulas)


@pytest.mark.long
def test_the_augmented_estimator_is_the_papers_formula():
    fit, y = call("augmented", BINARY, family="probit"), BINARY["y"]
    rho = [
        smf.probit("y ~ age + site", BINARY[arm == A]).fit(disp=False, tol=1e-12).predict(BINARY)
        for arm in (0, 1)
    ]
    added = (A - A.mean()) @ (rho[1] / A.sum() + rho[0] / (1 - A).sum())
    assert fit.params["treatment"] == pytest.approx(
        y[A == 1].mean() - y[A == 0].mean() - added, rel=1e-9
    )


def test_logistic_standardisation_is_statsmodels_marginal_effect():
    fit = ts.gformula(BINARY, outcome="y ~ arm + age", treatment="arm", family="binomial")
    model = smf.logit("y ~ arm + age", BINARY).fit(disp=False, cov_type="HC0", tol=1e-12)
    margins = model.get_margeff(dummy=True)
    assert fit.params["treatment"] == pytest.approx(margins.margeff[0], rel=1e-8)
    # Its standard error holds the covariates fixed, which leaves the first stage's part.
    through_theta = fit.first_stage.contrast(fit.sensitivity[0])
    assert through_theta.se().item() == pytest.approx(margins.margeff_se[0], rel=1e-6)


def test_without_an_interaction_the_gformula_is_the_coefficient():
    fit = ts.gformula(TABLE, outcome="y ~ C(arm) + age", treatment="arm")
    expected = smf.ols("y ~ arm + age", TABLE).fit(cov_type="HC0")
    found = fit.params["treatment"], fit.se()["treatment"]
    assert_allclose(found, (expected.params["arm"], expected.bse["arm"]), rtol=1e-9)
    assert ">1000" in str(fit)


@pytest.mark.parametrize(
    ("run", "error", "message"),
    [
        (lambda: call("ipw", estimand="atc"), ts.SpecError, "'ate', 'att'"),
        (lambda: call("ipw", normalize="no"), ts.SpecError, "True or False"),
        (lambda: call("aipw", propensity_family="poisson"), ts.SpecError, "'binomial', 'probit'"),
        (lambda: call("gformula", family="logit"), ts.SpecError, "family="),
        (lambda: call("augmented", terms="age + arm"), ts.SpecError, "the treatment column"),
        (
            lambda: call("augmented", TABLE.assign(arm=TABLE.index < 4)),
            ts.DataError,
            "treated arm: there are 4 rows",
        ),
        (
            lambda: call("ipw", TABLE.assign(arm=TABLE["age"] > 50)),
            ts.SolveError,
            "First stage: .*separation",
        ),
        (lambda: call("ipw_missing", TABLE.assign(seen=True)), ts.DataError, "'y' in every row"),
        (lambda: call("ipw_missing", TABLE.assign(seen=False)), ts.DataError, "'y' in no row"),
        (
            lambda: ts.ipw_missing(TABLE, outcome="y ~ 1", observed="seen ~ age"),
            ts.SpecError,
            "right of a formula",
        ),
        (
            lambda: ts.ipw(TABLE, propensity="I(arm > 0) ~ age", outcome="y"),
            ts.SpecError,
            "name of a column",
        ),
        (
            lambda: ts.ipw(TABLE, propensity="arm ~ age", outcome="arm"),
            ts.SpecError,
            "both the arm and",
        ),
        (
            lambda: ts.ipw(TABLE, propensity="arm ~ age", outcome="y ~ arm"),
            ts.DataError,
            "no column",
        ),
        (lambda: ts.ipw(TABLE, propensity="arm ~ 0", outcome="y"), ts.SpecError, "no terms"),
        (
            lambda: ts.gformula(TABLE, outcome="y ~ age", treatment="arm"),
            ts.SpecError,
            "does not use the treatment",
        ),
        (
            lambda: ts.gformula(TABLE, outcome="y ~ I(arm - arm.mean())", treatment="arm"),
            ts.SpecError,
            "other rows",
        ),
    ],
)
def test_refusals(run, error, message):
    with pytest.raises(error, match=message):
        run()
