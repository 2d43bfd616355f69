"""The pieces from which substitutes are built, so that XLA makes one vectorised loop of each.

XLA's simplifier treats floats as real numbers where constants meet: it turns `(x + 1) - 1` into
`x`. LLVM may fuse any product with a sum. The substitutes are written to be right either way.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array, lax

TINY = float(np.finfo(float).tiny)
"""The smallest normal float. XLA's CPU code reads any smaller one as zero."""


def once(x: Array) -> Array:
    """`x`, which is float64 or uint64, marked so that XLA computes it once.

    XLA repeats a chain of cheap operations in each kernel that uses it, however long the chain,
    but never repeats a division. This divides by a 1 that XLA cannot see through and LLVM can,
    so that no division is run.
    """
    one = np.uint64(1)
    bits = lax.bitcast_convert_type(x, np.uint64)
    zero = lax.shift_right_logical(lax.bitwise_and(bits, one), one)
    unit = lax.bitwise_or(zero, np.ones((), x.dtype).view(np.uint64))
    return lax.div(x, lax.bitcast_convert_type(unit, x.dtype))


def where(condition: Array, yes: Any, no: Any) -> Array:
    """`jnp.where` for arrays of the condition's shape and scalars, at less cost in tracing."""
    shape = condition.shape
    return lax.select(condition, *(x if np.ndim(x) else lax.broadcast(x, shape) for x in (yes, no)))


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """The polynomial with these coefficients, the constant first."""
    if len(coefficients) < 8:
        return _horner(x, coefficients)
    # Two chains of half the length, since a CPU waits on each step of a chain.
    square = lax.mul(x, x)
    even, odd = (_horner(square, coefficients[start::2]) for start in (0, 1))
    return lax.add(even, lax.mul(x, odd))


def _horner(x: Array, coefficients: Sequence[float]) -> Array:
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = lax.add(lax.mul(total, x), coefficient)
    return total


def to_bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.int64)


def from_bits(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, np.float64)


def leading(x: Array, digits: int) -> Array:
    """`x` cut to this many binary digits, so that products of such numbers can be exact."""
    return from_bits(lax.bitwise_and(to_bits(x), np.int64(-1 << 53 - digits)))


def signed_like(x: Array, size: Array) -> Array:
    """`size`, negated where the sign bit of `x` is set."""
    sign = lax.bitwise_and(to_bits(x), np.int64(-1 << 63))
    return from_bits(lax.bitwise_xor(to_bits(size), sign))


def anywhere(mask: Array) -> Array:
    return lax.reduce_or(mask, range(mask.ndim))


def patched(result: Array, original: Callable[..., Array], *args: Array) -> Array:
    """`result`, with each NaN replaced by `original(*args)`, which runs only if there is one."""

    def patch(result: Array, *args: Array) -> Array:
        return lax.select(lax.ne(result, result), original(*args), result)

    return lax.cond(anywhere(lax.ne(result, result)), patch, lambda x, *_: x, result, *args)


def spread(x: Array, shape: Sequence[int]) -> Array:
    """`x` broadcast to `shape`, of which it has the leading axes."""
    return lax.broadcast_in_dim(x, shape, range(np.ndim(x)))
