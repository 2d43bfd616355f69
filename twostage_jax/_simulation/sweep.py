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

from twostage_jax._engine.problem import Problem, StageInput, solve_problem
from twostage_jax._engine.sandwich import after_independent
from twostage_jax._engine.stage import Estimate, solve_stage
from twostage_jax._spec.binding import FIRST, Bound
from twostage_jax._tracing.traced import Traced


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sweep:
    """`prepare(key, values)` draws one sample and returns the stages bound to it."""

    prepare: Traced
    chunk: int = field(metadata={"static": True})


class Outcomes(NamedTuple):
    """Results by replicate (axis 0) and reported term (axis 1). `rows` is the second stage's n."""

    estimate: Any
    se_fix: Any
    se_est: Any
    status: Any
    rows: Any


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
        return [(stage.input.columns, stage.input.mask, stage.input.start) for stage in stages]

    def fit(drawn: list[Any], first: Estimate | None) -> Estimate | Outcomes:
        stages = sweep.prepare(sample_key, values)  # only for what no draw changes
        inputs = [
            replace(stage.input, columns=columns, mask=mask, start=start)
            for stage, (columns, mask, start) in zip(stages, drawn, strict=True)
        ]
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
    equations, start = inputs[-1].equations(), inputs[-1].start
    if last.role == FIRST:
        return solve_stage(equations, start).estimate
    if first is None:
        second = solve_problem(Problem(inputs[0], inputs[1], shared=True)).second
    else:
        second = after_independent(first, equations, start)
    beta, *covariances = second.outcome()
    reported = np.array(last.layout.reported)
    se_fix, se_est = (jnp.sqrt(jnp.abs(jnp.diag(cov)))[reported] for cov in covariances)
    return Outcomes(beta[reported], se_fix, se_est, second.status, equations.rows.count)
