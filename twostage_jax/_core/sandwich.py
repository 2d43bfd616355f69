"""The covariance of β̂ when θ is estimated: the engine's entry points.

A unit's influence on β̂ is its second-stage part plus the sensitivity −Q0⁻¹Q1 times its influence
on θ̂, and the covariance is the sum of squares of that over independent units. Covariances and
the sensitivity are held in the stages' bases (see `linearise`).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from twostage_jax._compile.sums import dot
from twostage_jax._core.influence import Fitted, fit_stage, nan_if_absorbed
from twostage_jax._core.stage import Problem, StageInput
from twostage_jax._solve.root import Estimate, Stage, from_basis, nan_if_failed
from twostage_jax._solve.status import Status, fail_if


class SecondStage(NamedTuple):
    """β̂ with θ taken as known (`stage`), and what estimating θ changes.

    `cov_with_theta` is the covariance of β̂ with θ̂. `absorbed` marks the equations of fixed effects
    at the level of the clusters.
    """

    stage: Stage
    q1: Array
    sensitivity: Array
    cov_est: Array
    cov_with_theta: Array
    absorbed: Array | None

    @property
    def status(self) -> Array:
        overflows = ~jnp.isfinite(self.cov_est).all()
        return fail_if(self.stage.estimate.status, overflows, Status.NON_FINITE)

    def outcome(self) -> tuple[Array, ...]:
        """β̂ and its fix and est covariances, out of the basis; NaN after a failure."""
        beta = self.stage.estimate
        covariances = beta.covariance, from_basis(beta.basis, self.cov_est)
        parts = (
            beta.value,
            *(nan_if_absorbed(cov, self.stage, self.absorbed) for cov in covariances),
        )
        return tuple(nan_if_failed(part, self.status) for part in parts)


class Solved(NamedTuple):
    """Both stages, each with its influences, and the result that combines them."""

    first: Fitted
    second: Fitted
    result: SecondStage


def solve_problem(problem: Problem) -> Solved:
    first = fit_stage(problem.first)
    second = fit_stage(problem.second, first.stage.estimate)
    result = _independent(first.stage.estimate, second)
    if problem.shared:
        # The stages' units line up, so each unit's two parts are added before squaring.
        transfer = dot(result.sensitivity, first.stage.estimate.basis)
        total = second.influence.plus(first.influence.times(transfer))
        result = result._replace(
            cov_est=total.covariance(), cov_with_theta=total.covariance_with(first.influence)
        )
    return Solved(first, second, result)


def after_independent(first: Estimate, given: StageInput) -> SecondStage:
    """The second stage alone, after a first stage on another sample."""
    return _independent(first, fit_stage(given, first))


def _independent(first: Estimate, second: Fitted) -> SecondStage:
    """No unit is in both samples, so V_est = V_fix + κ Q0⁻¹ Q1 V_θ Q1ᵀ Q0⁻ᵀ."""
    stage = second.stage
    q1 = second.equations.theta_jacobian(stage.estimate.value)
    sensitivity = -dot(stage.point.linear.bread, q1)
    transfer = dot(sensitivity, first.basis)
    cov_est = stage.estimate.cov + from_basis(transfer, first.cov)
    return SecondStage(stage, q1, sensitivity, cov_est, transfer @ first.cov, second.absorbed)
