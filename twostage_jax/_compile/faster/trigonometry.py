"""Sine and cosine of float64 arrays."""

import math

import numpy as np
from jax import Array, lax

from twostage_jax._compile.faster.kernels import patched, polynomial, where

_LARGEST_ANGLE = 1e6

# π in four parts. The first three have 32 digits, so their products with a count are exact.
_PI = tuple(
    map(
        float.fromhex,
        ("0x1.921fb544p+1", "0x1.0b4611a6p-33", "0x1.3198a2ep-68", "0x1.b839a252049c1p-103"),
    )
)
_SINE_FROM_THIRD = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 11)]


def sin(x: Array) -> Array:
    return patched(where(lax.lt(lax.abs(x), 1e-9), x, _shifted_sine(x, 0.0)), lax.sin, x)


def cos(x: Array) -> Array:
    return patched(where(lax.lt(lax.abs(x), 1e-9), 1.0, _shifted_sine(x, 0.5)), lax.cos, x)


def _shifted_sine(x: Array, shift: float) -> Array:
    """sin(x + π shift), from the distance to its nearest zero. NaN beyond the largest angle."""
    count = lax.floor(lax.add(lax.mul(x, 1 / math.pi), shift + 0.5))
    zero, distance = lax.sub(count, shift), x
    for part in _PI:
        distance = lax.sub(distance, lax.mul(zero, part))
    square = lax.mul(distance, distance)
    rest = lax.mul(lax.mul(distance, square), polynomial(square, _SINE_FROM_THIRD))
    sine = lax.clamp(-1.0, lax.add(distance, rest), 1.0)
    half = lax.mul(count, 0.5)
    signed = where(lax.eq(half, lax.floor(half)), sine, lax.neg(sine))
    return where(lax.le(lax.abs(x), _LARGEST_ANGLE), signed, np.nan)
