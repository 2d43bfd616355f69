"""Poor starts find the right root, and doubtful roots are reported."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax.scipy import stats as jstats
from numpy.testing import assert_allclose
from scipy import optimize, stats

import twostage_jax as ts
from tests.models import IPW, design, logistic, ols

N = 80


def score_of(log_likelihood):
    return lambda obs, p: jax.grad(log_likelihood, 1)(obs, p)


def regression(seed, mean=0.0, sd=1.0):
    rng = np.random.default_rng(seed)
    w = design(rng.normal(size=N))
    return {"w": w, "y": mean + sd * (w[:, 1] + rng.normal(size=N))}


NORMAL = score_of(lambda o, p: jstats.norm.logpdf(o["y"], o["w"] @ p[:2], jnp.exp(p[2])))


@pytest.mark.parametrize(("mean", "sd"), [(3, 3), (120, 15), (0.1, 0.01), (-5e4, 1e3)])
def test_a_normal_likelihood_from_zeros(mean, sd):
    for seed in range(5):
        data = regression(seed, mean, sd)
        coef, squares, *_ = np.linalg.lstsq(data["w"], data["y"])
        fit = ts.m_estimate(NORMAL, np.zeros(3), data)
        assert_allclose(fit.params, [*coef, np.log(squares[0] / N) / 2], rtol=1e-8)


def test_a_gamma_glm_from_zeros_in_solve_too():
    def log_likelihood(obs, p):
        shape = jnp.exp(p[2])
        return jstats.gamma.logpdf(obs["y"], shape, scale=jnp.exp(obs["w"] @ p[:2]) / shape)

    w = regression(0)["w"]
    y = np.random.default_rng(1).gamma(6, np.exp(w @ [4, 0.5]) / 6)
    expected = sm.GLM(y, w, sm.families.Gamma(sm.families.links.Log())).fit(tol=1e-14).params
    spec = ts.TwoStage(score_of(log_likelihood), lambda o, b, t: o["y"] - b, np.zeros(3), 0.0)
    assert_allclose(spec.solve({"w": w, "y": y}).theta[:2], expected, rtol=1e-7)


def test_a_weibull_keeps_its_positive_shape():
    psi = score_of(
        lambda t, p: jnp.log(p[0]) + jnp.log(p[1]) + (p[1] - 1) * jnp.log(t) - p[0] * t ** p[1]
    )
    for seed in range(5):
        times = 150 * np.random.default_rng(seed).weibull(0.9, N)
        shape, _, scale = stats.weibull_min.fit(times, floc=0)
        assert_allclose(ts.m_estimate(psi, np.ones(2), times).params, [scale**-shape, shape], 1e-3)


def emax(dose, base, top, half):
    return base + top * dose / (half + dose)


EMAX = score_of(lambda obs, p: -((obs["y"] - emax(obs["dose"], *p)) ** 2))


def test_a_dose_response_curve_is_right_or_reported(recwarn):
    right = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        dose = np.r_[0, 0, rng.uniform(2, 50, 28)]
        data = {"dose": dose, "y": emax(dose, 0, -30, 8) + 4 * rng.normal(size=30)}
        expected = optimize.curve_fit(emax, dose, data["y"], [0, -30, 8], xtol=1e-14, ftol=1e-14)[0]
        recwarn.clear()
        found = np.allclose(ts.m_estimate(EMAX, np.ones(3), data).params, expected, atol=1e-4)
        assert found or recwarn.list
        right += found
    assert right >= 8


def test_a_saddle_point_is_warned_of():
    psi = score_of(lambda y, p: -((y[0] - p[0] * p[1]) ** 2) - (y[1] - p[0]) ** 2 - p[1] ** 2)
    rows = np.column_stack([4 + regression(0)["y"], np.resize([1.0, -1], N)])
    with pytest.warns(UserWarning, match="saddle point|standard error of"):
        assert_allclose(ts.m_estimate(psi, np.zeros(2), rows).params, 0, atol=1e-12)


def test_a_root_from_another_start_is_warned_of_unless_there_is_one_slope():
    def redescending(y, b):
        return (y - b) * jnp.exp(-((y - b) ** 2))

    with pytest.warns(UserWarning, match="from a start of zero. Check"):
        ts.m_estimate(redescending, 100.0, regression(0)["y"])
    data = regression(0)
    fit = ts.m_estimate(logistic, np.full(2, 1e6), data | {"y": data["y"] > 0})
    assert "from a start of zero" in " ".join(str(fit).split())


def test_a_root_across_a_pole_is_warned_of():
    y = 3 + regression(0)["y"] ** 2
    with pytest.warns(UserWarning, match="the other sign of 'beta'"):
        fit = ts.m_estimate(lambda y, b: y + b + 1 / b, 3.0, y)
    assert_allclose(fit.beta, np.roots([1, y.mean(), 1]).min())


@pytest.mark.parametrize(
    ("psi", "start"),
    [
        # Counts with less spread than a Poisson's send a dispersion to zero.
        (lambda y, b: jnp.exp(b) * ((y - 5) ** 2 - 5 - 25 * jnp.exp(b)), 0.0),
        (lambda y, b: y * jnp.exp(-b), 0.0),
    ],
)
def test_other_limits_are_not_called_separation(psi, start):
    counts = 2.0 + np.random.default_rng(0).binomial(6, 0.5, N)
    with pytest.raises(ts.SolveError, match="no solution found") as error:
        ts.m_estimate(psi, start, counts)
    assert "separation" not in str(error.value)


@pytest.mark.long
def test_separation_names_the_rows_and_mentions_those_dropped():
    def phi(obs, theta):
        return logistic({"w": jnp.array([1.0, obs["old"]]), "y": obs["seen"]}, theta)

    old, y = np.arange(N) % 2, np.where(np.arange(N) % 4 == 0, np.nan, regression(0)["y"])
    spec = ts.TwoStage(phi, lambda obs, b, t: obs["y"] - b, np.zeros(2), 0.0)
    data = {"old": old, "y": y, "seen": ~np.isnan(y)}
    with pytest.raises(ts.SolveError, match=r"the 40 rows where 'old' is 1.*separation"):
        spec.fit(data, second_rows="seen")
    with pytest.raises(ts.SolveError, match=r'First.*separation.*"drop" left out 20 rows'):
        spec.fit(data, missing="drop")


@pytest.mark.parametrize("level", [1.0, 1e9])
@pytest.mark.long
def test_an_arm_of_zeros_is_always_fitted_with_a_warning(level):
    for seed in range(30):
        data = regression(seed)
        a = np.random.default_rng(seed + 100).random(N) < 0.5
        data |= {"a": a, "y": a * (level + data["y"])}
        p = sm.Logit(1.0 * a, data["w"]).fit(disp=0).predict()
        expected = np.average(data["y"], weights=a / p)
        with pytest.warns(UserWarning, match="standard error of 'mean_control' is zero"):
            assert_allclose(ts.specs.ipw().fit(data).params["treatment"], expected)
        with pytest.warns(UserWarning, match=r"standard error of 'beta\[0\]' is zero"):
            assert_allclose(IPW.fit(data).params.iloc[1], expected)
        with pytest.warns(UserWarning, match=r"standard error of 'beta\[0\]' is zero"):
            ts.m_estimate(ols, np.zeros(2), data | {"w": design(a)})


def test_a_stack_that_is_symmetric_by_its_order_is_no_saddle():
    y = regression(0)["y"]
    fit = ts.m_estimate(lambda y, p: ((y - p[0]) ** 2 - p[1], y - p[0]), np.ones(2), y)
    assert_allclose(fit.params, [y.mean(), y.var()])
