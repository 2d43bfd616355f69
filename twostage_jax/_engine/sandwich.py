"""The covariance of β̂ when θ is estimated.

A unit's influence on β̂ is its second-stage part plus the sensitivity −Q0⁻¹Q1 times its influence
on θ̂, and the covariance is the sum of squares of that over independent units. Covariances and
the sensitivity are held in the second stage's basis (see `linearise`).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from twostage_jax._engine.equations import Equations
from twostage_jax._engine.rows import Rows, sum_of_squares
from twostage_jax._engine.stage import Estimate, Stage, from_basis, nan_if_failed, solve_stage
from twostage_jax._engine.status import Status, fail_if


class SecondStage(NamedTuple):
    """β̂ with θ taken as known (`stage`), and what estimating θ changes."""

    stage: Stage
    q1: Array
    sensitivity: Array
    cov_est: Array
    status: Array

    def outcome(self) -> tuple[Array, ...]:
        """β̂ and its fix and est covariances, out of the basis; NaN after a failure."""
        beta = self.stage.estimate
        parts = beta.value, beta.covariance, from_basis(beta.basis, self.cov_est)
        return tuple(nan_if_failed(part, self.status) for part in parts)


def after_independent(first: Estimate, psi: Equations, start: Array) -> SecondStage:
    """No unit is in both samples, so V_est = V_fix + κ Q0⁻¹ Q1 V_θ Q1ᵀ Q0⁻ᵀ."""
    stage, q1, sensitivity = _plug_in(first, psi, start)
    added = from_basis(sensitivity @ first.basis, first.cov)
    return _result(stage, q1, sensitivity, stage.estimate.cov + added)


def after_shared(first: Stage, phi: Equations, psi: Equations, start: Array) -> SecondStage:
    """The stages' rows line up, so each row's two parts are added before squaring."""
    theta = first.estimate
    stage, q1, sensitivity = _plug_in(theta, psi, start)
    psi, transfer = psi.given(theta.value), sensitivity @ theta.basis

    def of_block(block: tuple[Rows, Rows], weight: Array) -> Array:
        own = _influence(psi, stage, block[1])
        return sum_of_squares(own + _influence(phi, first, block[0]) @ transfer.T, weight)

    both = Rows((phi.rows, psi.rows), jnp.ones_like(psi.rows.weight))
    return _result(stage, q1, sensitivity, both.total(of_block, start.size + theta.value.size))


def _plug_in(first: Estimate, psi: Equations, start: Array) -> tuple[Stage, Array, Array]:
    stage = solve_stage(psi, start, first)
    q1 = psi.given(first.value).theta_jacobian(stage.estimate.value)
    return stage, q1, -stage.point.linear.bread @ q1


def _result(stage: Stage, q1: Array, sensitivity: Array, cov_est: Array) -> SecondStage:
    status = fail_if(stage.estimate.status, ~jnp.isfinite(cov_est).all(), Status.NON_FINITE)
    return SecondStage(stage, q1, sensitivity, cov_est, status)


def _influence(equations: Equations, stage: Stage, block: Rows) -> Array:
    """−Q⁻¹uᵢ/n for each row of the block; zero for rows that the stage skips."""
    scores = equations.scores(block.columns, block.weight, stage.estimate.value)
    share = block.weight / equations.rows.count
    return -share[:, None] * scores @ stage.point.linear.bread.T
