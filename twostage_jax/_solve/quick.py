"""Plain Newton steps, for the many problems that need none of the full solver's remedies.

It has no damping, change of basis or restart, so it compiles and runs much faster. A root must pass
the same tests. Its failures mean only that the full solver has to try.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from twostage_jax._compile.sums import dot
from twostage_jax._equations.equations import Equations
from twostage_jax._solve.convergence import TOLERANCE, Point, is_root, is_saturated, judge, ratio
from twostage_jax._solve.damping import free_to_move, keeps, signs_to_keep
from twostage_jax._solve.linearise import REBASE_ABOVE, Linearisation, invert
from twostage_jax._solve.status import Status, first_match

_MAX_ITERATIONS = 20
_NEAR = 1e-4
"""Within this many standard errors of its root, a parameter holds no other back.

The full solver lets go at 1, but the standard errors here are those of the start.
"""


def quick_newton(equations: Equations, start: Array) -> tuple[Point, Array]:
    n, affine = equations.rows.count, equations.function.affine
    residual, scale = equations.residual_and_scale(start)
    if affine:
        jacobian = equations.jacobian(start, None)
        bread = invert(jacobian, jacobian, start, scale)[0]
        x = start - dot(bread, residual)
    else:
        x, jacobian, bread = _while_contracting(equations, start, scale)

    residual, meat = equations.residual_and_meat(x)
    scale, cov = jnp.sqrt(jnp.diag(meat)), dot(dot(bread, meat), bread.T)
    linear = Linearisation.empty(x.size)._replace(residual=residual, jacobian=jacobian, bread=bread)
    point = judge(x, linear, residual, scale, cov / n, n)
    # A variance that is a small difference of large terms has lost digits in that product.
    sharp = jnp.all(dot(jnp.abs(bread), scale) ** 2 <= REBASE_ABOVE * jnp.diag(cov))
    accepted = is_root(point, Point.unvisited(x)) & sharp
    if not affine:
        accepted &= ~is_saturated(equations, point)
    return point, first_match((accepted, Status.SUCCESS), default=Status.NOT_CONVERGED)


class _Iterate(NamedTuple):
    x: Array
    jacobian: Array
    bread: Array
    step: Array
    moves: Array
    going: Array
    number: Array


def _while_contracting(
    equations: Equations, start: Array, scale: Array
) -> tuple[Array, Array, Array]:
    """Take whole steps while they pass the test that `damped_step` would put them to.

    Returns the last iterate, with its Jacobian and that matrix's inverse.
    """
    signs, noise = signs_to_keep(equations, start), scale / jnp.sqrt(equations.rows.count)

    def iterate(last: _Iterate) -> _Iterate:
        x = last.x + last.step
        residual, jacobian = equations.residual(x), equations.jacobian(x, None)
        bread = invert(jacobian, jacobian, x, scale)[0]
        step, se = -dot(bread, residual), jnp.sqrt(dot(bread**2, noise**2))  # roughly
        after = jnp.where(last.moves, dot(last.bread, residual), 0.0)
        size, taken, correction = jnp.linalg.norm(
            ratio(jnp.array([step, last.step, after]), se), axis=1
        )
        moves = free_to_move(bread, jacobian, se, jnp.abs(step) > _NEAR * se)
        step = jnp.where(moves, step, 0.0)
        contracts = (last.number == 0) | (correction <= 0.75 * taken)
        going = contracts & (size > TOLERANCE / 16) & keeps(signs, x + step)
        going &= last.number < _MAX_ITERATIONS
        return _Iterate(x, jacobian, bread, step, moves, going, last.number + 1)

    eye, zeros, yes = jnp.eye(start.size), jnp.zeros_like(start), jnp.ones(start.size, bool)
    initial = _Iterate(start, eye, eye, zeros, yes, jnp.array(True), jnp.array(0))
    return lax.while_loop(lambda last: last.going, iterate, initial)[:3]
