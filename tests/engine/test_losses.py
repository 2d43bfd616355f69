import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import norm
from scipy import optimize

import twostage_jax as ts
from tests.models import PROCOVA, assert_same_fit, design, patients, zeros


def test_squared_losses_give_least_squares_in_both_stages():
    def second(obs, beta, theta):
        return (obs["y"] - beta @ jnp.array([1.0, obs["a"], obs["w"] @ theta])) ** 2

    phi = ts.from_loss(lambda obs, theta: (obs["y"] - obs["w"] @ theta) ** 2)
    spec = ts.TwoStage(phi, ts.from_loss(second), zeros, jnp.zeros(3))
    assert_same_fit(spec.fit(patients(1), patients(2)), PROCOVA.fit(patients(1), patients(2)))


def test_lbfgs_reaches_a_root_that_newton_cannot():
    data = patients(1)
    data["y"] = data["y"] + 500  # every residual starts where Huber's loss has no curvature
    psi = ts.from_loss(lambda obs, beta: optax.huber_loss(obs["w"] @ beta, obs["y"]))
    with pytest.raises(ts.SolveError, match="from_loss"):
        ts.m_estimate(lambda obs, beta: psi(obs, beta), zeros, data)
    expected = optimize.least_squares(
        lambda beta: data["y"] - data["w"] @ beta,
        np.zeros(4),
        lambda _: -data["w"],
        loss="huber",
        xtol=1e-15,
        ftol=1e-15,
        gtol=1e-15,
    )
    np.testing.assert_allclose(ts.m_estimate(psi, zeros, data).params, expected.x, rtol=1e-6)


@pytest.mark.parametrize("start", [0.0, 0.1])
def test_a_maximum_is_left_for_a_minimum(start):
    psi = ts.from_loss(lambda y, beta: (beta**2 - y) ** 2)
    assert ts.m_estimate(psi, start, np.array([3.0, 4, 5])).beta == pytest.approx(2, rel=1e-12)


def test_a_loss_with_the_wrong_sign():
    with pytest.raises(ts.SolveError, match="maximum or a saddle"):
        ts.m_estimate(ts.from_loss(lambda y, beta: -((y - beta) ** 2)), 0.0, np.arange(5))


def test_separation_in_a_loss():
    data = patients(1)
    data["y"] = data["w"][:, 1] > 0

    def loss(obs, beta):
        return jnp.logaddexp(0, obs["w"] @ beta) - obs["y"] * (obs["w"] @ beta)

    for start in (np.zeros(4), np.ones(4)):
        with pytest.raises(ts.SolveError, match="usual cause is separation"):
            ts.m_estimate(ts.from_loss(loss), start, data)


def test_a_loss_must_be_one_number():
    with pytest.raises(ts.SpecError, match="scalar"):
        ts.m_estimate(ts.from_loss(lambda y, beta: (y - beta) ** 2), np.zeros(2), np.arange(5))


@pytest.mark.parametrize(("mean", "sd"), [(0, 1), (0.5, 0.1), (120, 15), (-3, 400)])
def test_a_scale_does_not_cross_zero_to_its_mirror_image(mean, sd):
    psi = ts.from_loss(lambda y, p: -norm.logpdf(y, p[0], p[1]))
    for seed in range(20):
        y = np.random.default_rng(seed).normal(mean, sd, 200)
        np.testing.assert_allclose(ts.m_estimate(psi, [0, 1], y).beta, [y.mean(), y.std()], 1e-9)


@pytest.mark.long
def test_separation_where_the_scores_underflow():
    rng = np.random.default_rng(0)
    group = np.arange(25) < 5
    w, y = design(rng.normal(size=25), group), group | (rng.random(25) < 0.5)
    psi = ts.from_loss(lambda obs, beta: -norm.logcdf((2 * obs["y"] - 1) * (obs["w"] @ beta)))
    for start in np.arange(30, 45, 0.1):  # the normal density underflows near 38
        with pytest.raises(ts.SolveError, match="usual cause is separation"):
            ts.m_estimate(psi, [0, 0, start], {"w": w, "y": y})
