"""Trace each cell's draws, bound to the spec. Cells that differ only in numbers share a trace."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from twostage_jax._engine.batches import chunk_size
from twostage_jax._errors import SpecError
from twostage_jax._explain import check_indices, explained
from twostage_jax._layout import Layout
from twostage_jax._simulation.grid import Cell, Grid, identity
from twostage_jax._simulation.sweep import Sweep, root_key
from twostage_jax._spec.binding import Bound, bind
from twostage_jax._spec.two_stage import TwoStage, bind_stages, stage_specs
from twostage_jax._tables.table import Table, as_table
from twostage_jax._tracing.analysis import largest_array, used_inputs
from twostage_jax._tracing.traced import trace


class Draw(NamedTuple):
    """A user's draw function, the grid columns it names, and the column that is its `n`."""

    name: str
    function: Callable[..., Any]
    columns: list[str]
    size: str

    @property
    def depends_on(self) -> list[str]:
        return [self.size, *(name for name in self.columns if name != "n")]


class Call(NamedTuple):
    """A program with one cell's numbers. Calls with the same `identity` give the same results."""

    sweep: Sweep
    values: dict[str, Any]
    identity: Hashable
    layout: Layout
    rows: int
    largest_array: int


class Plan(NamedTuple):
    """One cell: the independent first stage, if there is one, and the program that gives β̂."""

    first: Call | None
    second: Call

    @property
    def calls(self) -> list[Call]:
        return [call for call in self if call is not None]


@dataclass(frozen=True)
class Planner:
    spec: TwoStage
    draw: Draw
    first_draw: Draw | None
    first_rows: str | None
    second_rows: str | None
    correction: str
    grid: Grid
    memo: dict[Hashable, Any]

    @property
    def draws(self) -> list[Draw]:
        return [draw for draw in (self.first_draw, self.draw) if draw is not None]

    def plan(self, cell: Cell) -> Plan:
        phi, psi = stage_specs(self.spec, self.correction)

        def first_of(table: Table) -> Table:
            return table.where(self.first_rows, "first_rows")

        def second_of(table: Table) -> Table:
            return table.where(self.second_rows, "second_rows")

        if self.first_draw is None:
            both = self._call(
                self.draw,
                cell,
                None,
                lambda t: bind_stages((phi, psi), self.memo, first_of(t), second_of(t)),
            )
            return Plan(None, both)
        first = self._call(
            self.first_draw, cell, None, lambda t: (bind(phi, first_of(t), None, self.memo),)
        )
        theta = first.layout
        second = self._call(
            self.draw, cell, theta, lambda t: (bind(psi, second_of(t), theta, self.memo),)
        )
        return Plan(first, second)

    def _call(
        self,
        draw: Draw,
        cell: Cell,
        theta: Layout | None,
        bind_table: Callable[[Table], tuple[Bound, ...]],
    ) -> Call:
        rows, traced = cell[draw.size], self.grid.traced
        # Floats even if whole: JAX's integer 10**-1 is garbage, and 1 must not differ from 1.0.
        values = {name: np.float64(cell[name]) for name in draw.columns if name in traced}
        static = {name: cell[name] for name in draw.columns if name not in traced}
        if "n" in static:
            static["n"] = rows
        key = (draw.name, rows, identity(static, static), tuple(values), theta, self.correction)
        if key not in self.memo:
            self.memo[key] = _trace(draw, rows, static, values, bind_table)
        sweep, layout, largest = self.memo[key]
        return Call(sweep, values, identity(cell, draw.depends_on), layout, rows, largest)


def _trace(
    draw: Draw,
    rows: int,
    static: dict[str, Any],
    values: dict[str, Any],
    bind_table: Callable[[Table], tuple[Bound, ...]],
) -> tuple[Sweep, Layout, int]:
    context = f"It was called with n={rows}, and must return a pytree of arrays, such as a dict."
    if values:
        context += (
            " Numbers from the grid are traced float64: name any that must be plain in static=."
        )

    def prepare(key: jax.Array, values: dict[str, Any]) -> tuple[Bound, ...]:
        with explained(draw.name, context):
            data = draw.function(key, **static, **values)
        table = as_table(data, f"the sample from {draw.name}")
        if table.size != rows:
            raise SpecError(
                f"{draw.name} returned {table.size} rows where the grid's {draw.size} is {rows}. "
                "Give every array n rows, on axis 0."
            )
        return bind_table(table)

    prepared, stages = trace(prepare, root_key(0), values)
    check_indices(draw.name, prepared)
    jaxpr = prepared.program.jaxpr
    if not used_inputs(jaxpr)[len(prepared.captured)]:
        raise SpecError(
            f"{draw.name} does not use its key, so every replicate would be the same. Draw with "
            "jax.random and the key, not with NumPy's generators."
        )
    largest = largest_array(jaxpr)
    widest = max(len(stage.layout.labels) for stage in stages)
    sweep = Sweep(prepared, chunk_size(rows * widest**2 + 4 * largest))
    return sweep, stages[-1].layout, largest
