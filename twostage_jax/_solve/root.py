"""Solve one stage: its root, the checks on it, and its derivative with respect to the inputs."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from twostage_jax._compile.settings import own_settings
from twostage_jax._compile.sums import from_basis
from twostage_jax._equations.equations import Equations
from twostage_jax._solve.linearise import linearise
from twostage_jax._solve.restarts import Root
from twostage_jax._solve.smoothness import jumps
from twostage_jax._solve.status import Status, fail_if, first_match

Search = Callable[[Equations, Array], Root]
"""`find_root`; or `quick_root`, whose failures must be tried again with `find_root`."""


def solve(search: Search, equations: Equations, start: Array, theta_cov: Array | None) -> Root:
    """The root, with a failing status if it cannot be trusted.

    `theta_cov` says how far from θ̂ to look for jumps in the equations; with None, θ stays put.
    """
    root = _differentiable(search, equations, start)
    status, (fixed, value) = root.status, lax.stop_gradient((equations, root.value))
    if equations.function.piecewise:
        cov = from_basis(root.point.linear.basis.matrix, root.point.cov)
        has_jumps = jumps(fixed, value, *lax.stop_gradient((cov, theta_cov)))
        status = fail_if(status, has_jumps, Status.NOT_SMOOTH)
    status = first_match(
        (jnp.round(equations.rows.count) <= start.size, Status.TOO_FEW_ROWS),
        (~equations.finite(), Status.NON_FINITE),
        (fixed.misindexes(value), Status.BAD_INDEX),
        default=status,
    )
    return root._replace(status=status)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(search: Search, equations: Equations, start: Array) -> Root:
    return search(equations, start)


@_differentiable.defjvp
@own_settings()  # JAX calls this only when it differentiates
def _root_jvp(
    search: Search, primals: tuple[Equations, Array], tangents: tuple[Equations, Array]
) -> tuple[Root, Root]:
    """The implicit function theorem for the root, and the chain rule for what is measured there."""
    equations, change = primals[0], tangents[0]
    root = _differentiable(search, *primals)
    point = root.point
    _, residual_change = jax.jvp(lambda e: e.residual(root.value), (equations,), (change,))

    def measure(equations: Equations, x: Array) -> Root:
        linear = linearise(equations, x, point.linear.basis)
        cov = equations.meat(x, linear.bread) / equations.rows.count
        return root._replace(value=x, point=point._replace(x=x, linear=linear, cov=cov))

    root_change = -point.linear.solve(residual_change)
    return root, jax.jvp(measure, (equations, root.value), (change, root_change))[1]
