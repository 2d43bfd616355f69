"""The compiled program: draw and fit a batch of replicates, vmapped a chunk at a time.

Cells share the part of a draw that does not depend on the grid's numbers.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from twostage_jax._compile.hoisting import hoist
from twostage_jax._compile.traced import Traced
from twostage_jax._core.outcome import outcome
from twostage_jax._core.sampling import NoUnits
from twostage_jax._core.sandwich import estimate_stages
from twostage_jax._core.stage import Bound, Estimate, Supplied
from twostage_jax._layout import Layout
from twostage_jax._results.intervals import default_df
from twostage_jax._simulation.keys import as_keys
from twostage_jax._simulation.outcomes import Outcomes, pack, unpack, width_of
from twostage_jax._solve.restarts import quick_root
from twostage_jax._solve.root import Search
from twostage_jax._solve.status import Status, fail_if, nan_if_failed

MISINDEXED = -2
"""What stands for the status of a replicate whose draw indexed past the end of an array."""

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sweep:
    """The part of a program that is compiled.

    `prepare(keys, *values)` draws the samples, and returns the stages bound to them and a flag.

    It takes `keys` keys. The flag is True if a draw used an index out of range, and None if none
    computes an index. One call fits up to `slots` chunks of `chunk` replicates on each device.

    `earlier` has the shapes of the stages that other programs supply. The result is the `Outcomes`
    of the terms in `layout`; or, without one, the last stage as `Supplied` to a later program.
    `learned` is True if the spec's first stage is trained, so that there is no V_est.
    """

    prepare: Traced
    chunk: int = field(metadata=_STATIC)
    slots: int = field(metadata=_STATIC)
    keys: int = field(metadata=_STATIC)
    earlier: tuple[Supplied, ...] = field(metadata=_STATIC)
    layout: Layout | None = field(metadata=_STATIC)
    learned: bool = field(metadata=_STATIC)
    search: Search = field(default=quick_root, metadata=_STATIC)


def supplied_shapes(stage: Bound | Supplied) -> Supplied:
    """The shapes of a stage's estimate as one program passes it to another, from its own shapes."""
    if isinstance(stage, Supplied):
        return stage
    vector, matrix = (jax.ShapeDtypeStruct(stage.start.shape * n, float) for n in (1, 2))
    status = jax.ShapeDtypeStruct((), np.int32)
    return Supplied(vector, matrix, matrix, status, stage.name, stage.labels)


def run_batch(sweep: Sweep, repeats: Array, batch: Sequence[Array]) -> Array:
    """The results by device, slot and replicate, when each chunk of keys serves `repeats` slots.

    `batch` has the last four arguments of `_run_slots`, with a row per device.
    """

    def on_device(sweep: Sweep, repeats: Array, batch: Sequence[Array]) -> Array:
        return _run_slots(sweep, repeats, *(array[0] for array in batch))[None]

    if len(batch[0]) == 1:
        return on_device(sweep, repeats, batch)
    shared, split = PartitionSpec(), PartitionSpec("devices")
    return jax.shard_map(
        on_device,
        mesh=Mesh(np.array(jax.local_devices()), ("devices",)),
        in_specs=(shared, shared, split),
        out_specs=split,
        check_vma=False,
    )(sweep, repeats, batch)


