"""Inference on several terms, and on β with θ."""

import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, stats

import twostage_jax as ts
from tests.models import IPW, PROCOVA, closed_forms, design, ols, patients, zeros
from twostage_jax._results.joint import sum_of_squares_tail, sup_t

TRIAL, HISTORY = patients(1), patients(2)


def test_the_joint_covariance_of_independent_samples():
    forms, fit = closed_forms(TRIAL, HISTORY), PROCOVA.fit(TRIAL, HISTORY)
    cross = forms["sensitivity"] @ forms["V_theta"]
    expected = np.block([[forms["V_theta"], cross.T], [cross, forms["V_est"]]]) / 120
    assert_allclose(fit.joint_cov(), expected, rtol=1e-8)
    assert_allclose(fit.joint_cov().loc["second", "second"], fit.cov())


def test_a_function_of_beta_and_theta_is_that_of_the_stacked_equations():
    def stacked(obs, both):
        return IPW.psi(obs, *both), IPW.phi(obs, both[1])

    def function(beta, theta):
        return {"mixed": beta[1] * jnp.exp(theta[2]), "theta alone": theta[0]}

    fit = IPW.fit(TRIAL)
    found = fit.contrast(function)
    expected = ts.m_estimate(stacked, (np.zeros(2), np.zeros(4)), TRIAL).contrast(
        lambda both: function(*both)
    )
    assert_allclose(found.params, expected.params, rtol=1e-8)
    assert_allclose(found.cov(), expected.cov(), rtol=1e-8)
    factor = np.exp(fit.theta[2])
    assert_allclose(found.se("fix"), [factor * fit.se("fix").iloc[1], 0])
    direct = np.array([0, 0, fit.beta[1], 0])
    assert_allclose(found.sensitivity, [factor * (fit.sensitivity[1] + direct), [1, 0, 0, 0]])
    again = found.contrast(lambda terms, theta: terms["mixed"] / jnp.exp(theta[2]))
    assert again.se().item() == pytest.approx(fit.se().iloc[1])


def test_an_argument_with_a_default_is_not_theta():
    fit = IPW.fit(TRIAL)
    assert_allclose(fit.contrast(lambda b, k=2: k * b).se(), 2 * fit.se())


@pytest.mark.parametrize("df", [None, math.inf])
def test_wald_tests_are_those_of_statsmodels(df):
    fit = ts.m_estimate(ols, zeros, TRIAL, names=[*"abcd"], df=df)
    model = sm.OLS(TRIAL["y"], TRIAL["w"]).fit(cov_type="HC0")
    expected = model.wald_test((np.eye(4)[[3, 1]], [0.5, 2]), use_f=df is None, scalar=True)
    test = fit.wald_test(["d", "b"], null=[0.5, 2])
    assert (test.df, test.df_denominator) == (2, df or 116)
    assert test.statistic * (2 if df else 1) == pytest.approx(expected.statistic)
    assert test.p == pytest.approx(expected.pvalue)
    assert fit.wald_test("d").p == pytest.approx(fit.summary()["p_est"]["d"])


def test_wald_tests_use_the_chosen_variance():
    fit = IPW.fit(TRIAL)
    for variance in ("fix", "est"):
        expected = fit.params @ np.linalg.solve(fit.cov(variance), fit.params) / 2
        assert fit.wald_test(variance=variance).statistic == pytest.approx(expected)


def test_a_wald_test_keeps_its_digits_when_terms_are_nearly_collinear():
    t, other = 10 * TRIAL["w"][:, 1], TRIAL["w"][:, 2]
    fits = (ts.m_estimate(ols, zeros, TRIAL | {"w": design(x, x**2, other)}) for x in (t, t + 2000))
    assert_allclose(*(fit.wald_test().statistic for fit in fits), rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.wald_test([[1, 0], [0, 1], [1, 1]]), "combination of the others"),
        (lambda fit: fit.wald_test(lambda b, t: t[0], variance="fix"), "has no variance"),
        (lambda fit: fit.wald_test(null=[0, 0, 0]), "each of the 2 terms"),
        (lambda fit: fit.wald_test(null=np.nan), "null="),
        (lambda fit: fit.wald_test("beta[2]"), "no term"),
        (lambda fit: fit.contrast(["beta[0]", "beta[0]"]), "more than once"),
        (lambda fit: fit.contrast(lambda theta, beta: beta), "in that order"),
        (lambda fit: fit.contrast(lambda b, t: t[4]), "index 4"),
        (lambda fit: fit.first_stage.contrast(lambda b, t: t), "single stage"),
        (lambda fit: fit.first_stage.joint_cov(), "single stage"),
        (lambda fit: fit.conf_int(level=1, simultaneous=True), "between 0 and 1"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(ts.SpecError, match=message):
        call(IPW.fit(TRIAL))


@pytest.mark.parametrize("count", [1, 2, 5, 20])
def test_sup_t_of_independent_terms_is_sidaks(count):
    expected = stats.norm.ppf((1 + 0.95 ** (1 / count)) / 2)
    assert sup_t(np.eye(count), 0.95, math.inf) == pytest.approx(expected, abs=5e-3)


def test_sup_t_intervals_cover_together_even_with_a_redundant_term():
    fit = PROCOVA.fit(TRIAL, HISTORY, df=8)
    fit = fit.contrast(np.vstack([np.eye(3), [1, 1, 0]]))
    limits = fit.conf_int(level=0.9, simultaneous=True)
    errors = stats.multivariate_t(shape=fit.cov(), df=8, allow_singular=True).rvs(400_000, 0)
    covered = np.mean((np.abs(errors) <= (limits["upper"] - fit.params).to_numpy()).all(axis=1))
    assert covered == pytest.approx(0.9, abs=4 * np.sqrt(0.09 / 400_000))
    pd.testing.assert_frame_equal(limits, fit.conf_int(level=0.9, simultaneous=True))


def test_the_tail_of_a_weighted_sum_of_squares():
    assert sum_of_squares_tail(9, np.full(3, 0.5), 12) == pytest.approx(stats.f.sf(6, 3, 12))
    # 3χ²₁ + χ²₂, by conditioning on the first.
    rest, _ = integrate.quad(lambda x: stats.chi2.pdf(x, 1) * np.exp(-(15 - 3 * x) / 2), 0, 5)
    expected = stats.chi2.sf(5, 1) + rest
    assert sum_of_squares_tail(15, np.array([3.0, 1, 1]), math.inf) == pytest.approx(expected, 2e-3)
