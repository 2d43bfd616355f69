"""PROCOVA: regress the trial's outcome on treatment and a score fitted to historical controls."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twostage_jax import TwoStage
from twostage_jax.specs._glm import check_choice, zeros_for


def phi(obs: Any, theta: Array) -> Array:
    return (obs["y"] - obs["w"] @ theta) * obs["w"]


def psi_ancova(obs: Any, beta: Array, theta: Array) -> Array:
    x = jnp.array([1.0, obs["a"], obs["w"] @ theta])
    return (obs["y"] - x @ beta) * x


def psi_centered(obs: Any, beta: Any, theta: Array) -> Any:
    score = obs["w"] @ theta - beta["mean"]
    x = jnp.array([1.0, obs["a"], score])
    return {"coef": (obs["y"] - x @ beta["coef"]) * x, "mean": score}


def psi_anhecova(obs: Any, beta: Any, theta: Array) -> Any:
    score = obs["w"] @ theta - beta["mean"]
    x = jnp.array([1.0, obs["a"], score, obs["a"] * score])
    return {"coef": (obs["y"] - x @ beta["coef"]) * x, "mean": score}


def procova(model: str = "ancova") -> TwoStage:
    """The PROCOVA spec, for data with outcome `y`, covariates `w` and, in the trial, 0/1 arm `a`.

    `w` is a matrix that includes the constant. With the score s = θᵀw, φ = (y − s)w and
    ψ = (y − βᵀx)x.

    Args:
        model: "ancova" has x = (1, a, s), "centered" (1, a, s − μ), and "anhecova"
            (1, a, s − μ, a(s − μ)). The trial's mean score μ is estimated in the second stage,
            as the unreported term `score_mean`.

    Example:
        >>> import twostage_jax as ts
        >>> ts.specs.procova("anhecova").report
        ('Intercept', 'treatment', 'score', 'treatment:score')
    """
    check_choice("model", model, ("ancova", "centered", "anhecova"))
    terms, theta_init = ["Intercept", "treatment", "score"], zeros_for("w")
    if model == "ancova":
        return TwoStage(phi, psi_ancova, theta_init, _zeros(3), names=terms)
    psi = psi_centered
    if model == "anhecova":
        psi, terms = psi_anhecova, [*terms, "treatment:score"]
    beta_init = {"coef": _zeros(len(terms)), "mean": 0.0}
    return TwoStage(phi, psi, theta_init, beta_init, names=[*terms, "score_mean"], report=terms)


def _zeros(size: int) -> Array:
    return jax.device_put(np.zeros(size))  # `jnp.zeros` would compile a program
