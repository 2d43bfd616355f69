"""Each unit's influence on one stage's estimate, and the sandwich that is its sum of squares."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from twostage_jax._core.leverage import POWERS, corrected
from twostage_jax._core.sampling import ByUnit, OfRows, by_unit
from twostage_jax._core.stage import StageInput
from twostage_jax._equations.equations import Equations
from twostage_jax._solve.root import Estimate, Stage, solve_stage
from twostage_jax._solve.status import Status, fail_if

CORRECTIONS = ("HC0", "HC1", *POWERS)


class Fitted(NamedTuple):
    """A solved stage, its equations at θ̂, and the influences on it, in its basis.

    `absorbed` is as returned by `influence_on`.
    """

    stage: Stage
    equations: Equations
    influence: ByUnit
    absorbed: Array | None


def fit_stage(given: StageInput, first: Estimate | None = None) -> Fitted:
    """Solve a stage with `first` taken as known, and give it the covariance of its design."""
    equations = given.equations()
    stage = solve_stage(equations, given.start, first)
    if first is not None:
        equations = equations.given(first.value)
    influence, by_unit_status, absorbed = influence_on(stage, given, equations)
    if given.plain:
        return Fitted(stage, equations, influence, absorbed)
    cov, status = influence.covariance(), stage.estimate.status
    too_few = given.sampling.units(equations.rows) <= given.start.size
    too_few &= absorbed is None or ~absorbed.any()
    status = fail_if(status, too_few, Status.TOO_FEW_ROWS)
    culprit = jnp.argmax(by_unit_status != Status.SUCCESS.value)
    status = fail_if(status, by_unit_status.any(), by_unit_status[culprit])
    status = fail_if(status, ~jnp.isfinite(cov).all(), Status.NON_FINITE)
    estimate = stage.estimate._replace(cov=cov, status=status)
    return Fitted(
        stage._replace(estimate=estimate, culprit=culprit), equations, influence, absorbed
    )


def meat(given: StageInput, fitted: Fitted) -> Array:
    """Ω or Q3: the matrix M for which the stage's covariance is Q⁻¹MQ⁻ᵀ / n."""
    estimate, equations = fitted.stage.estimate, fitted.equations
    if given.plain:
        return equations.residual_and_meat(estimate.value)[1]
    scores = fitted.influence.times(equations.jacobian(estimate.value, estimate.basis))
    return equations.rows.count * scores.covariance()


def influence_on(
    stage: Stage, given: StageInput, equations: Equations
) -> tuple[ByUnit, Array, Array | None]:
    """−A⁻¹uᵢ for each unit, corrected; each unit's status; and `_absorbed`, if it has clusters."""
    x = stage.estimate.value
    scores = shares_of_mean(given, equations, lambda c, w: equations.scores(c, w, x), x.size)
    influence = scores.times(-stage.point.linear.bread)
    absorbed = (
        None if given.sampling.cluster is None else _absorbed(stage, given, equations, scores)
    )
    if given.correction not in POWERS:
        return influence, jnp.zeros(1, jnp.int32), absorbed
    k, fixed = POWERS[given.correction], None if absorbed is None else absorbed.any()
    values, status = corrected(influence, equations, given.sampling, x, stage.point, k, fixed)
    return ByUnit.stored(values, influence.units.weight), status, absorbed


def _absorbed(stage: Stage, given: StageInput, equations: Equations, scores: ByUnit) -> Array:
    """True for the equations of fixed effects, if there are no more clusters than parameters.

    Such an equation varies from row to row, but adds up to zero within every cluster.
    """
    point, clusters = stage.point, given.sampling.units(equations.rows)
    between = equations.rows.count * jnp.sum(scores.values() ** 2, axis=0)
    cancels = (between <= 1e-8 * point.scale**2) & ~point.fits_exactly
    return cancels & (clusters > 1) & (clusters <= point.x.size)


def nan_if_absorbed(cov: Array, stage: Stage, absorbed: Array | None) -> Array:
    """Blank out the fixed effects, or every term if they are not in their equations' positions.

    In those positions they make a symmetric block of the Jacobian. `fit` finds the terms in any
    order, by an eigendecomposition that does not suit `jit` and `vmap`.
    """
    if absorbed is None:
        return cov
    linear = stage.point.linear
    block = linear._replace(jacobian=linear.jacobian * (absorbed & absorbed[:, None]))
    absorbed |= ~block.symmetric
    return jnp.where(absorbed | absorbed[:, None], jnp.nan, cov)


def shares_of_mean(given: StageInput, equations: Equations, of_rows: OfRows, width: int) -> ByUnit:
    """Each unit's share of the weighted mean of `of_rows`, with HC1's factor if that is chosen."""
    n, p = equations.rows.count, given.start.size
    scale = 1 / n
    if given.correction == "HC1":
        # Without clusters there are n units, and this is n / (n − p).
        units = given.sampling.units(equations.rows)
        scale *= jnp.sqrt(units * (n - 1) / ((units - 1) * (n - p)))
    return by_unit(equations.rows, given.sampling, lambda c, w: scale * of_rows(c, w), width)
