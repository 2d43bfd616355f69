"""Call a program's two compiled parts on any number of replicates, spread over the devices."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twostage_jax._compile.compiled import compiled
from twostage_jax._compile.tuning import MANY_SMALL_FITS
from twostage_jax._errors import SpecError
from twostage_jax._explain import BAD_INDEX
from twostage_jax._simulation.devices import abreast, over_devices, shapes_abreast
from twostage_jax._simulation.drawing import draw_batch
from twostage_jax._simulation.outcomes import unpack, width_of
from twostage_jax._simulation.program import Call, Program
from twostage_jax._simulation.sweep import MISINDEXED, run_batch
from twostage_jax._solve.restarts import find_root, quick_root
from twostage_jax._solve.root import Search

_CACHED = 2**18  # about how many numbers are drawn before they are fitted
_LARGEST_SPARE = 10 * 2**20  # bytes

_spare: deque[tuple[Any, list[Array]]] = deque(maxlen=4)
_lock = threading.Lock()


def fit_replicates(calls: Sequence[Call], keys: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Draw with each key, and fit in each of `calls`, which must be of one program.

    `keys` has the axes (replicate, sample, word), and `earlier` and the result (call, replicate,
    vector). What the quick solver cannot finish goes to the full one, which is compiled only then.
    """
    program, count = calls[0].program, len(keys)
    across = abreast(program.sweep.chunk)
    padded = np.arange(count + -count % across).reshape(-1, across)
    keys, earlier = keys[padded % count], earlier[:, padded % count]
    values = np.array([call.values for call in calls])

    results = _fit_all(program, quick_root, keys, values, earlier)
    for index in np.nonzero(results[..., -1] == MISINDEXED)[0][:1]:
        cell = {name: value for name, value, _ in calls[index].identity}
        raise SpecError(f"In the cell {cell}, the function that draws or trains {BAD_INDEX}")
    # Padding is not worth a second try, nor is a replicate in which an earlier program has failed.
    again = (results[..., -1] != 0) & (padded < count)
    for stage in unpack(earlier, program.sweep.earlier):
        again &= stage.status == 0
    for call in np.flatnonzero(again.any(axis=(1, 2))):
        some = again[call].any(axis=1)
        inputs = keys[some], values[[call]], earlier[call, some][None]
        results[call, again[call]] = _fit_all(program, find_root, *inputs)[0][again[call, some]]
    return results.reshape(len(calls), padded.size, -1)[:, :count]


def compiled_draw(program: Program) -> Callable[..., Any]:
    """`draw_batch` for the program, as a function of the leaves of its arguments."""
    slots, drawing = program.sweep.slots, program.drawing
    shared = np.zeros(3, int), np.zeros((slots, len(program.reads)))
    keys = shapes_abreast(
        program.sweep.chunk, jax.ShapeDtypeStruct((slots, drawing.keys, 2), np.uint32)
    )
    arrays = shapes_abreast(program.sweep.chunk, [*program.staging.arrays])
    args = drawing, *shared, keys, arrays
    return compiled(draw_batch, *args, tuning=MANY_SMALL_FITS, donate=[4])


def compiled_fit(program: Program, search: Search = quick_root) -> Callable[..., Any]:
    """`run_batch` for the program, as a function of the leaves of its arguments."""
    sweep = replace(program.sweep, search=search)
    widths = width_of(sweep.earlier), sweep.width
    vectors = [jax.ShapeDtypeStruct((sweep.slots, width), np.float64) for width in widths]
    each = shapes_abreast(program.sweep.chunk, ([*program.staging.arrays], *vectors))
    args = sweep, np.zeros(2, int), np.zeros(sweep.slots, int), *each
    return compiled(run_batch, *args, tuning=MANY_SMALL_FITS, donate=[5])


