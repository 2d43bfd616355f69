"""What to try when Newton fails from the user's start."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from twostage_jax._engine.equations import Equations
from twostage_jax._engine.newton import Point, newton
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


def find_root(equations: Equations, start: Array) -> tuple[Point, Array]:
    """Newton from `start`; failing that, from each of `_starts` until one succeeds."""
    if equations.function.affine:
        return _attempt(equations, start)
    starts, descends = _starts(start, equations.function.has_loss)

    def retry(state: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        best, index = state[:2], state[2]
        x = starts[index]
        if equations.function.has_loss:
            x = _descend(equations, x, jnp.where(descends[index], LBFGS_ITERATIONS, 0))
        attempt = _attempt(equations, x)
        better = (index == 0) | (_information(*attempt) > _information(*best))
        return *lax.cond(better, lambda: attempt, lambda: best), index + 1

    point, status, _ = lax.while_loop(
        lambda s: (s[1] != Status.SUCCESS.value) & (s[2] < len(starts)),
        retry,
        (Point.unvisited(start), jnp.int32(Status.NOT_CONVERGED), jnp.array(0)),
    )
    return point, status


def _starts(start: Array, has_loss: bool) -> tuple[Array, Array]:
    """The starting points, and whether L-BFGS runs from each before Newton does.

    A nudge leaves a point where the Jacobian happens to be singular, as for a ratio started at
    zero. Zero leaves the flat tails of a link function.
    """
    nudged = start + 1e-3 * jnp.linspace(1, 2, start.size) * jnp.where(start == 0, 1.0, start)
    zero = jnp.zeros_like(start)
    if has_loss:
        attempts = [(start, False), (start, True), (nudged, True), (zero, False)]
    else:
        attempts = [(start, False), (nudged, False), (zero, False)]
    return jnp.stack([x for x, _ in attempts]), jnp.array([descend for _, descend in attempts])


def _attempt(equations: Equations, start: Array) -> tuple[Point, Array]:
    point, status = newton(equations, start)
    if equations.function.has_loss:
        # With T the basis, (JT)⁻¹T⁻ᵀ is positive definite exactly when the Hessian J is.
        factor = jnp.linalg.cholesky(point.linear.bread @ point.linear.basis.inverse.T)
        status = fail_if(status, ~jnp.isfinite(factor).all(), Status.NOT_MINIMUM)
    return point, status


def _information(point: Point, status: Array) -> Array:
    rank = jnp.argmax(jnp.array(_BY_INFORMATION) == status)
    return rank + jnp.mean(point.linear.jacobian != 0) / 2


def _descend(equations: Equations, start: Array, iterations: Array) -> Array:
    """Run L-BFGS on the mean loss until it stops falling."""
    import optax  # slow to import, and only stages made by `from_loss` need it

    optimiser = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(equations.loss)

    def update(carry: tuple[Array, Any, Array, Array]) -> tuple[Array, Any, Array, Array]:
        x, state, _, iteration = carry
        value, grad = value_and_grad(x, state=state)
        step, state = optimiser.update(
            grad, state, x, value=value, grad=grad, value_fn=equations.loss
        )
        fell = optax.tree.get(state, "value") < value
        return jnp.where(fell, x + step, x), state, fell, iteration + 1

    initial = (start, optimiser.init(start), jnp.array(True), jnp.array(0))
    return lax.while_loop(lambda c: c[2] & (c[3] < iterations), update, initial)[0]
