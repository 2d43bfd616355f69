"""The random key of each replicate, as two 32-bit words."""

import functools
import hashlib
from typing import Any

import jax
import numpy as np
from jax import Array

from twostage_jax._compile.faster.threefry import PARITY, ROTATIONS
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
    numbers = range(start // _BLOCK, -(-stop // _BLOCK))
    blocks = [_block_of_keys(seed, stream, number) for number in numbers]
    return np.concatenate(blocks)[start % _BLOCK :][: stop - start]


@functools.lru_cache(maxsize=256)
def _block_of_keys(seed: int, stream: int, number: int) -> np.ndarray:
    """`fold_in(fold_in(key(seed), stream), replicate)`, in NumPy so that nothing compiles."""
    key = np.array(divmod(int(np.int64(seed)), 2**32), np.uint32)
    replicates = np.arange(number * _BLOCK, (number + 1) * _BLOCK)
    return _fold_in(_fold_in(key, np.array([stream]))[0], replicates)


def _fold_in(key: np.ndarray, data: np.ndarray) -> np.ndarray:
    """A key for each number in `data`, by Threefry-2x32 with 20 rounds."""
    schedule = np.array([*key, key[0] ^ key[1] ^ PARITY])[:, None]
    high, low = schedule[0], data.astype(np.uint32) + schedule[1]
    for done in range(1, 21):
        places = ROTATIONS[(done - 1) % 8]
        high = high + low
        low = (low << places | low >> 32 - places) ^ high
        if done % 4 == 0:
            high += schedule[done // 4 % 3]
            low += schedule[(done // 4 + 1) % 3] + done // 4
    return np.stack([high, low], axis=1)
