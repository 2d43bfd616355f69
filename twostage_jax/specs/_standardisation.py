"""Arm means from an outcome model: on its own, with IPW, or in a randomised trial."""

from typing import Any

from jax import Array

from twostage_jax import TwoStage
from twostage_jax._fitting.starts import ready_zeros
from twostage_jax._fitting.two_stage import OneSample
from twostage_jax.specs._arm_means import START, TERMS, arm_means, probability_of_arm
from twostage_jax.specs._glm import BINARY, FAMILIES, check_choice, glm_mean, glm_score


def gformula(*, family: str = "gaussian") -> TwoStage:
    """The g-formula, for one sample with outcome `y` and the outcome model's matrix `x`.

    `x0` and `x1` are that matrix with every row set to control and to treated. φ fits the GLM, and
    each arm's mean is the average of its predictions m(x0) or m(x1).

    Examples:
        >>> import twostage_jax as ts
        >>> ts.specs.gformula(family="binomial").report
        ('treatment', 'mean_control', 'mean_treated')
    """
    check_choice("family", family, FAMILIES)

    def phi(obs: Any, theta: Array) -> Array:
        return glm_score(obs["y"], obs["x"], theta, family)

    def psi(obs: Any, beta: Any, theta: Array) -> Any:
        m0, m1 = (glm_mean(obs[x], theta, family) for x in ("x0", "x1"))
        return arm_means(beta, m0 - beta["mean_control"], m1 - beta["mean_treated"])

    return OneSample(phi, psi, ready_zeros("x"), dict(START), report=TERMS)


def aipw(*, family: str = "gaussian", propensity_family: str = "binomial") -> TwoStage:
    """Augmented IPW, for the data of `gformula` plus the 0/1 arm `a` and a covariate matrix `w`.

    φ fits the outcome model m and the propensity p. `mean_treated` is the average of
    m(x1) + a(y − m(x1))/p, and `mean_control` that of m(x0) + (1 − a)(y − m(x0))/(1 − p).

    Examples:
        >>> import twostage_jax as ts
        >>> ts.specs.aipw(propensity_family="probit").report
        ('treatment', 'mean_control', 'mean_treated')
    """
    check_choice("family", family, FAMILIES)
    check_choice("propensity_family", propensity_family, BINARY)

    def phi(obs: Any, theta: Any) -> Any:
        return {
            "outcome": glm_score(obs["y"], obs["x"], theta["outcome"], family),
            "propensity": glm_score(obs["a"], obs["w"], theta["propensity"], propensity_family),
        }

    def psi(obs: Any, beta: Any, theta: Any) -> Any:
        m0, m1 = (glm_mean(obs[x], theta["outcome"], family) for x in ("x0", "x1"))
        a, weight = obs["a"], 1 / probability_of_arm(obs, theta["propensity"], propensity_family)
        control, treated = (
            m0 + (1 - a) * weight * (obs["y"] - m0),
            m1 + a * weight * (obs["y"] - m1),
        )
        return arm_means(beta, control - beta["mean_control"], treated - beta["mean_treated"])

    theta_init = ready_zeros({"outcome": "x", "propensity": "w"})
    return OneSample(phi, psi, theta_init, dict(START), report=TERMS)


def augmented(*, family: str = "gaussian") -> TwoStage:
    """Tsiatis et al.'s estimator, for a trial with outcome `y`, 0/1 arm `a` and covariates `w`.

    φ fits a GLM in each arm, ρ₀ and ρ₁. `mean_treated` solves Σ a(y − μ) − (a − π)ρ₁ = 0, and
    `mean_control` Σ (1 − a)(y − μ) + (a − π)ρ₀ = 0. The share treated, π, is estimated in the
    second stage, as the unreported term `share_treated`.

    Examples:
        >>> import twostage_jax as ts
        >>> sorted(ts.specs.augmented().beta_init)
        ['mean_control', 'mean_treated', 'share_treated', 'treatment']
    """
    check_choice("family", family, FAMILIES)

    def phi(obs: Any, theta: Any) -> Any:
        in_arm = {"control": 1 - obs["a"], "treated": obs["a"]}
        return {k: in_arm[k] * glm_score(obs["y"], obs["w"], theta[k], family) for k in theta}

    def psi(obs: Any, beta: Any, theta: Any) -> Any:
        a, y, excess = obs["a"], obs["y"], obs["a"] - beta["share_treated"]
        rho0, rho1 = (glm_mean(obs["w"], theta[arm], family) for arm in ("control", "treated"))
        control = (1 - a) * (y - beta["mean_control"]) + excess * rho0
        treated = a * (y - beta["mean_treated"]) - excess * rho1
        return arm_means(beta, control, treated) | {"share_treated": excess}

    theta_init = ready_zeros({"control": "w", "treated": "w"})
    return OneSample(phi, psi, theta_init, START | {"share_treated": 0.5}, report=TERMS)
