"""The compiled program: draw and fit a batch of replicates, vmapped a chunk at a time.

With independent samples each stage has its own program. A grid then needs a program per trial
size plus one per historical size, not one per pair, and cells can share a first stage.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twostage_jax._engine.batches import batch_size
from twostage_jax._engine.influence import fit_stage
from twostage_jax._engine.inputs import Problem, StageInput
from twostage_jax._engine.sandwich import after_independent, solve_problem
from twostage_jax._engine.stage import Estimate
from twostage_jax._results.intervals import default_df
from twostage_jax._spec.binding import FIRST, Bound
from twostage_jax._tracing.traced import Traced

_DRAWN = ("columns", "mask", "sampling", "start")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sweep:
    """`prepare(key, values)` draws one sample and returns the stages bound to it."""

    prepare: Traced
    chunk: int = field(metadata={"static": True})


class Outcomes(NamedTuple):
    """Results by replicate (axis 0) and reported term (axis 1). `df` is the default df."""

    estimate: Any
    se_fix: Any
    se_est: Any
    status: Any
    df: Any


def root_key(seed: int) -> Array:
    # Threefry whatever JAX's default: it has 64 bits of key, and `jax.random.poisson` needs it.
    return jax.random.key(seed, impl="threefry2x32")


def blank_estimates(size: int) -> Estimate:
    """A stand-in for a batch of first stages, to compile a second stage against."""
    matrices: Any = np.zeros((batch_size(), size, size))
    return Estimate(matrices[:, 0], matrices, matrices, matrices[:, 0, 0].astype(np.int32))


def run_batch(
    sweep: Sweep,
    key: Array,
    stream: Array,
    start: Array,
    count: Array,
    values: dict[str, Array],
    first: Estimate | None,
) -> Any:
    """Replicates `start` to `start + count`, padded to `batch_size()`.

    A first stage returns its `Estimate`s, which are the second's `first`; that returns `Outcomes`.
    """
    sample_key = jax.random.fold_in(key, stream)

    def draw(replicate: Array) -> list[Any]:
        stages = sweep.prepare(jax.random.fold_in(sample_key, replicate), values)
        return [{name: getattr(stage.input, name) for name in _DRAWN} for stage in stages]

    def fit(drawn: list[Any], first: Estimate | None) -> Estimate | Outcomes:
        stages = sweep.prepare(sample_key, values)  # only for what no draw changes
        inputs = [replace(stage.input, **new) for stage, new in zip(stages, drawn, strict=True)]
        return _fit(stages[-1], inputs, first)

    # Traced once by `jit`, though it is used for its shapes as well as in the loop.
    @jax.jit
    def chunk_at(offset: Array) -> Any:
        drawn = _once(jax.vmap(draw), start + offset + jnp.arange(sweep.chunk))
        part = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, offset, sweep.chunk), first)
        return jax.vmap(fit)(drawn, part)

    def fill(index: Array, results: Any) -> Any:
        offset = index * sweep.chunk
        return jax.tree.map(
            lambda a, new: lax.dynamic_update_slice_in_dim(a, new, offset, 0),
            results,
            chunk_at(offset),
        )

    empty = jax.tree.map(
        lambda a: jnp.zeros((batch_size(), *a.shape[1:]), a.dtype), chunk_at.eval_shape(count)
    )
    return lax.fori_loop(jnp.zeros_like(count), -(-count // sweep.chunk), fill, empty)


def _once(draw: Callable[[Array], Any], replicates: Array) -> Any:
    """Draw into memory. Left alone, XLA repeats the draws inside every operation that reads them.

    It cannot fuse across a conditional, and cannot tell that this one always holds.
    `lax.optimization_barrier` is no substitute: on CPU, JAX 0.10 removes it before fusing.
    """
    shapes = jax.eval_shape(draw, replicates)
    return lax.cond(
        replicates[0] >= 0, draw, lambda _: jax.tree.map(jnp.zeros_like, shapes), replicates
    )


def _fit(last: Bound, inputs: list[StageInput], first: Estimate | None) -> Estimate | Outcomes:
    given = inputs[-1]
    if last.role == FIRST:
        return fit_stage(given).stage.estimate
    if first is None:
        second = solve_problem(Problem(inputs[0], given, shared=True)).result
    else:
        second = after_independent(first, given)
    beta, *covariances = second.outcome()
    reported = np.array(last.layout.reported)
    se_fix, se_est = (jnp.sqrt(jnp.abs(jnp.diag(cov)))[reported] for cov in covariances)
    units = given.sampling.units(given.equations().rows)
    df = default_df(units, given.sampling.cluster is not None, len(reported))
    return Outcomes(beta[reported], se_fix, se_est, second.status, df)