def _fit_all(
    program: Program, search: Search, keys: np.ndarray, values: np.ndarray, earlier: np.ndarray
) -> np.ndarray:
    """`keys` starts with the axes (turn, replicate), and `earlier` and the result with calls."""
    draw = partial(compiled_draw(program), *_on_device(jax.tree.leaves(program.drawing)))
    fit = partial(compiled_fit(program, search), *_on_device(jax.tree.leaves(program.sweep)))
    slots = program.sweep.slots
    results, arrays = np.empty((*earlier.shape[:3], program.sweep.width)), _take_arrays(program)
    for calls in _sharing_draws(values, program.staging.room, slots):
        step = slots // len(calls)
        for some in (slice(start, start + step) for start in range(0, len(keys), step)):
            batch = keys[some], values[calls], earlier[calls, some]
            results[calls, some], arrays = _fit_batch(program, draw, fit, arrays, *batch)
    _keep_arrays(program, arrays)
    return results


def _sharing_draws(values: np.ndarray, room: int, slots: int) -> list[np.ndarray]:
    """Groups of at most `slots` calls, which between them have at most `room` rows of `values`."""
    variants = _distinct(values)[1]
    groups = (np.flatnonzero(variants // room == n) for n in range(variants.max() // room + 1))
    return [
        group[start : start + slots] for group in groups for start in range(0, len(group), slots)
    ]


def _fit_batch(
    program: Program,
    draw: Callable[..., Any],
    fit: Callable[..., Any],
    arrays: list[Array],
    keys: np.ndarray,
    values: np.ndarray,
    earlier: np.ndarray,
) -> tuple[np.ndarray, list[Array]]:
    """Fit every key in every call. Draws and fits take turns, so that the data stays in cache."""
    (calls, count, across, _), staging, slots = earlier.shape, program.staging, program.sweep.slots
    distinct, variants = _distinct(values)
    room = min(staging.room, max(_CACHED // max(staging.numbers, 1), 1))
    step = max(room // len(distinct), 1)
    sources = np.arange(count)[:, None] % step * len(distinct) + variants

    def in_slots(array: np.ndarray) -> np.ndarray:
        whole = np.zeros((slots, *array.shape[1:]), array.dtype)
        whole[: len(array)] = array
        return whole

    by_slot = earlier.swapaxes(0, 1).reshape(count * calls, across, earlier.shape[-1])
    blank = np.zeros((0, across, program.sweep.width))
    laid_out = [
        np.ascontiguousarray(in_slots(array).swapaxes(0, 1)) for array in (keys, by_slot, blank)
    ]
    all_keys, supplied, results = jax.device_put(laid_out, over_devices())
    numbers, places = _on_device([in_slots(distinct), in_slots(sources.ravel())])
    for first in range(0, count, step):
        drawn = min(step, count - first)
        arrays = draw(np.array([first, drawn, len(distinct)]), numbers, all_keys, *arrays)
        results = fit(calls * np.array([first, first + drawn]), places, *arrays, supplied, results)
    found = np.asarray(results)[:, : count * calls].reshape(across, count, calls, -1)
    return found.transpose(2, 1, 0, 3), arrays


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows, and the number of each row among them."""
    numbers: dict[bytes, int] = {}
    variants = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in values])
    return values[np.unique(variants, return_index=True)[1]], variants


def _take_arrays(program: Program) -> list[Array]:
    """Arrays to draw into: spare ones if there are any, since new memory is slow to touch."""
    shapes = shapes_abreast(program.sweep.chunk, program.staging.arrays)
    with _lock:
        for index, (own, arrays) in enumerate(_spare):
            if own == shapes:
                del _spare[index]
                return arrays
    if program.memory > _LARGEST_SPARE:
        return [jnp.zeros(shape.shape, shape.dtype, device=shape.sharding) for shape in shapes]
    blank = [np.zeros(shape.shape, shape.dtype) for shape in shapes]  # which needs no compiling
    return jax.device_put(blank, over_devices(), may_alias=False)


def _keep_arrays(program: Program, arrays: list[Array]) -> None:
    if program.memory <= _LARGEST_SPARE:
        with _lock:
            _spare.append((shapes_abreast(program.sweep.chunk, program.staging.arrays), arrays))


def _on_device(arrays: list[Any]) -> list[Any]:
    """Copied to the device once, and not in every call."""
    return jax.device_put(arrays) if over_devices() is None else arrays
