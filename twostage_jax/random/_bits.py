"""The bits of JAX's threefry generator, from one fused loop.

On a CPU, JAX's own rounds are a loop of several passes over memory, and are slow to compile.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Threefry-2x32 with 20 rounds: Salmon, Moraes, Dror and Shaw (2011), SC '11.
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def random_bits(key: Array, count: int) -> Array:
    """`jax.random.bits(key, (count,), jnp.uint64)`."""
    typed = jax.dtypes.issubdtype(getattr(key, "dtype", int), jax.dtypes.prng_key)
    if not typed or key.ndim or jax.random.key_impl(key) != "threefry2x32" or count >= 2**32:
        return jax.random.bits(key, (count,), jnp.uint64)
    words = jax.random.key_data(key)

    def hashed(start: Array, length: int) -> Array:
        return _threefry(words, jnp.asarray(start, jnp.uint32) + lax.iota(jnp.uint32, length))

    return in_halves(hashed, count, jnp.uint64)


def in_halves(half: Callable[[Array, int], Array], size: int, dtype: Any) -> Array:
    """A vector made from `half(start, length)`, twice.

    A loop's result goes to memory. Otherwise XLA would compute it again for each of its uses.
    """
    length = -(-size // 2)

    def fill(index: Array, vector: Array) -> Array:
        start = index * length
        return lax.dynamic_update_slice(
            vector, half(start, length), [start], allow_negative_indices=False
        )

    return lax.fori_loop(0, 2, fill, jnp.zeros(2 * length, dtype))[:size]


@jax.jit
def _threefry(words: Array, counters: Array) -> Array:
    first, second = words
    schedule = (first, second, first ^ second ^ _PARITY)
    high: Any = first
    low = counters + second
    for done in range(1, 21):
        places = _ROTATIONS[(done - 1) % 8]
        high += low
        low = (low << places | low >> 32 - places) ^ high
        if done % 4 == 0:
            high += schedule[done // 4 % 3]
            low += schedule[(done // 4 + 1) % 3] + np.uint32(done // 4)
    return high.astype(jnp.uint64) << 32 | low.astype(jnp.uint64)
