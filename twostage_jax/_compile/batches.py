"""How many data sets to fit at once."""

import os
from collections.abc import Iterable

import jax
from jax.extend.core import Jaxpr

from twostage_jax._compile.analysis import nested_equations

CHUNK_ON_CPU = 8
_LAPACK = frozenset({"cholesky", "eig", "eigh", "geqrf", "lu", "qr", "svd", "triangular_solve"})


def available_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def device_memory() -> int | None:
    """The bytes that one accelerator offers, or None on a CPU."""
    if jax.default_backend() == "cpu":
        return None
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**32)


def most_matrices(size: int) -> int | None:
    """How many matrices one call of LAPACK may take, or None for any number.

    Before 0.11.2, jaxlib spreads more than about 200,000 operations over XLA's threads, and waits.
    When each of those threads is itself in such a call, they all wait for ever.
    """
    if jax.__version_info__ >= (0, 11, 2) or device_memory() is not None:
        return None
    return max(90_000 // size**3, 1)


def safe_threads(functions: Iterable[Jaxpr]) -> int:
    """How many threads may run these functions of one row at once.

    A matrix that one of them factorises is batched over all the rows, far past `most_matrices`.
    """
    names = {eqn.primitive.name for jaxpr in functions for eqn in nested_equations(jaxpr.eqns)}
    return available_cores() if most_matrices(1) is None or names.isdisjoint(_LAPACK) else 1


def safe_chunk(chunk: int, parameters: int) -> int:
    """`chunk`, or fewer replicates if their Jacobians would be too many for `most_matrices`."""
    return power_of_two(most_matrices(parameters) or chunk, chunk)


def chunk_size(numbers: int, most_on_cpu: int = CHUNK_ON_CPU) -> int:
    """How many replicates to vmap, if each works on about `numbers` float64 values.

    A CPU is fastest when the chunk stays in its cache; an accelerator when it has the most to do.
    """
    if (memory := device_memory()) is None:
        return power_of_two(2**17 // numbers, most_on_cpu)
    return power_of_two(memory // (64 * numbers), 4096)


def slot_count(chunk: int, width: int) -> int:
    """How many chunks one batch holds, if a replicate has `width` inputs or results."""
    return power_of_two(scaled_for_device(2**17) // (chunk * width), max(1024 // chunk, 16))


def capacity_for(rows: int, least: int) -> int:
    """The length of arrays that hold `rows`. Lengths are few, so that programs are too.

    On a CPU the spare rows are skipped, and cost only memory, so the steps between lengths shrink
    as that begins to matter. An accelerator visits every row, so its steps are small.
    """
    if device_memory() is None:
        for length in (least * factor for factor in (1, 8, 16, 32, 64)):
            if rows <= length:
                return length
    step = max(power_of_two(rows, rows) // 4, 64)
    return -(-rows // step) * step


def scaled_for_device(on_a_core: int) -> int:
    """An amount of work for one call, which should keep every device busy."""
    return on_a_core * jax.local_device_count() * (1 if device_memory() is None else 64)


def power_of_two(target: int, most: int) -> int:
    """The largest power of two up to `target` and `most`, and at least 1."""
    return 1 << (max(min(target, most), 1).bit_length() - 1)
