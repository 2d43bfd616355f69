"""Levenberg and Marquardt's search, which brings a poor start near a root for Newton to finish.

Its steps are (M + λ diag M)⁻¹g, for a damping λ that rises after a bad step and falls after a good
one. It has two forms, and neither decides whether a point is a root.

- Least squares, for any equations f with Jacobian J: M = JᵀJ and g = −Jᵀf.
- Descent, for equations that are the gradient of an objective, as a likelihood's scores are: M is
  the Hessian and g the gradient. It is not drawn to saddle points, or to tails where f is small.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from twostage_jax._equations.equations import Equations
from twostage_jax._solve.damping import keeps

MAX_TRIALS = 300


class _Search(NamedTuple):
    x: Array
    residual: Array
    jacobian: Array
    sign: Array
    size: Array
    damping: Array
    step: Array
    trials: Array


def marquardt(
    equations: Equations, start: Array, signs: Array, direction: Array, trials: Array
) -> Array:
    """The best point after at most `trials` steps that keep `signs`.

    `direction` is 0 for least squares. Descent takes 1 for the way that the objective seems to
    curve at the start, or −1 for the other way.
    """

    def attempt(last: _Search) -> _Search:
        x, first = last.x + last.step, last.trials == 0
        (residual, scale), jacobian = equations.residual_and_scale(x), equations.jacobian(x, None)
        # The objective is not known, so its change along the step is taken by the trapezoid rule.
        falls = last.sign * (last.residual + residual) @ last.step < 0
        better = jnp.where(
            direction != 0, falls, residual @ residual < last.residual @ last.residual
        )
        accepted = first | (better & jnp.isfinite(jacobian).all() & keeps(signs, x))
        x, residual, jacobian = (
            jnp.where(accepted, new, old)
            for new, old in zip((x, residual, jacobian), last, strict=False)
        )
        damping = jnp.where(accepted, jnp.maximum(last.damping / 5, 1e-14), last.damping * 4)
        sign = jnp.where(first, direction * _orientation(jacobian), last.sign)
        step, size = _step(residual, jacobian, last.size, damping, sign)
        near = accepted & jnp.all(jnp.abs(residual) <= 1e-8 * scale)
        stuck = (damping > 1e30) | ~(size > 0).any()  # a zero Jacobian gives no scale for a step
        count = jnp.where(near | stuck, trials, last.trials + 1)
        return _Search(x, residual, jacobian, sign, size, damping, step, count)

    zeros, five = jnp.zeros_like(start), jnp.array(5.0)  # so that the first damping is 1
    initial = _Search(start, zeros, jnp.diag(zeros), five, zeros, five, zeros, jnp.array(0))
    return lax.while_loop(lambda search: search.trials < trials, attempt, initial).x


def _step(
    residual: Array, jacobian: Array, size: Array, damping: Array, sign: Array
) -> tuple[Array, Array]:
    """The step, which is NaN if the damping is too weak, and the diagonal that scales it."""
    descends = sign != 0
    matrix = jnp.where(descends, sign * (jacobian + jacobian.T) / 2, jacobian.T @ jacobian)
    gradient = jnp.where(descends, sign * residual, residual @ jacobian)
    # Least squares keeps the largest diagonal so far (Moré 1978), or it would run into flat tails.
    size = jnp.maximum(jnp.abs(jnp.diag(matrix)), jnp.where(descends, 0.0, size))
    factor = jnp.linalg.cholesky(matrix + damping * jnp.diag(jnp.where(size > 0, size, 1.0)))
    return -cho_solve((factor, True), gradient), size


def _orientation(jacobian: Array) -> Array:
    """1 if the equations look like the gradient of a loss, and −1 if like a likelihood's scores."""
    return jnp.where(jnp.sign(jnp.diag(jacobian)).sum() > 0, 1.0, -1.0)
