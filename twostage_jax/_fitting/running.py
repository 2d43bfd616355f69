"""Run the engine on one data set, with the least compiling and copying that will do."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from twostage_jax._compile.compiled import call_compiled
from twostage_jax._compile.tuning import SMALL_DATA, Tuning
from twostage_jax._core.stage import Bound, Supplied
from twostage_jax._memory import check_memory
from twostage_jax._solve.restarts import find_root, quick_root

_SMALL = 2**18  # rows times parameters
_MATRICES = 30  # about how many p × p matrices a stage holds
_ALIGNMENT = 64


def own_copies(stages: Sequence[Bound | Supplied]) -> Sequence[Bound | Supplied]:
    """Copies that a later change to the user's arrays cannot reach. Stages share theirs."""
    arrays = {id(leaf): leaf for leaf in jax.tree.leaves(stages)}
    bound = [stage for stage in stages if isinstance(stage, Bound)]
    rows, size = max(s.size for s in bound), max(s.start.size for s in bound)
    check_memory(
        8 * (2 * sum(map(np.size, arrays.values())) + _MATRICES * size**2),
        f"A fit of {size:,} parameters to {rows:,} rows",
        "Use fewer parameters, or collapse identical rows with Sample(frequencies=).",
    )
    jax.device_put(0)  # JAX holds the last fit's copies until it is next called
    copies = {key: _own(array) for key, array in arrays.items()}
    return jax.tree.map(lambda leaf: copies[id(leaf)], stages)


def run_engine(program: Callable[..., Any], stages: Sequence[Bound | Supplied]) -> Any:
    """`program(search, stages)`, whose last result is a status.

    The full solver is compiled only if the quick one fails.
    """
    tuning = _tuning(*(stage for stage in stages if isinstance(stage, Bound)))
    for search in (quick_root, find_root):
        results = jax.device_get(call_compiled(program, Partial(search), stages, tuning=tuning))
        if results[-1] == 0:
            break
    return results


def run_check(program: Callable[..., Any], stage: Bound, *args: Any) -> Any:
    """Run a further pass over one stage's rows, and return its results as NumPy arrays."""
    return jax.device_get(call_compiled(program, stage, *args, tuning=_tuning(stage)))


def _tuning(*stages: Bound) -> Tuning:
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
