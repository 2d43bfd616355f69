"""Student's t and the beta: ratios of gammas, computed so that a tiny gamma cannot underflow."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from twostage_jax._compile.settings import own_settings
from twostage_jax.random._elementary import cos, log
from twostage_jax.random._rejection import by_rejection
from twostage_jax.random._samplers import propose_gamma, uniform
from twostage_jax.random._shapes import Shape, with_shape


@own_settings()
def t(key: Array, df: Any, shape: Shape | None = None) -> Array:
    """Student's t with `df` degrees of freedom; normal if `df` is infinite, NaN unless positive.

    `shape` is by default that of `df`. Below about 0.03 degrees of freedom, a draw may be too large
    for float64, and is then infinite.

    Examples:
        >>> import jax, twostage_jax as ts
        >>> print(f"{ts.random.t(jax.random.key(0), 12, 100_000).var():.1f}")
        1.2
    """
    return _t(key, *with_shape(shape, df))


@own_settings()
def beta(key: Array, a: Any, b: Any, shape: Shape | None = None) -> Array:
    """Beta with mean a / (a + b). NaN unless `a` and `b` are positive and finite.

    `shape` is by default that of `a` and `b` together. If either is small, draws may round to
    exactly 0 or 1.

    Examples:
        >>> import jax, twostage_jax as ts
        >>> print(ts.random.beta(jax.random.key(0), 2, 8, 10_000).mean().round(1))
        0.2
    """
    return _beta(key, *with_shape(shape, a, b))


@partial(jax.jit, static_argnums=2)
def _t(key: Array, df: Array, shape: tuple[int, ...]) -> Array:
    """The polar method of Bailey (1994), Math. Comp. 62, 779: radius² = df (u^(−2/df) − 1)."""
    u, turn = uniform(key, (2, *shape))
    exponential = -log(u)
    x = exponential / jnp.where(df > 0, df, jnp.nan)
    growth = jnp.exp(x)
    # radius² = 2 df eˣ sinh(x), by the series of sinh where a subtraction would cancel.
    square = x * x
    near = 2 * exponential * (1 + square * (1 / 6 + square * (1 / 120 + square * (1 / 5040))))
    is_near = x < 0.05
    root = jnp.sqrt(jnp.where(is_near, near * growth, df * (1 - jnp.exp(-2 * x))))
    return root * cos(2 * math.pi * turn) * jnp.where(is_near, 1.0, growth)


@partial(jax.jit, static_argnums=3)
def _beta(key: Array, a: Array, b: Array, shape: tuple[int, ...]) -> Array:
    both = jnp.stack([jnp.broadcast_to(a, shape), jnp.broadcast_to(b, shape)])
    first, second = by_rejection(key, _propose, 2, [both], (both > 0) & (both < jnp.inf))
    power_a, power_b = jnp.minimum(a, 1), jnp.minimum(b, 1)
    least = jnp.minimum(power_a, power_b)  # divided out last, or both terms might overflow
    difference = (second * (least / power_b) - first * (least / power_a)) / least
    odds = _centre(b) / _centre(a) * jnp.exp(difference)
    smaller = jnp.minimum(odds, 1) / (1 + odds)
    return jnp.where(odds < 1, 1 - smaller, smaller)


def _propose(uniforms: Sequence[Array], a: Array) -> tuple[Array, Array]:
    """min(a, 1) log(gamma / centre), which is finite for any `a`, and whether to accept it."""
    cube, accepted = propose_gamma(uniforms, _centre(a))
    return jnp.where(a < 1, a * log(cube) + log(uniforms[3]), log(cube)), accepted


def _centre(a: Array) -> Array:
    return jnp.where(a < 1, a + 1, a) - 1 / 3
