"""The random key of each replicate, as two 32-bit words."""

import hashlib
from typing import Any

import jax
import numpy as np
from jax import Array

from twostage_jax._layout import FIRST_SAMPLE, MAIN

TRAINING = 2**32 - 1
"""Folded into the first sample's key to give a learner its own."""

# Threefry whatever JAX's default: it has 64 bits of key, and `jax.random.poisson` needs it.
_GENERATOR = "threefry2x32"
_BLOCK = 1024


def as_keys(words: Any) -> Array:
    return jax.random.wrap_key_data(words, impl=_GENERATOR)


def any_keys(count: int) -> list[Array]:
    """Keys to trace a function with."""
    return [as_keys(np.zeros(2, np.uint32))] * count


def replicate_keys(seed: int, sample: str, large: bool, start: int, stop: int) -> np.ndarray:
    """Each sample has a stream of keys for its replicates, and another for `large` draws."""
    if sample in (MAIN, FIRST_SAMPLE):
        stream = (sample == FIRST_SAMPLE) + 2 * large
    else:
        hashed = int.from_bytes(hashlib.sha256(sample.encode()).digest()[:4], "big")
        stream = 2**31 + 2 * (hashed % 2**30) + large
    blocks = [_block_of_keys(seed, stream, first) for first in range(start, stop, _BLOCK)]
    return np.concatenate(blocks)[: stop - start]


@jax.jit
def _block_of_keys(seed: Array, stream: Array, start: Array) -> Array:
    key = jax.random.fold_in(jax.random.key(seed, impl=_GENERATOR), stream)
    keys = jax.vmap(lambda index: jax.random.fold_in(key, start + index))(np.arange(_BLOCK))
    return jax.random.key_data(keys)
