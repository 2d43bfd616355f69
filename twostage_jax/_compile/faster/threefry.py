"""JAX's partitionable threefry generator, with its rounds unrolled.

A key is held here as one uint64. Splitting, folding in and drawing bits are then one operation:
the i-th new key, or the i-th 64 bits, is the hash of i under the key.
"""

import math
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray

from twostage_jax._compile.faster.kernels import spread, stored

# Threefry-2x32 with 20 rounds: Salmon, Moraes, Dror and Shaw (2011), SC '11.
ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
PARITY = np.uint32(0x1BD11BDA)
_HALF = np.uint64(32)


def random_bits(result: ShapedArray, keys: Array) -> Array:
    bits = stream(packed(keys), result.shape)
    bits = _narrowed(bits, np.promote_types(result.dtype, np.uint32))
    return lax.convert_element_type(stored(bits), result.dtype)


def random_split(result: ShapedArray, keys: Array) -> Array:
    return _unpacked(stored(stream(packed(keys), result.shape)))


def random_fold_in(result: ShapedArray, keys: Array, data: Array) -> Array:
    counters = spread(lax.convert_element_type(data, np.uint32), result.shape)
    return _unpacked(stored(hashed(spread(packed(keys), result.shape), counters)))


def packed(keys: Array) -> Array:
    """JAX's keys as uint64."""
    words = jax.random.key_data(keys)
    return _joined(*(lax.index_in_dim(words, i, keys.ndim, keepdims=False) for i in (0, 1)))


def stream(keys: Array, shape: tuple[int, ...]) -> Array:
    """The hashes of 0, 1, 2 and so on under each key. `shape` starts with that of the keys."""
    flat = (*keys.shape, math.prod(shape[keys.ndim :]))
    counters = lax.broadcasted_iota(np.uint32, flat, keys.ndim)
    return lax.reshape(hashed(spread(keys, flat), counters), shape)


def hashed(keys: Array, counters: Array | int) -> Array:
    """The hash of each counter, a uint32, under its key."""
    if isinstance(counters, int):
        counters = lax.full(keys.shape, counters, np.uint32)
    return _hashed(keys, counters)


def uniform(bits: Array, dtype: Any) -> Array:
    """The number in [0, 1) that `jax.random.uniform` makes of a hash."""
    info = np.finfo(dtype)
    unsigned = np.dtype(f"uint{info.bits}").type
    digits = lax.shift_right_logical(_narrowed(bits, unsigned), unsigned(info.bits - info.nmant))
    one = np.ones((), dtype)
    return lax.sub(lax.bitcast_convert_type(lax.bitwise_or(digits, one.view(unsigned)), dtype), one)


@jax.jit
def _hashed(keys: Array, counters: Array) -> Array:
    first, second = _halves(keys)
    schedule = (first, second, lax.bitwise_xor(lax.bitwise_xor(first, second), PARITY))
    high, low = first, lax.add(counters, second)
    for done in range(1, 21):
        places = ROTATIONS[(done - 1) % 8]
        high = lax.add(high, low)
        left = lax.shift_left(low, np.uint32(places))
        right = lax.shift_right_logical(low, np.uint32(32 - places))
        low = lax.bitwise_xor(lax.bitwise_or(left, right), high)
        if done % 4 == 0:
            high = lax.add(high, schedule[done // 4 % 3])
            low = lax.add(low, lax.add(schedule[(done // 4 + 1) % 3], np.uint32(done // 4)))
    return _joined(high, low)


def _halves(x: Array) -> tuple[Array, Array]:
    high = lax.shift_right_logical(x, _HALF)
    return lax.convert_element_type(high, np.uint32), lax.convert_element_type(x, np.uint32)


def _joined(*halves: Array) -> Array:
    high, low = (lax.convert_element_type(half, np.uint64) for half in halves)
    return lax.bitwise_or(lax.shift_left(high, _HALF), low)


def _narrowed(bits: Array, dtype: Any) -> Array:
    if dtype == np.uint64:
        return bits
    return lax.convert_element_type(lax.bitwise_xor(*_halves(bits)), dtype)


def _unpacked(keys: Array) -> Array:
    shape = (*keys.shape, 2)
    places = lax.sub(_HALF, lax.mul(_HALF, lax.broadcasted_iota(np.uint64, shape, keys.ndim)))
    words = lax.shift_right_logical(spread(keys, shape), places)
    return jax.random.wrap_key_data(lax.convert_element_type(words, np.uint32), impl="threefry2x32")
