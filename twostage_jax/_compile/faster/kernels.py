"""The pieces from which substitutes are built, so that XLA makes one vectorised loop of each.

XLA's simplifier treats floats as real numbers where constants meet: it turns `(x + 1) - 1` into
`x`. LLVM may fuse any product with a sum. The substitutes are written to be right either way.

Before JAX 0.12, XLA gives a kernel of its own to a quotient that is used more than once, and each
kernel adds to the compile time. So the substitutes divide only where they use the result once.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

TINY = float(np.finfo(float).tiny)
"""The smallest normal float. XLA's CPU code reads any smaller one as zero."""


def stored(x: Array) -> Array:
    """`x`, computed by a kernel of its own. It has 32 or 64 bits, and is not a signed integer.

    Otherwise XLA repeats a chain of cheap operations, however long, in each kernel that uses it,
    and runs it one value at a time inside a concatenation or a sum.
    """
    if jax.__version_info__ >= (0, 12):
        return lax.optimization_barrier(x)
    # Earlier releases drop barriers before they fuse, but store a quotient that is used twice.
    # XLA cannot see that the divisor is 1. LLVM can, so no division is run.
    quotient = lax.div(x, with_hidden_zero(x, np.ones((), x.dtype)))
    return with_hidden_zero(lax.add(quotient, quotient), quotient)


def with_hidden_zero(source: Array, value: Any) -> Array:
    """`value`, in a form that XLA takes to depend on `source`."""
    unsigned = np.dtype(f"uint{8 * source.dtype.itemsize}").type
    lowest = lax.bitwise_and(lax.bitcast_convert_type(source, unsigned), unsigned(1))
    zero = lax.shift_right_logical(lowest, unsigned(1))
    bits = lax.bitwise_or(zero, lax.bitcast_convert_type(value, unsigned))
    return lax.bitcast_convert_type(bits, source.dtype)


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
