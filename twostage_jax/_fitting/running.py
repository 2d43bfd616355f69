"""Run the engine on one data set, with the least compiling and copying that will do."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from twostage_jax._compile.compiled import call_compiled
from twostage_jax._compile.tuning import SMALL_DATA, Tuning
from twostage_jax._core.stage import StageInput
from twostage_jax._memory import check_memory

_SMALL = 2**18  # rows times parameters
_MATRICES = 30  # about how many p × p matrices a stage holds
_ALIGNMENT = 64


def own_copies(stages: Sequence[StageInput]) -> Sequence[StageInput]:
    """Copies that a later change to the user's arrays cannot reach. Stages share theirs."""
    arrays = {id(leaf): leaf for leaf in jax.tree.leaves(stages)}
    rows, size = max(s.size for s in stages), max(s.start.size for s in stages)
    check_memory(
        8 * (2 * sum(map(np.size, arrays.values())) + _MATRICES * size**2),
        f"A fit of {size:,} parameters to {rows:,} rows",
        "Use fewer parameters, or collapse identical rows with Sample(frequencies=).",
    )
    jax.device_put(0)  # JAX holds the last fit's copies until it is next called
    copies = {key: _own(array) for key, array in arrays.items()}
    return jax.tree.map(lambda leaf: copies[id(leaf)], stages)


def run_engine(program: Callable[[Any], Any], given: Any) -> Any:
    """`program`'s last result is a status. The full solver compiles only if the quick one fails."""

    def is_stage(node: Any) -> bool:
        return isinstance(node, StageInput)

    tuning = _tuning(*jax.tree.leaves(given, is_leaf=is_stage))
    quick = jax.tree.map(lambda stage: replace(stage, quick=True), given, is_leaf=is_stage)
    results = jax.device_get(call_compiled(program, quick, tuning=tuning))
    if results[-1] == 0:
        return results
    return jax.device_get(call_compiled(program, given, tuning=tuning))


def run_check(program: Callable[..., Any], given: StageInput, *args: Any) -> Any:
    """Run a further pass over one stage's rows, and return its results as NumPy arrays."""
    return jax.device_get(call_compiled(program, given, *args, tuning=_tuning(given)))


def _tuning(*stages: StageInput) -> Tuning:
    return SMALL_DATA if all(s.size * s.start.size <= _SMALL for s in stages) else ()


def _own(values: Any) -> Any:
    """An aligned copy, which XLA reads in place. It would copy any other again."""
    if jax.dtypes.issubdtype(jax.typeof(values).dtype, jax.dtypes.prng_key):
        return values
    array = np.asarray(values)
    memory = np.empty(array.nbytes + _ALIGNMENT, np.uint8)
    copy = np.ndarray(array.shape, array.dtype, memory, -memory.ctypes.data % _ALIGNMENT)
    copy[...] = array
    return copy
