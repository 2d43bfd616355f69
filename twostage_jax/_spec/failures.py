"""Say why a stage failed, naming the terms involved."""

from collections.abc import Sequence

import numpy as np

from twostage_jax._engine.convergence import Point
from twostage_jax._engine.stage import Stage
from twostage_jax._engine.status import Status
from twostage_jax._errors import DataError, SolveError, listing
from twostage_jax._explain import BAD_INDEX
from twostage_jax._spec.binding import Bound
from twostage_jax._tables.table import Table

_NOT_SMOOTH = (
    "Non-smooth equations, such as the indicator in a median or quantile, are not supported: "
    "derivatives do not describe them. Replace the indicator with a smooth function such as "
    "jax.nn.sigmoid, or compute it in the data if it should not depend on the parameters."
)


def check_enough_units(subject: str, units: int, unit: str, parameters: int) -> None:
    if units <= parameters:
        raise DataError(
            f"{subject}: there are {units} {unit}s for {parameters} parameters. A variance needs "
            f"more {unit}s than parameters, so add {unit}s or use a smaller model."
        )


def raise_if_failed(stage: Bound, table: Table, status: int, solved: Stage) -> None:
    """`solved` holds NumPy arrays."""
    if status in (Status.LEVERAGE_ONE, Status.NO_SQUARE_ROOT):
        unit = f"{table.design.unit_name} {table.units[[int(solved.culprit)]].tolist()[0]!r}"
        raise SolveError(f"{stage.role.stage}: {_leverage(stage, status, unit)}")
    if status != Status.SUCCESS:
        raise SolveError(f"{stage.role.stage}: {_cause(stage, Status(int(status)), solved.point)}")
    for term, value in zip(stage.layout.labels, solved.estimate.value, strict=True):
        if term in stage.layout.ratios and value <= 0:
            raise SolveError(
                f"{stage.role.stage}: the ratio {term!r} is estimated as {value:.3g}, which has no "
                "logarithm and so no interval. Estimate a difference instead."
            )


def _leverage(stage: Bound, status: int, unit: str) -> str:
    if status == Status.NO_SQUARE_ROOT:
        return (
            f"{unit} has a leverage above 1, so the square root in HC2 is not real. That can "
            'happen when the Jacobian is not symmetric or not definite. Use correction="HC3".'
        )
    return (
        f"{unit} has leverage 1: it alone determines some parameter, so {stage.input.correction} "
        "would divide by zero. Remove or merge the term that singles it out, such as a category "
        'that occurs only there, or use correction="HC1".'
    )


def _cause(stage: Bound, status: Status, point: Point) -> str:
    role, labels = stage.role, stage.layout.labels
    if status is Status.SINGULAR:
        return _singular(stage, np.asarray(point.linear.jacobian))
    if status is Status.DIVERGED:
        return (
            f"the equations approach zero only as {listing(_running_off(point, labels))} run off "
            "without bound. The usual cause is separation: some terms predict a binary or zero "
            "outcome perfectly. Remove those terms, or merge the sparse categories."
        )
    if status is Status.NON_FINITE:
        return (
            f"{role.function} or its derivative is NaN or infinite. Look for a log, a square root "
            "or a division that some row puts out of range (also in the unused branch of a "
            "jnp.where), or an outcome that a GLM's family does not allow, "
            f"and check that {role.init} is finite and inside the valid range."
        )
    if status is Status.BAD_INDEX:
        return f"in some row, {role.function} {BAD_INDEX}"
    if status is Status.NOT_SMOOTH:
        return f"{role.function} jumps as the parameters change. {_NOT_SMOOTH}"
    if status is Status.NOT_MINIMUM:
        return (
            "the only stationary point found is a maximum or a saddle point of the loss. Check its "
            f"sign (a log-likelihood must be negated), or try another {role.init}."
        )
    return (
        f"no solution found: Newton's method did not converge. Check that {role.function} has a "
        f"root (under separation it has none) and try a closer {role.init}. If the stage minimises "
        "a loss, ts.from_loss adds a more robust search."
        + (f" {_NOT_SMOOTH}" if stage.input.function.piecewise else "")
    )


def _singular(stage: Bound, jacobian: np.ndarray) -> str:
    role, labels = stage.role, np.array(stage.layout.labels, dtype=object)
    flat_terms, flat_equations = ~jacobian.any(axis=0), ~jacobian.any(axis=1)
    if not (flat_terms.any() or flat_equations.any()):
        return (
            f"the Jacobian is singular: the terms {listing(labels[_dependent(jacobian)])} are "
            "linearly dependent (collinear), or too ill-conditioned to tell apart in float64. "
            "Remove a duplicated or constant term; centre variables before raising them to powers."
        )
    where = (
        f"for {listing(labels[flat_terms])}"
        if flat_terms.any()
        else f"in equation {listing(np.flatnonzero(flat_equations).tolist())} of {role.function}"
    )
    message = (
        f"the Jacobian is singular: it is zero {where}, so the parameters are not identified. "
        "Look for a term that is zero in every row or is never used."
    )
    if stage.input.function.piecewise:
        message += f" {_NOT_SMOOTH} If {role.function} is only flat far from its root (Huber's), "
        message += f"give a closer {role.init} or use ts.from_loss."
    return message


def _dependent(jacobian: np.ndarray) -> np.ndarray:
    """Which columns take part in the null space, after balancing away their units."""
    for _ in range(100):
        jacobian = jacobian / np.abs(jacobian).sum(axis=1, keepdims=True)
        jacobian = jacobian / np.abs(jacobian).sum(axis=0)
    _, singular_values, directions = np.linalg.svd(jacobian)
    null = directions[singular_values <= max(1e-13, singular_values[-1])]
    share = np.linalg.norm(null, axis=0)
    return share > 1e-4 * share.max()


def _running_off(point: Point, labels: Sequence[str]) -> list[str]:
    """The terms that the last step still moved, relative to their size."""
    moving = np.abs(point.step) > 1e-6 * np.maximum(np.abs(point.x), np.finfo(float).tiny)
    if not moving.any():  # the scores have rounded to zero
        moving = np.asarray(point.fits_exactly)
    return [label for label, moves in zip(labels, moving, strict=True) if moves] or list(labels)