def _run_slots(
    sweep: Sweep, repeats: Array, draws: Array, keys: Array, values: Array, earlier: Array
) -> Array:
    """Each of the first `draws` chunks of `keys` serves `repeats` slots in a row.

    A slot has a cell's grid `values`, and a chunk of vectors from the `earlier` programs.
    """
    program, captured = sweep.prepare.program, sweep.prepare.captured
    # The stages, with the position of each output in its place.
    stages, flag = jax.tree.unflatten(program.out_tree, range(program.out_tree.num_leaves))
    drawn = jax.tree.leaves([*map(_drawn, stages), flag])
    split = hoist(program.jaxpr, len(captured), drawn, sweep.keys)
    fixed = sweep.prepare([*map(as_keys, keys[0, 0])], *values[0])  # for what no draw changes

    def draw_early(key: Array) -> list[Array]:
        return jax.core.eval_jaxpr(split.early, (), *captured, *map(as_keys, key))

    def draw_late(values: Array, key: Array, early: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(split.late, (), *captured, *map(as_keys, key), *values, *early)

    def fit(arrays: list[Array], earlier: Array) -> Array:
        new = {index: arrays[source] for index, source in zip(drawn, split.sources, strict=True)}
        leaves = (new.get(index, leaf) for index, leaf in enumerate(jax.tree.leaves(fixed)))
        bound, misindexed = jax.tree.unflatten(program.out_tree, leaves)
        found = pack(_results(sweep, [*unpack(earlier, sweep.earlier), *bound]))
        return found if misindexed is None else jnp.where(misindexed, MISINDEXED, found)

    def draw_and_fit(index: Array, results: Array) -> Array:
        early = _in_memory(repeats > 0, draw_early, keys[index])

        def store(slot: Array, results: Array) -> Array:
            late = _in_memory(slot >= 0, partial(draw_late, values[slot]), keys[index], early)
            found = jax.vmap(fit)(early + late, earlier[slot])
            return lax.dynamic_update_index_in_dim(results, found, slot, 0)

        return lax.fori_loop(index * repeats, (index + 1) * repeats, store, results)

    if sweep.layout is None:
        width = width_of(supplied_shapes(fixed[0][-1]))
    else:
        width = width_of(Outcomes.shapes(len(sweep.layout.reported)))
    empty = jnp.zeros((sweep.slots, sweep.chunk, width))
    return lax.fori_loop(jnp.zeros_like(draws), draws, draw_and_fit, empty)


def _drawn(stage: Bound | Supplied) -> Any:
    if isinstance(stage, Supplied):
        return stage.value
    return stage.columns, stage.mask, stage.sampling, stage.start


def _in_memory(true: Array, draw: Callable[..., list[Array]], *chunk: Any) -> list[Array]:
    """Draw a chunk once. Left alone, XLA repeats the draws inside operations that read them.

    It cannot fuse across a conditional, and cannot tell that this one always holds.
    `lax.optimization_barrier` is no substitute: on CPU, JAX 0.10 removes it before fusing.
    """
    traced = jax.jit(jax.vmap(draw))  # once, for its shapes and for the branch
    shapes = traced.eval_shape(*chunk)
    return lax.cond(true, traced, lambda *_: [jnp.zeros(s.shape, s.dtype) for s in shapes], *chunk)


def _results(sweep: Sweep, stages: Sequence[Any]) -> Outcomes | Supplied:
    last, layout = stages[-1], sweep.layout
    estimate: Estimate = estimate_stages(sweep.search, stages)[0][last.name]
    if layout is None:
        found = estimate.value, estimate.basis, estimate.V_est, estimate.status
        return Supplied(*found, last.name, last.labels)
    beta, cov_fix, cov_est, status = outcome(estimate)
    variances = jnp.diag(cov_fix), jnp.diag(cov_est) * (jnp.nan if sweep.learned else 1)
    by_term = jnp.array([beta, *map(jnp.sqrt, variances)])
    if layout.ratios:
        ratios = beta[np.isin(layout.labels, layout.ratios)]
        status = fail_if(status, jnp.any(ratios <= 0), Status.NON_FINITE)
        by_term = nan_if_failed(by_term, status)
    counted = [last]
    if isinstance(last.sampling, NoUnits):
        counted = [stage for stage in stages if isinstance(stage, Bound)]
    terms = {stage.name: stage.start.size for stage in counted} | {last.name: len(layout.reported)}
    df = jnp.min(jnp.array([_df(stage, terms[stage.name]) for stage in counted]))
    estimates, se_fix, se_est = by_term[:, np.array(layout.reported)]
    return Outcomes(estimates, se_fix, se_est, df, status)


def _df(stage: Bound, terms: int) -> Array:
    units, clustered = stage.sampling.units(stage.rows), stage.sampling.cluster is not None
    return default_df(units, clustered, terms)
