"""A user's draw functions, traced into tables."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from twostage_jax._compile.analysis import used_inputs
from twostage_jax._compile.digest import digest
from twostage_jax._compile.traced import Traced, fingerprint, trace
from twostage_jax._data.table import Table, as_table
from twostage_jax._errors import SpecError
from twostage_jax._explain import check_indices, explained
from twostage_jax._layout import MAIN
from twostage_jax._simulation.grid import Cell
from twostage_jax._simulation.keys import any_keys

_tracing_again = jax.make_user_context(False)
"""JAX keeps the traces of jitted helpers and loop bodies separately for each value of this."""


def size_column(sample: str) -> str:
    """The grid's column for the number of rows in a sample."""
    return "n" if sample == MAIN else f"n_{sample}"


class Draw(NamedTuple):
    """The function that draws a `sample`, its `name` in messages, and the columns that it names."""

    sample: str
    name: str
    function: Callable[..., Any]
    columns: list[str]

    @property
    def size(self) -> str:
        return size_column(self.sample)

    @property
    def depends_on(self) -> list[str]:
        return [self.size, *(name for name in self.columns if name != "n")]

    def table(self, key: jax.Array, cell: Cell, values: Cell) -> Table:
        """One sample. `values` has the traced numbers that stand for some of the cell's."""
        rows, given = cell[self.size], {**cell, **values, "n": cell[self.size]}
        context = (
            f"It was called with n={rows}, and must return a pytree of arrays, such as a dict."
        )
        if values.keys() & {*self.columns}:
            context += (
                " Numbers from the grid are traced float64: name any that must be plain in static=."
            )
        with explained(self.name, context):
            data = self.function(key, **{name: given[name] for name in self.columns})
        table = as_table(data, f"the sample from {self.name}")
        if table.size != rows:
            raise SpecError(
                f"{self.name} returned {table.size} rows where the grid's {self.size} is {rows}. "
                "Give every array n rows, on axis 0."
            )
        return table


def traced_columns(draws: Sequence[Draw], traced: Collection[str]) -> tuple[str, ...]:
    """Those of the grid's `traced` columns that the draws read."""
    return tuple(sorted({name for draw in draws for name in draw.columns if name in traced}))


def trace_draws(
    draws: Sequence[Draw], cell: Cell, reads: Sequence[str], keys: int, finish: Callable[..., Any]
) -> tuple[Traced, Any]:
    """`finish(tables by sample, spare keys)` as a function of `keys` keys and the columns `reads`.

    Each draw takes one of the first keys. The second result has the shapes of what it returns.
    """

    def prepare(keys: Sequence[jax.Array], *numbers: Any) -> Any:
        values = dict(zip(reads, numbers, strict=True))
        pairs = zip(draws, keys, strict=False)
        return finish(
            {d.sample: d.table(key, cell, values) for d, key in pairs}, keys[len(draws) :]
        )

    # Floats even if whole: JAX's integer 10**-1 is garbage, and 1 must not differ from 1.0.
    prepared, shapes = trace(prepare, any_keys(keys), *np.zeros(len(reads)))
    check_indices(" or ".join(draw.name for draw in draws), prepared)
    uses_key = used_inputs(prepared.program.jaxpr)[len(prepared.captured) :]
    for draw in (draw for draw, used in zip(draws, uses_key, strict=False) if not used):
        raise SpecError(
            f"{draw.name} does not use its key, so every replicate would be the same. Draw with "
            "jax.random and the key, not with NumPy's generators."
        )
    return prepared, shapes


def changes_by_itself(draw: Draw, cell: Cell, reads: Sequence[str]) -> bool:
    """Whether two traces of the draw differ, as they do if it takes numbers from NumPy."""

    def contents(tables: dict[str, Table], _: Any) -> Any:
        return [(table.columns, table.design.sampling) for table in tables.values()]

    def traced(again: bool) -> tuple[Any, Any]:
        with _tracing_again(again):
            found = trace_draws([draw], cell, reads, 1, contents)[0]
        return found.program.key, fingerprint(found.captured)

    # Digests are slower, but overlook the opaque objects that are new in each trace.
    first, second = traced(False), traced(True)
    return first != second and digest(*first) != digest(*second)
