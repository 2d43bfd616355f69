"""Find what one row or cluster alone determines, such as a rare level's or its own fixed effect.

The unit's score is zero in such a direction whatever its outcome, so the sandwich sees no noise.

With Hᵢ = A⁻¹Aᵢ the leverage of unit i, a direction v is that unit's alone if Hᵢv = v and every
other Hⱼv = 0. Then v is an eigenvector of Σ ρⱼHⱼ with eigenvalue ρᵢ, for any weights ρ. So one
Jacobian with random weights finds all such directions, and a second confirms them.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from twostage_jax._engine.convergence import Point
from twostage_jax._engine.inputs import StageInput
from twostage_jax._engine.rows import Rows
from twostage_jax._engine.stage import Stage
from twostage_jax._errors import listing, warn
from twostage_jax._results.inference import Inference
from twostage_jax._results.source import Source
from twostage_jax._spec.running import run_check

_MATERIAL = 0.1
"""The share of a variance that may be missing without a warning."""


def lone_directions(given: StageInput, solved: Stage, meat: np.ndarray, theta: Any) -> np.ndarray:
    """A column for each such direction, in the stage's basis."""
    point, size = solved.point, len(meat)
    if not _is_singular(meat, point):  # which it must be if there are any
        return np.zeros((size, 0))
    weights, by_row = _random_weights(given)
    linear = point.linear
    first, second = linear.bread @ run_check(
        _jacobians, given, point.x, theta, by_row, linear.basis.matrix
    )
    values, vectors = np.linalg.eig(first)
    rounding = np.abs(linear.bread) @ np.abs(linear.jacobian @ linear.basis.matrix)
    # A repeated eigenvalue can come back as a conjugate pair, whose parts span the same space.
    vectors = np.where(values.imag < 0, vectors.imag, vectors.real)
    order = np.argsort(weights[0])
    middles = (weights[0, order[1:]] + weights[0, order[:-1]]) / 2
    nearest = weights[:, order[np.searchsorted(middles, values.real)]]
    confirmed = np.abs(second @ vectors - nearest[1] * vectors) < 1e-6 * np.abs(vectors)
    real = confirmed & (np.abs(vectors) > 1e-10 * rounding @ np.abs(vectors))
    return (vectors * real)[:, (np.abs(values - nearest[0]) < 1e-7) & real.any(axis=0)]


def warn_if_noise_is_missing(inference: Inference, source: Source) -> None:
    """Warn if V_est lacks much, because a term leans on what one unit determines of θ.

    That unit's noise is unknown, so it is taken to be like the others', relative to the Jacobian.
    """
    theta = inference.theta
    assert theta is not None
    if theta.lone is None or not theta.lone.size:
        return
    linear, lone = source.stages[0].solved.point.linear, theta.lone
    information = linear.basis.matrix.T @ linear.jacobian @ linear.basis.matrix
    others = len(lone) - lone.shape[1]
    dispersion = np.abs(np.sum(theta.cov_est * information, axis=1)).sum() / max(others, 1)
    own = np.abs(np.sum(lone * (information @ lone), axis=0))
    passed_on = _passed_on(inference, source, lone) ** 2 @ (1 / np.where(own > 0, own, np.inf))
    variances = np.diag(inference.covariance("est"))
    lacking = (dispersion if others else 1.0) * passed_on > _MATERIAL * variances
    if lacking.any():
        terms = np.array(inference.layout.terms, object)[lacking]
        causes = np.array(theta.layout.terms, object)[theta.unsupported("est")]
        warn(
            f"V_est of {listing(terms)} is too small. It depends on first-stage coefficients that "
            f"one row or cluster alone determines, among {listing(causes, 4)}, and their noise "
            "cannot be measured. Merge rare levels, or use a smaller first stage."
        )


def _passed_on(inference: Inference, source: Source, lone: np.ndarray) -> np.ndarray:
    """How far each term moves along each lone direction of θ, through the rows of other units.

    What passes through the unit's own second-stage rows is measured with their scores.
    """
    if not source.shared:
        return inference.reported_basis @ inference.along_theta @ lone
    first, second = source.stages
    linear, by_row = first.solved.point.linear, _random_weights(first.input)[1][:1]
    (leverage,) = linear.bread @ run_check(
        _jacobians, first.input, first.solved.point.x, np.zeros(0), by_row, linear.basis.matrix
    )
    own_weight = np.sum(lone * (leverage @ lone), axis=0) / np.sum(lone * lone, axis=0)
    beta, theta = second.solved.estimate.value, first.solved.estimate.value
    plain, weighted = run_check(
        _jacobians, second.input, beta, theta, np.vstack([by_row**0, by_row]), None
    ) @ (linear.basis.matrix @ lone)
    # The unit's own rows cancel here, and the others' weights average to about zero.
    through_others = second.solved.point.linear.bread @ (plain - weighted / own_weight)
    return inference.reported_basis[:, : len(beta)] @ through_others


def _is_singular(meat: np.ndarray, point: Point) -> bool:
    if np.any(point.fits_exactly):
        return True
    return bool(np.linalg.eigvalsh(meat / point.scale / point.scale[:, None])[0] < 1e-8)


def _random_weights(given: StageInput) -> tuple[np.ndarray, np.ndarray]:
    """Two sets of weights for the units that can be alone, and the same for all the rows.

    They stay away from zero, near which lie the eigenvalues that many units share.
    """
    cluster, counts = given.sampling.cluster, given.sampling.frequencies
    draws = np.random.default_rng(0).uniform(-1, 1, (2, given.size))
    weights = draws + np.sign(draws)
    if cluster is not None:
        return weights[:, : cluster.max() + 1], weights[:, cluster]
    repeated = False if counts is None else counts > 1
    return np.where(repeated, 3.0, weights), weights


def _jacobians(given: StageInput, x: Array, theta: Array, weights: Array, basis: Any) -> Array:
    """The mean Jacobian with the rows' weights multiplied by each row of `weights`.

    It is the Jacobian in x along `basis`, or without a basis the one in θ.
    """
    equations = given.equations().given(theta)
    rows = equations.rows

    def jacobian(factors: Array) -> Array:
        changed = replace(equations, rows=Rows(rows.columns, rows.weight * factors))
        mean = changed.theta_jacobian(x) if basis is None else changed.jacobian(x, basis)
        return mean * changed.rows.count / rows.count

    return jax.lax.map(jacobian, weights)
