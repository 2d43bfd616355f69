import math
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import twostage_jax as ts
from tests.models import closed_forms, design, ols, patients, zeros

TRIAL, HISTORY = patients(1), patients(2, 90)
FORMS = closed_forms(TRIAL, HISTORY)


@pytest.fixture(scope="module")
def fit():
    return ts.specs.procova().fit(TRIAL, HISTORY)


@pytest.mark.parametrize("df", [None, math.inf])
def test_fix_inference_is_that_of_statsmodels(df):
    summary = ts.specs.procova().fit(TRIAL, HISTORY, df=df).summary(level=0.9)
    x = design(TRIAL["a"], TRIAL["w"] @ FORMS["theta"])
    expected = sm.OLS(TRIAL["y"], x).fit(cov_type="HC0", use_t=df is None)
    np.testing.assert_allclose(
        summary[["lower_fix", "upper_fix"]], expected.conf_int(0.1), rtol=1e-9
    )
    np.testing.assert_allclose(summary["p_fix"], expected.pvalues, rtol=1e-8)


def test_est_is_the_default_and_the_summary_has_both(fit):
    summary, se = fit.summary(), np.sqrt(np.diag(FORMS["V_est"]) / 120)
    assert list(summary) == [
        *("estimate", "se_fix", "se_est", "lower_fix", "lower_est", "upper_fix", "upper_est"),
        *("p_fix", "p_est", "variance_ratio"),
    ]
    np.testing.assert_allclose(fit.se(), se)
    np.testing.assert_allclose(fit.conf_int().T, stats.t.interval(0.95, 117, FORMS["beta"], se))
    np.testing.assert_allclose(summary["p_est"], 2 * stats.t.sf(abs(FORMS["beta"]) / se, 117))
    np.testing.assert_allclose(summary["variance_ratio"], np.diag(FORMS["V_est"] / FORMS["V_fix"]))


@pytest.mark.parametrize(
    "e",
    [
        [1, 1, 0],
        {"treatment": 1, "Intercept": 1},
        pd.Series({"score": 0, "treatment": 1, "Intercept": 1}),
        pd.DataFrame({"score": [0], "treatment": [1], "Intercept": [1]}),
        lambda beta: beta[0] + beta[1],
    ],
)
def test_linear_contrasts(fit, e):
    contrast, weights = fit.contrast(e), np.array([1, 1, 0])
    np.testing.assert_allclose(contrast.params, weights @ FORMS["beta"])
    np.testing.assert_allclose(contrast.V_est, weights @ FORMS["V_est"] @ weights)
    np.testing.assert_allclose(contrast.V_fix, weights @ FORMS["V_fix"] @ weights)
    np.testing.assert_allclose(contrast.sensitivity[0], weights @ FORMS["sensitivity"])
    assert contrast.df == fit.df


def test_the_delta_method(fit):
    beta = FORMS["beta"]
    contrast = fit.contrast(lambda b: {"ratio": b[1] / b[2], "exp": jnp.exp(b[0])})
    gradient = np.array([[np.exp(beta[0]), 0, 0], [0, 1 / beta[2], -beta[1] / beta[2] ** 2]])
    assert list(contrast.params.index) == ["exp", "ratio"]
    np.testing.assert_allclose(contrast.V_est, gradient @ FORMS["V_est"] @ gradient.T)
    again = contrast.contrast(lambda b: jnp.log(b["exp"]), names=["back"])
    assert again.se()["back"] == pytest.approx(fit.se()["Intercept"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.se("robust"), "'fix', 'est'"),
        (lambda fit: fit.conf_int(level=95), "between 0 and 1"),
        (lambda fit: fit.contrast([1, 0]), "each of the 3 terms"),
        (lambda fit: fit.contrast([1, 0, np.nan]), "finite weight"),
        (lambda fit: fit.contrast({"treatmnt": 1}), "Did you mean 'treatment'"),
        (lambda fit: fit.contrast(lambda b: np.exp(b)), "Use jax.numpy"),
        (lambda fit: fit.contrast(lambda b: b[3]), "index 3"),
        (lambda fit: fit.contrast(lambda b: jnp.log(-b[1])), "not finite"),
        (lambda fit: fit.contrast(lambda b: b[1] > 0), "no variance"),
        (lambda fit: fit.first_stage.Q1, "single stage"),
    ],
)
def test_bad_requests(fit, call, message):
    with pytest.raises(ts.SpecError, match=message):
        call(fit)


def test_a_fit_is_immutable_and_pickles(fit):
    before = fit.summary(), fit.Q0, fit.beta
    with pytest.raises(AttributeError):
        fit.n = 1
    params, q0, beta = fit.params, fit.Q0, fit.beta
    params.iloc[0] = q0[0, 0] = beta[0] = 99
    for copy in (fit, pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.summary(), before[0])
        np.testing.assert_equal((copy.Q0, copy.beta), before[1:])


def test_displays_show_both_variances_the_sizes_and_the_correction(fit):
    for text in (str(fit), fit._repr_html_()):
        for part in ("n = 120", "n_first = 90", "HC0", "117 df", "se_fix", "se_est", "treatment"):
            assert part in text
        for variance in ("fix", "est"):
            assert f"{fit.se(variance)['treatment']:.4f}" in text


def test_one_stage_has_one_variance_and_escapes_its_labels():
    fit = ts.m_estimate(ols, zeros, TRIAL, names=["<b>", *"xyz"])
    assert (fit.theta, fit.n_first, fit.first_stage) == (None, None, None)
    pd.testing.assert_frame_equal(fit.cov("fix"), fit.cov("est"))
    assert "&lt;b&gt;" in fit._repr_html_()
    assert "se_fix" not in str(fit)
