"""Estimating functions as a user would write them, and seeded data for them."""

import jax
import jax.numpy as jnp
import numpy as np

import twostage_jax as ts


def ols(obs, beta):
    return (obs["y"] - obs["w"] @ beta) * obs["w"]


def logistic(obs, beta):
    return (obs["y"] - jax.nn.sigmoid(obs["w"] @ beta)) * obs["w"]


def ancova(obs, beta, theta):
    x = jnp.array([1.0, obs["a"], obs["w"] @ theta])
    return (obs["y"] - x @ beta) * x


def propensity(obs, theta):
    return (obs["a"] - jax.nn.sigmoid(obs["w"] @ theta)) * obs["w"]


def weighted_means(obs, beta, theta):
    p = jax.nn.sigmoid(obs["w"] @ theta)
    x = jnp.array([1.0, obs["a"]])
    return (obs["a"] / p + (1 - obs["a"]) / (1 - p)) * (obs["y"] - x @ beta) * x


def zeros(data):
    return np.zeros(data["w"].shape[1])


PROCOVA = ts.TwoStage(ols, ancova, zeros, jnp.zeros(3))
IPW = ts.TwoStage(propensity, weighted_means, zeros, jnp.zeros(2))


def patients(seed, n=120):
    """A misspecified, heteroskedastic outcome with a heterogeneous effect."""
    rng = np.random.default_rng(seed)
    w = np.column_stack([np.ones(n), rng.normal(size=(n, 2)), rng.exponential(size=n)])
    a = rng.integers(0, 2, n).astype(float)
    noise = rng.normal(size=n) * (1 + w[:, 3] / 2)
    y = w @ [1, 2, -1, 0.5] + w[:, 1] ** 2 / 2 + a * (1 + w[:, 2]) + noise
    return {"w": w, "a": a, "y": y}


def design(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def closed_forms(trial, history):
    """PROCOVA's matrices as derived by hand in the last appendix of Seya and Taguri."""
    n, m = len(trial["y"]), len(history["y"])
    w, a, y = trial["w"], trial["a"], trial["y"]
    theta = np.linalg.lstsq(history["w"], history["y"])[0]
    x = design(a, w @ theta)
    beta = np.linalg.lstsq(x, y)[0]
    past = history["w"] * (history["y"] - history["w"] @ theta)[:, None]
    present = x * (y - x @ beta)[:, None]
    last_row = y - beta[0] - beta[1] * a - 2 * beta[2] * (w @ theta)
    q = {
        "Q0": -x.T @ x / n,
        "Q1": np.array([-beta[2] * w.mean(axis=0), -beta[2] * a @ w / n, last_row @ w / n]),
        "Q2": -history["w"].T @ history["w"] / m,
        "Q3": past.T @ past / m,
        "Omega": present.T @ present / n,
    }
    q0_inverse, q2_inverse = np.linalg.inv(q["Q0"]), np.linalg.inv(q["Q2"])
    q["V_theta"] = q2_inverse @ q["Q3"] @ q2_inverse.T
    q["V_fix"] = q0_inverse @ q["Omega"] @ q0_inverse.T
    q["sensitivity"] = -q0_inverse @ q["Q1"]
    q["V_est"] = q["V_fix"] + n / m * q["sensitivity"] @ q["V_theta"] @ q["sensitivity"].T
    return q | {"beta": beta, "theta": theta, "kappa": n / m}


def assert_same_fit(found, expected, rtol=1e-9):
    np.testing.assert_allclose(found.params, expected.params, rtol=rtol)
    for variance in ("fix", "est"):
        np.testing.assert_allclose(found.se(variance), expected.se(variance), rtol=rtol)
    assert (found.n, found.n_first, found.df) == (expected.n, expected.n_first, expected.df)
