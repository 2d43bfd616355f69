"""What to try when Newton fails from the user's start."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from twostage_jax._engine.convergence import Point
from twostage_jax._engine.damping import keeps, signs_to_keep
from twostage_jax._engine.equations import Equations
from twostage_jax._engine.newton import affine_newton, damped_newton
from twostage_jax._engine.quick import quick_newton
from twostage_jax._engine.status import Status, fail_if

LBFGS_ITERATIONS = 500

# Of several failed attempts, the one latest in this list is reported: it says most.
_BY_INFORMATION = (
    Status.NON_FINITE,
    Status.SINGULAR,
    Status.NOT_CONVERGED,
    Status.DIVERGED,
    Status.NOT_MINIMUM,
    Status.SUCCESS,
)


class _Attempt(NamedTuple):
    start: Array
    descends: Array | bool
    signs: Array


def find_root(equations: Equations, start: Array) -> tuple[Point, Array]:
    """Newton from `start`; failing that, each of the other `_attempts` until one succeeds."""
    if equations.quick:
        return _only_minima(equations, *quick_newton(equations, start))
    if equations.function.affine:
        return _only_minima(equations, *affine_newton(equations, start))
    signs = signs_to_keep(equations, start)
    attempts = _attempts(start, signs, equations.function.has_loss)
    count = len(attempts) - jnp.where(signs.any(), 0, 1)
    stacked = jax.tree.map(lambda *parts: jnp.array(parts), *attempts)

    def retry(state: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        best, index = state[:2], state[2]
        x, descends, signs = (part[index] for part in stacked)
        if equations.function.has_loss:
            x = _descend(equations, x, signs, jnp.where(descends, LBFGS_ITERATIONS, 0))
        found = _only_minima(equations, *damped_newton(equations, x, signs))
        better = (index == 0) | (_information(*found) > _information(*best))
        return *lax.cond(better, lambda: found, lambda: best), index + 1

    point, status, _ = lax.while_loop(
        lambda s: (s[1] != Status.SUCCESS.value) & (s[2] < count),
        retry,
        (Point.unvisited(start), jnp.int32(Status.NOT_CONVERGED), jnp.array(0)),
    )
    return point, status


def _attempts(start: Array, signs: Array, has_loss: bool) -> list[_Attempt]:
    """Where to start, whether L-BFGS runs before Newton, and which signs to keep.

    A nudge leaves a point where the Jacobian happens to be singular, as for a ratio started at
    zero. Zero leaves the flat tails of a link function. The last attempt is for a root on the far
    side of a pole, and is needed only if there are signs to keep.
    """
    nudged = start + 1e-3 * jnp.linspace(1, 2, start.size) * jnp.where(start == 0, 1.0, start)
    return [
        _Attempt(start, False, signs),
        *([_Attempt(start, True, signs)] if has_loss else []),
        _Attempt(nudged, has_loss, signs),
        _Attempt(jnp.where(signs == 0, 0.0, start), False, signs),
        _Attempt(start, False, jnp.zeros_like(signs)),
    ]


def _only_minima(equations: Equations, point: Point, status: Array) -> tuple[Point, Array]:
    if equations.function.has_loss:
        # With T the basis, (JT)⁻¹T⁻ᵀ is positive definite exactly when the Hessian J is.
        factor = jnp.linalg.cholesky(point.linear.bread @ point.linear.basis.inverse.T)
        status = fail_if(status, ~jnp.isfinite(factor).all(), Status.NOT_MINIMUM)
    return point, status


def _information(point: Point, status: Array) -> Array:
    rank = jnp.argmax(jnp.array(_BY_INFORMATION) == status)
    return rank + jnp.mean(point.linear.jacobian != 0) / 2


def _descend(equations: Equations, start: Array, signs: Array, iterations: Array) -> Array:
    """Run L-BFGS on the mean loss until it stops falling."""
    import optax  # slow to import, and only stages made by `from_loss` need it

    def loss(x: Array) -> Array:
        return jnp.where(keeps(signs, x), equations.loss(x), jnp.inf)

    optimiser = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(loss)

    def update(carry: tuple[Array, Any, Array, Array]) -> tuple[Array, Any, Array, Array]:
        x, state, _, iteration = carry
        value, grad = value_and_grad(x, state=state)
        step, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        fell = optax.tree.get(state, "value") < value
        return jnp.where(fell, x + step, x), state, fell, iteration + 1

    initial = (start, optimiser.init(start), jnp.array(True), jnp.array(0))
    return lax.while_loop(lambda c: c[2] & (c[3] < iterations), update, initial)[0]
