"""One sample's draw and fit, traced and sized as a program."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from twostage_jax._compile.analysis import largest_array, used_inputs
from twostage_jax._compile.batches import chunk_size, safe_chunk, slot_count
from twostage_jax._compile.digest import digest
from twostage_jax._compile.indices import with_index_check
from twostage_jax._compile.traced import Interned, Traced, fingerprint, trace
from twostage_jax._data.table import Table, as_table
from twostage_jax._errors import SpecError
from twostage_jax._explain import check_indices, explained
from twostage_jax._fitting.binding import Bound
from twostage_jax._fitting.learned import Learned, trained
from twostage_jax._layout import Layout
from twostage_jax._simulation.keys import TRAINING, as_keys
from twostage_jax._simulation.sweep import Sweep, Trained, first_stage_width

_tracing_again = jax.make_user_context(False)
"""JAX keeps the traces of jitted helpers and loop bodies separately for each value of this."""


class Draw(NamedTuple):
    """A user's draw function, the grid columns it names, and the column that is its `n`."""

    name: str
    function: Callable[..., Any]
    columns: list[str]
    size: str

    @property
    def depends_on(self) -> list[str]:
        return [self.size, *(name for name in self.columns if name != "n")]


@dataclass(frozen=True, eq=False)
class Program:
    """A sweep and its `stages`, as shapes. One replicate works on about `numbers` values.

    `prepared` is the sweep's draw as the user wrote it, without the check of its indices. It
    `reads` these traced columns of the grid, in this order.
    """

    sweep: Sweep
    prepared: Traced
    stages: tuple[Bound | Trained, ...]
    reads: tuple[str, ...]
    first_width: int
    largest_array: int
    numbers: int

    @property
    def layout(self) -> Layout:
        return self.stages[-1].layout

    @cached_property
    def key(self) -> Hashable:
        """Equal for programs that compile to the same code."""
        return Interned.of((jax.tree.structure(self.sweep), self.first_width))

    @cached_property
    def digest(self) -> str:
        prepare = self.prepared
        functions = [stage.input.function for stage in self.stages if isinstance(stage, Bound)]
        equations = [(f.call.program.key, f.derivative_key[0].key) for f in functions]
        structure = str(prepare.program.out_tree)
        captured = fingerprint(prepare.captured)
        return digest(prepare.program.key, captured, structure, equations, self.reads)


def trace_draw(
    draw: Draw,
    rows: int,
    static: dict[str, Any],
    values: dict[str, Any],
    bind_table: Callable[[Table], Any],
) -> tuple[Traced, Any]:
    """`bind_table` of a drawn sample as a function of the key and `values`, and its shapes."""
    context = f"It was called with n={rows}, and must return a pytree of arrays, such as a dict."
    if values:
        context += (
            " Numbers from the grid are traced float64: name any that must be plain in static=."
        )

    def prepare(key: jax.Array, *numbers: Any) -> Any:
        with explained(draw.name, context):
            data = draw.function(key, **static, **dict(zip(values, numbers, strict=True)))
        table = as_table(data, f"the sample from {draw.name}")
        if table.size != rows:
            raise SpecError(
                f"{draw.name} returned {table.size} rows where the grid's {draw.size} is {rows}. "
                "Give every array n rows, on axis 0."
            )
        return bind_table(table)

    prepared, stages = trace(prepare, as_keys(np.zeros(2, np.uint32)), *values.values())
    check_indices(draw.name, prepared)
    if not used_inputs(prepared.program.jaxpr)[len(prepared.captured)]:
        raise SpecError(
            f"{draw.name} does not use its key, so every replicate would be the same. Draw with "
            "jax.random and the key, not with NumPy's generators."
        )
    return prepared, stages


def changes_by_itself(
    draw: Draw, rows: int, static: dict[str, Any], values: dict[str, Any]
) -> bool:
    """Whether two traces of the draw differ, as they do if it takes numbers from NumPy."""

    def traced(again: bool) -> str:
        with _tracing_again(again):
            found = trace_draw(draw, rows, static, values, _contents)[0]
        return digest(found.program.key, fingerprint(found.captured))

    return traced(False) != traced(True)


def _contents(table: Table) -> Any:
    return table.columns, table.design.sampling


def with_training(spec: Learned, drawn: Traced, values: dict[str, Any]) -> tuple[Traced, Any]:
    def prepare(key: jax.Array, *numbers: Any) -> tuple[Trained]:
        own_key = jax.random.fold_in(key, TRAINING)
        return (Trained(*trained(spec, own_key, drawn(key, *numbers))),)

    prepared, stages = trace(prepare, as_keys(np.zeros(2, np.uint32)), *values.values())
    check_indices("train", prepared)
    return prepared, stages


def as_program(
    prepared: Traced,
    stages: tuple[Bound | Trained, ...],
    rows: int,
    reads: tuple[str, ...],
    theta: Layout | None,
    learned: bool,
) -> Program:
    largest = largest_array(prepared.program.jaxpr)
    first_width = first_stage_width(theta, learned) if theta else 0
    widest = max(stages, key=lambda stage: len(stage.layout.labels))
    size, training = len(widest.layout.labels), isinstance(widest, Trained)
    if bound := [stage for stage in stages if isinstance(stage, Bound)]:
        data = max(sum(math.prod(c.shape) for c in stage.input.columns) for stage in bound)
        numbers = data + largest + rows * size + 16 * size**2 + first_width
    else:
        numbers = 8 * (largest + size)  # activations, gradients and the optimiser's state
    chunk = safe_chunk(chunk_size(numbers), 1 if training else size)
    slots = slot_count(chunk, max(first_width, first_stage_width(widest.layout, training)))
    checked = with_index_check(prepared, as_keys(np.zeros(2, np.uint32)), *np.zeros(len(reads)))
    sweep = Sweep(checked, chunk, slots, learned)
    return Program(sweep, prepared, stages, reads, first_width, largest, numbers)
