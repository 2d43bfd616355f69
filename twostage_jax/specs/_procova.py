"""The paper's PROCOVA: a linear score s = θᵀw from history, then least squares in the trial."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from twostage_jax import TwoStage
from twostage_jax._fitting.starts import ready_zeros
from twostage_jax.specs._glm import glm_score


def regressors(model: str, a: Any, s: Array) -> Array:
    """x = (1, a, s), and for "anhecova" x = (1, a, s, as)."""
    crossed = [jnp.outer(a, s).ravel()] if model == "anhecova" else []
    return jnp.hstack([1.0, a, s, *crossed])


def least_squares(model: str, obs: Any, beta: Any, s: Array) -> Any:
    """ψ = (y − βᵀx)x. Except in "ancova", s is centred at its mean μ, whose equation is s − μ."""
    if model == "ancova":
        x = regressors(model, obs["a"], s)
        return (obs["y"] - x @ beta) * x
    centred = s - beta["mean"]
    x = regressors(model, obs["a"], centred)
    return {"coef": (obs["y"] - x @ beta["coef"]) * x, "mean": centred}


def paper_procova(model: str) -> TwoStage:
    def phi(obs: Any, theta: Array) -> Array:
        return glm_score(obs["y"], obs["w"], theta)  # (y − θᵀw)w

    def psi(obs: Any, beta: Any, theta: Array) -> Any:
        return least_squares(model, obs, beta, obs["w"] @ theta)

    terms = ["Intercept", "treatment", "score"] + ["treatment:score"] * (model == "anhecova")
    theta, coef = ready_zeros("w"), np.zeros(len(terms))
    if model == "ancova":
        return TwoStage(phi, psi, theta, coef, names=terms)
    beta = {"coef": coef, "mean": 0.0}
    return TwoStage(phi, psi, theta, beta, names=[*terms, "score_mean"], report=terms)
