"""The random key of each replicate, as two 32-bit words."""

from typing import Any

import jax
import numpy as np
from jax import Array

# Each sample has its own stream of keys: (second stage or the only sample, first stage).
REPLICATE_STREAMS = (0, 1)
TRUTH_STREAMS = (2, 3)

TRAINING = 2**32 - 1
"""Folded into the first sample's key to give a learner its own."""

# Threefry whatever JAX's default: it has 64 bits of key, and `jax.random.poisson` needs it.
_GENERATOR = "threefry2x32"
_BLOCK = 1024


def as_keys(words: Any) -> Array:
    return jax.random.wrap_key_data(words, impl=_GENERATOR)


def replicate_keys(seed: int, stream: int, start: int, stop: int) -> np.ndarray:
    blocks = [_block_of_keys(seed, stream, first) for first in range(start, stop, _BLOCK)]
    return np.concatenate(blocks)[: stop - start]


@jax.jit
def _block_of_keys(seed: Array, stream: Array, start: Array) -> Array:
    key = jax.random.fold_in(jax.random.key(seed, impl=_GENERATOR), stream)
    keys = jax.vmap(lambda index: jax.random.fold_in(key, start + index))(np.arange(_BLOCK))
    return jax.random.key_data(keys)
