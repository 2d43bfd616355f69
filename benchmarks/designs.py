"""A data-generating process with a known truth for each estimator."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import twostage_jax as ts

_NODES, _MASS = special.roots_hermitenorm(60)
_MASS = _MASS / _MASS.sum()


class Design(NamedTuple):
    """`fix` is what theory says of V_fix for the `term`: "small", "large", "right" or "varies"."""

    spec: ts.TwoStage
    draw: Callable[..., Any]
    term: str
    truth: float
    fix: str
    first_draw: Callable[..., Any] | None = None
    first_rows: str | None = None
    second_rows: str | None = None


def matrix(*columns: jax.Array) -> jax.Array:
    return jnp.column_stack([jnp.ones(len(columns[0])), *columns])


def coin(key: jax.Array, probability: jax.Array) -> jax.Array:
    return 1.0 * (jax.random.uniform(jax.random.fold_in(key, 1), probability.shape) < probability)


def trial(key: jax.Array, n: int, effect: float = 1.0) -> Any:
    """Randomised 1:1, with an outcome that no working model gets right."""
    u, v, noise = jax.random.normal(key, (3, n))
    a = coin(key, jnp.full(n, 0.5))
    y = u + v + u**2 / 2 + effect * a * (1 + v / 2) + noise
    return {"w": matrix(u, v), "a": a, "y": y}


def confounded(key: jax.Array, n: int, probit: bool = False, binary: bool = False) -> Any:
    """The effect is 1 + u, and u raises the chance of treatment."""
    u, v, noise = jax.random.normal(key, (3, n))
    index = 0.3 * u - 0.2 * v
    a = coin(key, jax.scipy.special.ndtr(index) if probit else jax.nn.sigmoid(2 * index))
    y = 1 + 2 * u + v + a * (1 + u) + noise
    if binary:
        y = coin(jax.random.fold_in(key, 2), jax.nn.sigmoid(a + u))
    x, x0, x1 = (matrix(u, v, arm, arm * u) for arm in (a, 0 * a, 0 * a + 1))
    return {"w": matrix(u, v), "a": a, "y": y, "x": x, "x0": x0, "x1": x1}


def wrong_outcome_model(key: jax.Array, n: int) -> Any:
    data = confounded(key, n)
    return data | {name: data[name][:, [0, 2, 3]] for name in ("x", "x0", "x1")}


def surveyed(key: jax.Array, n: int) -> ts.Sample:
    """Clusters of five share a shift of u. The weights move the mean of u, and so the effect."""
    u, noise = jax.random.normal(key, (2, n))
    cluster = np.arange(n) // 5
    u = 0.6 * u + 0.8 * jax.random.normal(jax.random.fold_in(key, 3), (n,))[cluster]
    a = coin(key, jax.nn.sigmoid(u / 2))
    data = {"w": matrix(u), "a": a, "y": u + a * (1 + u) + noise}
    return ts.Sample(data, cluster=cluster, weights=jnp.exp(u / 4))


def incomplete(key: jax.Array, n: int) -> Any:
    u, noise = jax.random.normal(key, (2, n))
    r = coin(key, jax.nn.sigmoid(1 + u / 2))
    y = jnp.where(r == 1, 1 + 2 * u + noise, jnp.nan)
    return {"w": matrix(u), "r": r, "x": jnp.ones((n, 1)), "y": y}


def mismeasured(key: jax.Array, n: int, family: str = "gaussian") -> Any:
    """x = z/2 + e is seen with error of variance 1/2. A quarter of the rows are validated."""
    z, e, error, noise = jax.random.normal(key, (4, n))
    x = z / 2 + e
    y = 2 * x + z + noise / 2
    if family == "binomial":
        y = coin(key, jax.nn.sigmoid(x))
    if family == "poisson":
        y = jax.random.poisson(jax.random.fold_in(key, 1), jnp.exp(x / 2))
    w = matrix(z, x + error / jnp.sqrt(2))
    return {"x": x, "w": w, "z": matrix(z), "y": y, "validated": jnp.arange(n) % 4 == 0}


def two_mismeasured(key: jax.Array, n: int) -> Any:
    x1, e, error1, error2, noise = jax.random.normal(key, (5, n))
    x2 = x1 / 2 + e
    w = matrix(x1 + error1 / 2, x2 + error2 / 2)
    return {"x": (x1, x2), "w": (w, w), "z": jnp.ones((n, 1)), "y": 2 * x1 - x2 + noise / 2}


def endogenous(key: jax.Array, n: int, instruments: int = 1) -> Any:
    z, hidden, noise, *iv = jax.random.normal(key, (3 + instruments, n))
    x = z / 2 + sum(iv) + hidden
    return {"x": x, "w": matrix(z, *iv), "z": matrix(z), "y": 2 * x + z - hidden + noise}


def two_endogenous(key: jax.Array, n: int) -> Any:
    hidden, e, noise, *iv = jax.random.normal(key, (6, n))
    x1, x2 = iv[0] + iv[1] / 2 + hidden, iv[1] + iv[2] + hidden / 2 + e
    w = matrix(*iv)
    return {"x": (x1, x2), "w": (w, w), "z": jnp.ones((n, 1)), "y": 2 * x1 - x2 - hidden + noise}


def attenuated_logistic_slope() -> float:
    """The limit of logistic calibration in `mismeasured`, by quadrature. The true slope is 1.

    Given the measurement and z, x has variance 1/3 about a prediction of variance 11/12.
    """
    predicted = np.sqrt(11 / 12) * _NODES
    risk = special.expit(predicted[:, None] + np.sqrt(1 / 3) * _NODES) @ _MASS
    return optimize.brentq(
        lambda b: _MASS @ (predicted * (risk - special.expit(b * predicted))), 0, 2
    )


# E[u | treated] under the probit, whose index has variance 0.13.
_ATT = 1 + 0.3 * np.sqrt(2 / np.pi) / np.sqrt(1.13)
_RISK_DIFFERENCE = float(_MASS @ special.expit(1 + _NODES)) - 0.5
_calibration, _specs = ts.specs.regression_calibration, ts.specs
_binary, _counts = (partial(mismeasured, family=f) for f in ("binomial", "poisson"))

DESIGNS = {
    "calibration, external": Design(
        _calibration(), mismeasured, "beta[2]", 2, "small", mismeasured
    ),
    "calibration, internal": Design(
        _calibration(), mismeasured, "beta[2]", 2, "small", first_rows="validated"
    ),
    "calibration, two covariates": Design(
        _calibration(), two_mismeasured, "beta[1]", 2, "small", two_mismeasured
    ),
    "calibration, logistic": Design(
        _calibration(family="binomial"),
        _binary,
        "beta[2]",
        attenuated_logistic_slope(),
        "small",
        mismeasured,
    ),
    "calibration, Poisson": Design(
        _calibration(family="poisson"), _counts, "beta[2]", 0.5, "small", mismeasured
    ),
    "2SLS, two samples": Design(_specs.tsls(), endogenous, "beta[2]", 2, "small", endogenous),
    "2SLS, one sample": Design(_specs.tsls(), endogenous, "beta[2]", 2, "varies"),
    "2SLS, three instruments": Design(
        _specs.tsls(), partial(endogenous, instruments=3), "beta[2]", 2, "varies"
    ),
    "2SLS, two endogenous": Design(_specs.tsls(), two_endogenous, "beta[1]", 2, "varies"),
    "IPW, normalised": Design(_specs.ipw(), confounded, "treatment", 1, "large"),
    "IPW, Horvitz-Thompson": Design(
        _specs.ipw(normalize=False), confounded, "treatment", 1, "large"
    ),
    "IPW, ATT, probit": Design(
        _specs.ipw(estimand="att", propensity_family="probit"),
        partial(confounded, probit=True),
        "treatment",
        _ATT,
        "varies",
    ),
    "IPW, clusters and weights": Design(_specs.ipw(), surveyed, "treatment", 1.25, "varies"),
    "IPW, missing outcomes": Design(
        _specs.ipw_missing(), incomplete, "beta[0]", 1, "large", second_rows="r"
    ),
    "g-formula, linear": Design(_specs.gformula(), confounded, "treatment", 1, "small"),
    "g-formula, logistic": Design(
        _specs.gformula(family="binomial"),
        partial(confounded, binary=True),
        "treatment",
        _RISK_DIFFERENCE,
        "small",
    ),
    "AIPW, both models right": Design(_specs.aipw(), confounded, "treatment", 1, "right"),
    "AIPW, outcome model wrong": Design(
        _specs.aipw(), wrong_outcome_model, "treatment", 1, "large"
    ),
    "augmented": Design(_specs.augmented(), trial, "treatment", 1, "right"),
    "PROCOVA": Design(_specs.procova(), trial, "treatment", 1, "right", partial(trial, effect=0.0)),
}
