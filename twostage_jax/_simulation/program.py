"""Some stages with their draws, traced and sized as a program."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from twostage_jax._compile.analysis import largest_array
from twostage_jax._compile.batches import chunk_size, device_memory, slot_count
from twostage_jax._compile.digest import digest
from twostage_jax._compile.indices import with_index_check
from twostage_jax._compile.traced import Interned, Traced, fingerprint
from twostage_jax._core.stage import Bound, Supplied
from twostage_jax._layout import Layout
from twostage_jax._simulation.drawing import Drawing
from twostage_jax._simulation.grid import Identity
from twostage_jax._simulation.keys import any_keys
from twostage_jax._simulation.outcomes import Outcomes, width_of
from twostage_jax._simulation.staging import Staging, staging_for
from twostage_jax._simulation.sweep import Sweep, supplied_shapes


@dataclass(frozen=True, eq=False)
class Program:
    """A drawing, the sweep that fits it, and their `stages`, as shapes.

    `prepared` is the draw as the user wrote it, without the check of its indices. It takes a key
    from each of the `streams`, and then `reads` these traced columns of the grid. One replicate
    works on about `numbers` values.
    """

    drawing: Drawing
    sweep: Sweep
    staging: Staging
    prepared: Traced
    stages: tuple[Bound | Supplied, ...]
    streams: tuple[str, ...]
    reads: tuple[str, ...]
    largest_array: int
    numbers: int

    @property
    def layout(self) -> Layout:
        return self.stages[-1].layout

    @property
    def memory(self) -> int:
        """The bytes on each device of the arrays that pass from the drawing to the sweep."""
        return self.sweep.chunk * sum(a.size * a.dtype.itemsize for a in self.staging.arrays)

    @cached_property
    def key(self) -> Hashable:
        """Equal for programs that compile to the same code."""
        return Interned.of(jax.tree.structure((self.drawing, self.sweep)))

    @cached_property
    def digest(self) -> str:
        prepare = self.prepared
        functions = [stage.function for stage in self.stages if isinstance(stage, Bound)]
        equations = [(f.call.program.key, f.derivative_key[0].key) for f in functions]
        structure = str(prepare.program.out_tree)
        captured = fingerprint(prepare.captured)
        return digest(prepare.program.key, captured, structure, equations, self.streams, self.reads)


class Call(NamedTuple):
    """A program with one cell's numbers. Calls with the same `identity` give the same results."""

    program: Program
    values: tuple[float, ...]
    identity: Identity
    rows: int


def as_program(
    prepared: Traced,
    stages: Sequence[Bound | Supplied],
    streams: tuple[str, ...],
    reads: tuple[str, ...],
    earlier: tuple[Supplied, ...],
    is_last: bool,
    learned: bool,
) -> Program:
    """Size traced stages as a program. `earlier` has the shapes of those that it is supplied."""
    largest, incoming = largest_array(prepared.program.jaxpr), width_of(earlier)
    if bound := [stage for stage in stages if isinstance(stage, Bound)]:
        size = max(stage.start.size for stage in bound)
        data = {stage.sample: 0 for stage in bound}
        for stage in bound:
            held = sum(math.prod(column.shape) for column in stage.columns) + stage.size * size
            data[stage.sample] = max(data[stage.sample], held)
        numbers = sum(data.values()) + largest + 16 * size**2 + incoming
    else:  # training holds activations, gradients and the optimiser's state
        size, numbers = 1, 8 * (largest + width_of(stages))
    # On a CPU a fit's own rows fill the vector lanes. Training has no such form, and it would
    # amplify a change in rounding.
    faster = bool(bound) and device_memory() is None
    chunk = 1 if faster else chunk_size(numbers)
    layout = stages[-1].layout if is_last else None
    result = Outcomes.shapes(len(layout.reported)) if layout else supplied_shapes(stages[-1])
    slots = slot_count(chunk, max(incoming, *(width_of(supplied_shapes(s)) for s in stages)))
    checked = with_index_check(prepared, any_keys(len(streams)), *np.zeros(len(reads)))
    staging = staging_for(checked, slots)
    drawing = Drawing(checked, chunk, len(streams), staging.columns, staging.vector, faster)
    sizes = (
        np.array([column.stride for column in staging.columns], int),
        chunk,
        slots,
        width_of(result),
    )
    sweep = Sweep(staging.stages, *sizes, earlier, layout, learned)
    return Program(drawing, sweep, staging, prepared, (*stages,), streams, reads, largest, numbers)
