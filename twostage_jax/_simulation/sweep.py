"""The compiled program: draw and fit a batch of replicates, vmapped a chunk at a time.

With independent samples each stage has its own program. A grid then needs a program per trial
size plus one per historical size, not one per pair, and cells can share a first stage. They also
share the part of a draw that does not depend on the grid's numbers.

A replicate's results are one vector, which ends with its status: each array costs compile time.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from twostage_jax._compile.hoisting import hoist
from twostage_jax._compile.traced import Traced
from twostage_jax._core.influence import fit_stage, nan_if_absorbed
from twostage_jax._core.sandwich import after_independent, solve_problem
from twostage_jax._core.stage import Problem, StageInput
from twostage_jax._fitting.binding import FIRST, Bound
from twostage_jax._layout import Layout
from twostage_jax._results.intervals import default_df
from twostage_jax._simulation.keys import as_keys
from twostage_jax._simulation.outcomes import outcome_width
from twostage_jax._solve.root import Estimate, nan_if_failed
from twostage_jax._solve.status import Status, fail_if

_DRAWN = ("columns", "mask", "sampling", "start")

MISINDEXED = -2
"""What stands for the status of a replicate whose draw indexed past the end of an array."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Trained:
    """A learned first stage, which stands where a bound one would: its model is the result."""

    model: Array
    layout: Layout = field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sweep:
    """`prepare(key, *values)` draws one sample, and returns the stages bound to it and a flag.

    The flag is True if the draw used an index out of range, and None if it computes no index.
    One call fits up to `slots` chunks of `chunk` replicates on each device. `learned` is True if
    the spec's first stage is trained.
    """

    prepare: Traced
    chunk: int = field(metadata={"static": True})
    slots: int = field(metadata={"static": True})
    learned: bool = field(metadata={"static": True})
    quick: bool = field(default=True, metadata={"static": True})


def first_stage_width(layout: Layout, learned: bool) -> int:
    """The length of the vector that holds a first stage: its `Estimate`, or else its model."""
    size = len(layout.labels)
    return size + (0 if learned else 2 * size**2) + 1


class Batch(NamedTuple):
    """The inputs of one call, with a row per device and then, but for `draws`, one per slot.

    Each of the first `draws` chunks of `keys` serves several slots in a row. A slot has a cell's
    grid `values`, and a chunk of vectors from its `first` stage: empty ones if there is none.
    """

    draws: Any
    keys: Any
    values: Any
    first: Any


def run_batch(sweep: Sweep, repeats: Array, batch: Batch) -> Array:
    """The results by device, slot and replicate, when each chunk of keys serves `repeats` slots."""

    def on_device(sweep: Sweep, repeats: Array, batch: Batch) -> Array:
        return _run_slots(sweep, repeats, Batch(*(array[0] for array in batch)))[None]

    if len(batch.draws) == 1:
        return on_device(sweep, repeats, batch)
    shared, split = PartitionSpec(), PartitionSpec("devices")
    return jax.shard_map(
        on_device,
        mesh=Mesh(np.array(jax.local_devices()), ("devices",)),
        in_specs=(shared, shared, split),
        out_specs=split,
        check_vma=False,
    )(sweep, repeats, batch)


