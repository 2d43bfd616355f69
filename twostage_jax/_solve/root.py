"""Solve one stage: its root, its sandwich, and their derivatives with respect to the inputs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from twostage_jax._compile.settings import own_settings
from twostage_jax._compile.sums import dot
from twostage_jax._equations.equations import Equations
from twostage_jax._solve.convergence import Point
from twostage_jax._solve.linearise import linearise
from twostage_jax._solve.restarts import Found, Strayed, find_root
from twostage_jax._solve.smoothness import jumps
from twostage_jax._solve.status import Status, fail_if, first_match


class Estimate(NamedTuple):
    """A stage's parameter, whose covariance is `basis @ cov @ basis.T`.

    This is all that a second stage needs of an independent first stage.
    """

    value: Array
    basis: Array
    cov: Array
    status: Array

    @classmethod
    def known(cls, value: Array) -> "Estimate":
        """A parameter that is held fixed. It has no errors, so its basis has no columns."""
        status = jnp.array(Status.SUCCESS.value, jnp.int32)
        return cls(value, jnp.zeros((value.size, 0)), jnp.zeros((0, 0)), status)

    @property
    def covariance(self) -> Array:
        return from_basis(self.basis, self.cov)


class Stage(NamedTuple):
    """An estimate and the solver's last iterate.

    `culprit` is the number of the unit whose leverage made a correction fail, if one did.
    """

    estimate: Estimate
    point: Point
    strayed: Strayed
    culprit: Array


def from_basis(basis: Any, cov: Any) -> Any:
    """A covariance in a basis, as an exactly symmetric one; NumPy arrays stay NumPy arrays."""
    product = dot(dot(basis, cov), basis.T)
    return (product + product.T) / 2


def solve_stage(equations: Equations, start: Array, first: Estimate | None = None) -> Stage:
    """Solve for the stage's parameter, taking the `first` stage's estimate as known.

    The covariance is the plain sandwich; `fit_stage` replaces it where the design needs another.
    """
    if first is not None:
        equations = equations.given(nan_if_failed(first.value, first.status))
    root, (point, status, strayed) = _root(equations, start)
    estimate = Estimate(root, point.linear.basis.matrix, point.cov, status)
    if equations.function.piecewise:
        theta_cov = first.covariance if first is not None and first.cov.size else None
        inputs = lax.stop_gradient((equations, root, estimate.covariance, theta_cov))
        status = fail_if(status, jumps(*inputs), Status.NOT_SMOOTH)
    status = first_match(
        (jnp.round(equations.rows.count) <= start.size, Status.TOO_FEW_ROWS),
        (~equations.finite(), Status.NON_FINITE),
        (lax.stop_gradient(equations).misindexes(lax.stop_gradient(root)), Status.BAD_INDEX),
        default=status,
    )
    if first is not None:
        status = first_match((first.status != Status.SUCCESS.value, first.status), default=status)
    return Stage(estimate._replace(status=status), point, strayed, jnp.array(0))


def nan_if_failed(value: Array, status: Array) -> Array:
    # A product, so that the derivative of a failed estimate is NaN too, and not zero.
    return value * jnp.where(status == Status.SUCCESS.value, 1.0, jnp.nan)


@jax.custom_jvp
def _root(equations: Equations, start: Array) -> tuple[Array, Found]:
    found = find_root(equations, start)
    return found.point.x + found.point.step, found


@_root.defjvp
@own_settings()  # JAX calls this only when it differentiates
def _root_jvp(
    primals: tuple[Equations, Array], tangents: tuple[Equations, Array]
) -> tuple[tuple[Array, Found], tuple[Array, Found]]:
    """The implicit function theorem for the root, and the chain rule for what is measured there."""
    equations, change = primals[0], tangents[0]
    root, found = solved = _root(*primals)
    point = found.point
    _, residual_change = jax.jvp(lambda e: e.residual(root), (equations,), (change,))

    def measure(equations: Equations, x: Array) -> tuple[Array, Found]:
        linear = linearise(equations, x, point.linear.basis)
        cov = equations.meat(x, linear.bread) / equations.rows.count
        return x, found._replace(point=point._replace(x=x, linear=linear, cov=cov))

    root_change = -point.linear.solve(residual_change)
    return solved, jax.jvp(measure, (equations, root), (change, root_change))[1]
