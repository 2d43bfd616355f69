"""Trace each cell's draws, bound to the spec. Cells that differ only in numbers share a trace."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from twostage_jax._data.table import Table
from twostage_jax._errors import warn
from twostage_jax._fitting.binding import Bound, bind
from twostage_jax._fitting.learned import Learned, second_stage, training_data
from twostage_jax._fitting.two_stage import TwoStage, bind_stages, stage_specs
from twostage_jax._layout import Layout
from twostage_jax._simulation.grid import Cell, Identity, identity
from twostage_jax._simulation.program import (
    Draw,
    Program,
    as_program,
    changes_by_itself,
    trace_draw,
    with_training,
)


class Call(NamedTuple):
    """A program with one cell's numbers. Calls with the same `identity` give the same results."""

    program: Program
    values: tuple[float, ...]
    identity: Identity
    rows: int


class Plan(NamedTuple):
    """One cell: the independent first stage, if there is one, and the program that gives β̂."""

    first: Call | None
    second: Call

    @property
    def calls(self) -> list[Call]:
        return [call for call in self if call is not None]

    @property
    def digest(self) -> str:
        """What is computed, apart from the cell's numbers. It is the same in any process."""
        return " ".join(call.program.digest for call in self.calls)


@dataclass(frozen=True)
class Planner:
    """`traced` are the grid's columns that vary without recompiling."""

    spec: TwoStage | Learned
    draw: Draw
    first_draw: Draw | None
    first_rows: str | None
    second_rows: str | None
    correction: str
    traced: frozenset[str]
    memo: dict[Hashable, Any]

    @property
    def draws(self) -> list[Draw]:
        return [draw for draw in (self.first_draw, self.draw) if draw is not None]

    @property
    def learned(self) -> bool:
        return isinstance(self.spec, Learned)

    def warn_if_frozen(self, cells: Sequence[Cell]) -> None:
        """Warn of random numbers that do not come from the key, which a second trace would change.

        Call this after planning, since it moves the user's generator on.
        """
        for cell in {self._variant(cell): cell for cell in reversed(cells)}.values():
            key = ("frozen", self._variant(cell))
            if key not in self.memo:
                changed = (d for d in self.draws if changes_by_itself(d, *self._inputs(d, cell)))
                self.memo[key] = next((draw.name for draw in changed), None)
            if name := self.memo[key]:
                warn(
                    f"{name} gives other numbers each time it is called with the same key, as it "
                    "would with NumPy's generators. Those numbers are drawn once and shared by all "
                    "replicates, so bias and coverage can be wrong. Draw them with jax.random and "
                    "the key; or, if they are meant to be fixed, draw them outside the function."
                )
                return

    def _variant(self, cell: Cell) -> Hashable:
        """Equal for cells whose draws take the same branches, unless those depend on a size."""
        read = {name for draw in self.draws for name in draw.columns}
        return identity(cell, sorted(read - self.traced - {"n", "n_first"}))

    def _inputs(self, draw: Draw, cell: Cell) -> tuple[int, dict[str, Any], dict[str, Any]]:
        """The size of a draw, its plain arguments and its traced ones."""
        rows, traced = cell[draw.size], self.traced
        # Floats even if whole: JAX's integer 10**-1 is garbage, and 1 must not differ from 1.0.
        values = {name: np.float64(cell[name]) for name in sorted(traced & {*draw.columns})}
        static = {name: cell[name] for name in draw.columns if name not in traced}
        if "n" in static:
            static["n"] = rows
        return rows, static, values

    def plan(self, cell: Cell, large: bool = False) -> Plan:
        """In a `large` draw for true values, no correction is worth its time."""
        spec, correction = self.spec, "HC0" if large else self.correction

        def first_of(table: Table) -> Table:
            return table.where(self.first_rows, "first_rows")

        def second_of(table: Table) -> Table:
            return table.where(self.second_rows, "second_rows")

        def call(draw: Draw, theta: Layout | None, bind_table: Callable[[Table], Any]) -> Call:
            rows, static, values = self._inputs(draw, cell)
            key = (draw.name, rows, identity(static, static), tuple(values), theta, correction)
            if key not in self.memo:
                prepared, stages = trace_draw(draw, rows, static, values, bind_table)
                if isinstance(spec, Learned) and draw is self.first_draw:
                    prepared, stages = with_training(spec, prepared, values)
                reads = tuple(values)
                self.memo[key] = as_program(prepared, stages, rows, reads, theta, self.learned)
            numbers = tuple(values.values())
            return Call(self.memo[key], numbers, identity(cell, draw.depends_on), rows)

        def bind_both(table: Table) -> tuple[Bound, ...]:
            return bind_stages((phi, psi), self.memo, first_of(table), second_of(table))

        def bind_first(table: Table) -> Any:
            if self.learned:
                return training_data(table)
            return (bind(phi, first_of(table), None, self.memo),)

        if isinstance(spec, Learned):
            psi = second_stage(spec, correction)
        else:
            phi, psi = stage_specs(spec, correction)
            if self.first_draw is None:
                return Plan(None, call(self.draw, None, bind_both))
        first = None if self.first_draw is None else call(self.first_draw, None, bind_first)
        theta = None if first is None else first.program.layout
        second = call(self.draw, theta, lambda t: (bind(psi, second_of(t), theta, self.memo),))
        return Plan(first, second)