def _run_slots(sweep: Sweep, repeats: Array, batch: Batch) -> Array:
    program, captured = sweep.prepare.program, sweep.prepare.captured
    # The stages, with the position of each output in its place.
    stages, flag = jax.tree.unflatten(program.out_tree, range(program.out_tree.num_leaves))
    last = stages[-1]
    drawn = jax.tree.leaves([*map(_drawn, stages), flag])
    split = hoist(program.jaxpr, len(captured), drawn)
    fixed = sweep.prepare(as_keys(batch.keys[0, 0]), *batch.values[0])  # for what no draw changes

    def draw_early(key: Array) -> list[Array]:
        return jax.core.eval_jaxpr(split.early, (), *captured, as_keys(key))

    def draw_late(values: Array, key: Array, early: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(split.late, (), *captured, as_keys(key), *values, *early)

    def fit(arrays: list[Array], first: Array) -> Array:
        new = {index: arrays[source] for index, source in zip(drawn, split.sources, strict=True)}
        leaves = (new.get(index, leaf) for index, leaf in enumerate(jax.tree.leaves(fixed)))
        bound, misindexed = jax.tree.unflatten(program.out_tree, leaves)
        if isinstance(last, Trained):
            found = jnp.append(bound[-1].model, 0.0)  # a NaN in it fails the second stage
        else:
            inputs = [replace(stage.input, quick=sweep.quick) for stage in bound]
            found = _fit(last, inputs, first, sweep.learned)
        return found if misindexed is None else jnp.where(misindexed, MISINDEXED, found)

    def draw_and_fit(index: Array, results: Array) -> Array:
        keys = batch.keys[index]
        early = _in_memory(repeats > 0, draw_early, keys)

        def store(slot: Array, results: Array) -> Array:
            late = _in_memory(slot >= 0, partial(draw_late, batch.values[slot]), keys, early)
            found = jax.vmap(fit)(early + late, batch.first[slot])
            return lax.dynamic_update_index_in_dim(results, found, slot, 0)

        return lax.fori_loop(index * repeats, (index + 1) * repeats, store, results)

    width = outcome_width(len(last.layout.reported))
    if isinstance(last, Trained) or last.role == FIRST:
        width = first_stage_width(last.layout, sweep.learned)
    empty = jnp.zeros((sweep.slots, sweep.chunk, width))
    return lax.fori_loop(jnp.zeros_like(batch.draws), batch.draws, draw_and_fit, empty)


def _drawn(stage: Bound | Trained) -> Any:
    return stage.model if isinstance(stage, Trained) else [getattr(stage.input, n) for n in _DRAWN]


def _in_memory(true: Array, draw: Callable[..., list[Array]], *chunk: Any) -> list[Array]:
    """Draw a chunk once. Left alone, XLA repeats the draws inside operations that read them.

    It cannot fuse across a conditional, and cannot tell that this one always holds.
    `lax.optimization_barrier` is no substitute: on CPU, JAX 0.10 removes it before fusing.
    """
    traced = jax.jit(jax.vmap(draw))  # once, for its shapes and for the branch
    shapes = traced.eval_shape(*chunk)
    return lax.cond(true, traced, lambda *_: [jnp.zeros(s.shape, s.dtype) for s in shapes], *chunk)


def _fit(last: Bound, inputs: list[StageInput], first: Array, learned: bool) -> Array:
    """A first stage's `Estimate`, or else a second stage's `Outcomes`, as a vector."""
    given = inputs[-1]
    if last.role == FIRST:
        return jnp.hstack([part.ravel() for part in fit_stage(given).stage.estimate])
    if learned:
        fitted = fit_stage(given, Estimate.known(first[:-1]))
        found = fitted.stage.estimate
        parts = found.value, nan_if_absorbed(found.covariance, fitted.stage, fitted.absorbed)
        beta, cov = (nan_if_failed(part, found.status) for part in parts)
        covariances, status = [cov, cov * jnp.nan], found.status
    else:
        if first.size:
            second = after_independent(_as_estimate(first), given)
        else:
            second = solve_problem(Problem(inputs[0], given, shared=True)).result
        (beta, *covariances), status = second.outcome(), second.status
    results = jnp.array([beta, *(jnp.sqrt(jnp.abs(jnp.diag(cov))) for cov in covariances)])
    if last.layout.ratios:
        ratios = beta[np.isin(last.layout.labels, last.layout.ratios)]
        status = fail_if(status, jnp.any(ratios <= 0), Status.NON_FINITE)
        results = nan_if_failed(results, status)
    reported = np.array(last.layout.reported)
    units = given.sampling.units(given.equations().rows)
    df = default_df(units, given.sampling.cluster is not None, len(reported))
    return jnp.hstack([results[:, reported].ravel(), df, status])


def _as_estimate(vector: Array) -> Estimate:
    size = int(np.sqrt(len(vector) // 2))
    basis, cov = vector[size:-1].reshape(2, size, size)
    return Estimate(vector[:size], basis, cov, vector[-1].astype(jnp.int32))
