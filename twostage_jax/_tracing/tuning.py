"""Options of XLA's CPU compiler, for one program at a time. None of them lowers precision."""

import functools
import os
from typing import Any

import jax

Tuning = tuple[tuple[str, Any], ...]

SMALL_DATA: Tuning = (
    ("xla_backend_optimization_level", 0),
    ("xla_cpu_use_fusion_emitters", False),
)
"""For a program that runs in far less time than optimising it would take."""

MANY_SMALL_FITS: Tuning = (
    ("xla_cpu_prefer_vector_width", 512),
    ("xla_cpu_experimental_ynn_fusion_type", ""),  # its matrix kernels are slow for thin matrices
    # The fits already keep every core busy. What code motion lifts out of loops is mostly scalars,
    # each of which then compiles as a kernel of its own.
    ("xla_cpu_multi_thread_eigen", False),
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner,while-loop-invariant-code-motion"),
)


def compiler_options(tuning: Tuning) -> dict[str, Any] | None:
    """Those that this version of XLA knows, and that the user has not set."""
    if not tuning or jax.default_backend() != "cpu":
        return None
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in tuning if name not in flags and _known(name, value)}


@functools.cache
def _known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
