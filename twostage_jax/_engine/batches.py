"""How many data sets to fit at once."""

import os

import jax


def available_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def batch_size() -> int:
    """The most replicates in one call of a program."""
    return 256 if jax.default_backend() == "cpu" else 4096


def chunk_size(numbers: int) -> int:
    """How many replicates to vmap, if each works on about `numbers` float64 values.

    A CPU is fastest when the chunk stays in its cache; an accelerator when it has the most to do.
    """
    if jax.default_backend() == "cpu":
        return power_of_two(2**19 // numbers, 32)
    memory = (jax.devices()[0].memory_stats() or {}).get("bytes_limit", 2**32)
    return power_of_two(memory // (64 * numbers), batch_size())


def power_of_two(target: int, most: int) -> int:
    """The largest power of two up to `target` and `most`, and at least 1."""
    return 1 << (max(min(target, most), 1).bit_length() - 1)
