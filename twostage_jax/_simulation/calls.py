"""Call a compiled program on any number of replicates, spread over the devices."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from twostage_jax._compile.compiled import call_compiled
from twostage_jax._compile.tuning import MANY_SMALL_FITS
from twostage_jax._errors import SpecError
from twostage_jax._explain import BAD_INDEX
from twostage_jax._simulation.outcomes import unpack, width_of
from twostage_jax._simulation.program import Call
from twostage_jax._simulation.sweep import MISINDEXED, Sweep, run_batch
from twostage_jax._solve.restarts import find_root


def fit_replicates(calls: Sequence[Call], keys: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Draw with each key, and fit in each of `calls`, which must be of one program.

    `keys` has the axes (replicate, sample, word), and `earlier` and the result (call, replicate,
    vector). What the quick solver cannot finish goes to the full one, which is compiled only then.
    """
    sweep, count = calls[0].program.sweep, len(keys)
    padded = np.arange(count + -count % sweep.chunk).reshape(-1, sweep.chunk)
    keys, earlier = keys[padded % count], earlier[:, padded % count].swapaxes(0, 1)
    values = np.array([[call.values for call in calls]] * len(keys))

    groups = (slice(start, start + sweep.slots) for start in range(0, len(calls), sweep.slots))
    results = np.hstack([_fit_chunks(sweep, keys, values[:, g], earlier[:, g]) for g in groups])
    for index in np.nonzero(results[..., -1] == MISINDEXED)[1][:1]:
        cell = {name: value for name, value, _ in calls[index].identity}
        raise SpecError(f"In the cell {cell}, the function that draws or trains {BAD_INDEX}")
    # Padding is not worth a second try, nor is a replicate in which an earlier program has failed.
    again = (results[..., -1] != 0) & (padded[:, None] < count)
    for stage in unpack(earlier, sweep.earlier):
        again &= stage.status == 0
    chunk, call = np.nonzero(again.any(axis=-1))
    if len(chunk):
        inputs = keys[chunk], values[chunk, call, None], earlier[chunk, call, None]
        found = _fit_chunks(replace(sweep, search=find_root), *inputs)
        results[again] = found[:, 0][again[chunk, call]]
    return results.swapaxes(0, 1).reshape(len(calls), padded.size, -1)[:, :count]


def compile_program(call: Call) -> None:
    """Run the quick program on no replicates."""
    sweep = call.program.sweep
    keys, values = (
        np.zeros((0, sweep.chunk, sweep.keys, 2), np.uint32),
        np.zeros((0, 1, len(call.values))),
    )
    _one_call(sweep, keys, values, np.zeros((0, 1, sweep.chunk, width_of(sweep.earlier))))


def _fit_chunks(
    sweep: Sweep, keys: np.ndarray, values: np.ndarray, earlier: np.ndarray
) -> np.ndarray:
    """Axis 0 is the chunk. In all but `keys`, and in the result, axis 1 is the call."""
    step = jax.local_device_count() * (sweep.slots // earlier.shape[1])
    parts = (slice(start, start + step) for start in range(0, len(keys), step))
    return np.concatenate([_one_call(sweep, keys[p], values[p], earlier[p]) for p in parts])


def _one_call(
    sweep: Sweep, keys: np.ndarray, values: np.ndarray, earlier: np.ndarray
) -> np.ndarray:
    devices, repeats = jax.local_device_count(), earlier.shape[1]
    draws = np.array([len(share) for share in np.array_split(keys, devices)])

    def in_use(each: int) -> np.ndarray:
        return np.arange(sweep.slots) < each * draws[:, None]

    def in_slots(array: np.ndarray) -> np.ndarray:
        chunks, each, *shape = array.shape
        slots = np.zeros((devices, sweep.slots, *shape), array.dtype)
        slots[in_use(each)] = array.reshape(chunks * each, *shape)
        return slots

    batch = [draws, *map(in_slots, (keys[:, None], values, earlier))]
    found = call_compiled(run_batch, sweep, np.int64(repeats), batch, tuning=MANY_SMALL_FITS)
    return np.asarray(found)[in_use(repeats)].reshape(*earlier.shape[:3], found.shape[-1])
