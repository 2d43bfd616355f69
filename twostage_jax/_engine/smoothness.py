"""Find jumps in the equations. Autodiff sees none, so the variance would be wrong."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from twostage_jax._engine.equations import Equations

_BISECTIONS = 30


class _Sample(NamedTuple):
    position: Array
    value: Array
    slope: Array


def jumps(equations: Equations, x: Array, cov: Array, theta_cov: Array) -> Array:
    """Whether the equations are discontinuous on a line two standard errors either side of x, θ.

    Over an interval, the change that the derivative fails to explain shrinks with the interval
    for smooth and for kinked functions (Huber's), but not across a jump. So bisect, always keeping
    the half with more of it.
    """
    n = equations.rows.count
    along = (_typical_error(cov), _typical_error(theta_cov))
    residual, scale = equations.residual_and_scale(x)

    def on_line(t: Array) -> Array:
        return equations.given(equations.theta + t * along[1]).residual(x + t * along[0])

    def sample(t: Array) -> _Sample:
        return _Sample(t, *jax.jvp(on_line, (t,), (jnp.ones_like(t),)))

    ends = lax.map(sample, jnp.array([-2.0, 2.0]))
    left, right = (_Sample(*(part[i] for part in ends)) for i in (0, 1))
    # An equation whose scores are the same in every row, or are rounding error, has no scale.
    varies = scale > 10 * jnp.abs(residual) + 1e-4 * jnp.abs(left.slope)

    def unexplained(a: _Sample, b: _Sample) -> Array:
        gap = b.value - a.value - (b.position - a.position) * (a.slope + b.slope) / 2
        relative = jnp.where(varies, jnp.abs(gap) / scale, 0.0)
        return jnp.nan_to_num(relative, nan=0.0, posinf=0.0).max()

    def bisect(state: tuple[_Sample, _Sample, Array]) -> tuple[_Sample, _Sample, Array]:
        a, b, count = state
        middle = sample((a.position + b.position) / 2)
        go_left = unexplained(a, middle) >= unexplained(middle, b)
        return *lax.cond(go_left, lambda: (a, middle), lambda: (middle, b)), count + 1

    least = 1e-2 / n + 1e-8  # one row's jump is about scale / n
    left, right, _ = lax.while_loop(
        lambda s: (unexplained(s[0], s[1]) > least) & (s[2] < _BISECTIONS),
        bisect,
        (left, right, jnp.array(0)),
    )
    size = unexplained(left, right)
    return (size > least) & (size < 1e3)  # anything larger is a pole, as of 1/σ at zero


def _typical_error(cov: Array) -> Array:
    """A fixed vector of Mahalanobis length one that moves every parameter."""
    se = jnp.sqrt(jnp.abs(jnp.diag(cov)))
    weights = jnp.where(se > 0, jnp.linspace(1, 2, se.size) / se, 0.0)
    return jnp.nan_to_num(cov @ weights / jnp.sqrt(weights @ cov @ weights))
