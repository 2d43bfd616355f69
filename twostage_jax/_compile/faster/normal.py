"""The normal distribution function and its relatives, from one ratio of polynomials."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from twostage_jax._compile.faster import logarithms
from twostage_jax._compile.faster.error_function import scaled_tail
from twostage_jax._compile.faster.kernels import where

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_FAR = 1e20  # beyond this the ratio would overflow, and it is 1 / x to rounding


def ndtr(x: Array) -> Array:
    above, below = _ratio(x)
    tail = _bell(x) * above / below
    return where(x > 0, 1 - tail, tail)


def log_ndtr(x: Array) -> Array:
    above, below = _ratio(x)
    ratio = above / below
    return where(x > 0, logarithms.log1p(-_bell(x) * ratio), logarithms.log(ratio) - 0.5 * x * x)


def mills(x: Array) -> Array:
    """φ(x) / Φ(x)."""
    (above, below), bell = _ratio(x), _bell(x)
    inverse = where(x > 0, bell * below, below) / where(x > 0, below - bell * above, above)
    return where(x < -_FAR, -x, inverse * (1 / _ROOT_TWO_PI))


def softplus(x: Array) -> Array:
    return jnp.maximum(x, 0.0) + logarithms.log1p(lax.exp(-lax.abs(x)))


def _bell(x: Array) -> Array:
    return lax.exp(-0.5 * (x * x))


def _ratio(x: Array) -> tuple[Array, Array]:
    """The numerator and denominator of Φ(−|x|) exp(x² / 2)."""
    above, below = scaled_tail(lax.min(lax.abs(x), _FAR) * math.sqrt(0.5))
    return 0.5 * above, below


SMOOTH: dict[str, Callable[[Array], Array]] = {
    function.__name__: function for function in (ndtr, log_ndtr, mills, softplus)
}
"""The faster form of each function of `smooth_p`."""
