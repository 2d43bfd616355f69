"""The sampling error of a term's sensitivity D = ∂g(β(θ), θ)/∂θᵀ, by differentiating once more.

With λ = Q0⁻ᵀ ∂g/∂β, let h = g − λᵀ mean ψ, and let E = (∂β/∂θᵀ; I) be the directions in which θ
moves both parameters. Then D = Eᵀ∇h, and it is stationary in λ and E. So a unit changes D through
its own Eᵀ∇(λᵀψ), and by Eᵀ∇²h times its influence on β̂ and θ̂. All of it is in the stages' bases.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from twostage_jax._core.influence import influence_on, shares_of_mean
from twostage_jax._core.stage import Problem
from twostage_jax._equations.equations import Equations
from twostage_jax._solve.root import Stage, from_basis
from twostage_jax._solve.smoothness import jumps, typical_error


def sensitivity_covariance(
    problem: Problem, first: Stage, second: Stage, along: Array, gradient: Array, curvature: Array
) -> dict[str, Array]:
    """The fix and est covariances of D, from E (`along`), ∇g and Eᵀ∇²g (`curvature`)."""
    beta, theta = second.estimate, first.estimate
    psi, p, q = problem.second.equations().given(theta.value), beta.value.size, theta.value.size
    multiplier = gradient[:p] @ second.point.linear.bread

    def slopes(columns: Any, weight: Array, shift: Array) -> Array:
        """Eᵀ∇(λᵀψ) for each row, at the estimates plus `shift`."""

        def moved(step: Array) -> Array:
            z = shift + along @ step
            at_theta = psi.given(theta.value + theta.basis @ z[p:])
            return at_theta.scores(columns, weight, beta.value + beta.basis @ z[:p]) @ multiplier

        return jax.jacfwd(moved)(jnp.zeros(q))

    def bend(columns: Any, weight: Array) -> Array:
        return jax.jacfwd(lambda shift: weight @ slopes(columns, weight, shift))(jnp.zeros(p + q))

    curvature -= psi.rows.total(bend, p * q * (p + q)) / psi.rows.count
    direct = shares_of_mean(problem.second, psi, lambda c, w: -slopes(c, w, 0 * gradient), p * q)
    own = direct.plus(influence_on(second, problem.second, psi)[0].times(curvature[:, :p]))
    on_theta = influence_on(first, problem.first, problem.first.equations())[0]
    fix = own.covariance()
    if problem.shared:
        return {"fix": fix, "est": own.plus(on_theta.times(curvature @ along)).covariance()}
    return {"fix": fix, "est": fix + from_basis(curvature @ along, on_theta.covariance())}


def has_kinks(problem: Problem, first: Stage, second: Stage) -> Array:
    """Whether ψ's derivative jumps, which its second derivative would miss."""
    beta, theta = second.estimate, first.estimate
    psi = problem.second.equations().given(theta.value)
    direction = typical_error(beta.covariance), typical_error(theta.covariance)

    def slope_less(centre: Any) -> Equations:
        def call(row: Any, x: Array, theta: Array) -> tuple[Array, None]:
            scores = jax.jvp(lambda *at: psi.function.call(row, *at)[0], (x, theta), direction)
            return scores[1] - centre, None

        return replace(psi, function=replace(psi.function, call=call))  # type: ignore[arg-type]

    centred = slope_less(slope_less(0.0).residual(beta.value))
    return jumps(centred, beta.value, beta.covariance, theta.covariance)
