"""The matrix of a formula, in compiled code.

Each column is a product of numeric factors, times an entry that depends on the row's levels. Those
entries come from encoding every combination of the levels as `fit` would, with the numbers at 1.
"""

import math
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from twostage_jax._data.chosen import is_formula, side_of
from twostage_jax._data.encoding import warn_of_single_levels
from twostage_jax._data.expressions import Expression
from twostage_jax._data.formulas import Side
from twostage_jax._data.groups import Grouped, column_names
from twostage_jax._data.table import Table
from twostage_jax._errors import SpecError, listing
from twostage_jax._simulation.arithmetic import Coded, NotCompiled, computed
from twostage_jax._simulation.method import Method
from twostage_jax._simulation.uncompiled.forms import Unpacked

_MOST_COMBINATIONS = 10_000


def formula_columns(methods: Iterable[Method]) -> dict[Hashable, bool]:
    """The columns in the methods' formulas, with True for those inside `C(...)`."""
    entries = (entry for method in methods for entry in (method.columns or {}).items())
    sides = [side_of(key, own) for key, own in entries if is_formula(own)]
    factors = {name for side in sides for name in side.factors}
    return {name: name in factors for side in sides for name in side.columns}


def with_formula(table: Table, key: str, formula: str) -> Table:
    side = side_of(key, formula, column_names(table.source))
    if not side.terms:
        raise SpecError(f"{side.option} has no terms. For a constant alone, write ~ 1.")
    levels, option = _levels(side, table), side.option
    shape = table.source["present"].shape if isinstance(table.source, Grouped) else (table.size,)
    read: dict[Hashable, Any] = {}

    def column(name: Hashable) -> Any:
        if isinstance(table, Unpacked) and name in levels.keys() & table.unreadable.keys():
            return Coded(table.factors[name], levels[name])
        read[name] = table.own(name, option)
        if np.shape(read[name]) != shape:
            raise SpecError(f"{option} has {name!r}, which must hold one number in each row.")
        return read[name]

    numbers = {
        text: _numbers(part, column, option)
        for text, part in side.expressions.items()
        if not _is_decided_by(levels, part, table)
    }
    side.report_doubts(numbers.__contains__)  # The values are unknown, so none counts as 0 or 1.
    labels, widths, entries = _encoded(side, levels, numbers, table)

    codes = [table.factors[name] for name in levels] if isinstance(table, Unpacked) else []
    if codes:
        row = jnp.ravel_multi_index(codes, [*map(len, levels.values())], mode="clip")
        has_levels = jnp.min(jnp.stack(codes), axis=0) >= 0
        entries = jnp.where(has_levels[:, None], jnp.take(entries, row, 0, mode="clip"), np.nan)
    products = []
    for term, width in zip(side.terms, widths, strict=True):
        own = (numbers[text] for text in term if text in numbers)
        products += [math.prod(own, start=np.ones(shape))] * width
    matrix = jnp.stack(products, axis=-1)
    table = table.with_entries({key: matrix * entries if np.ndim(entries) else matrix}, {key})
    return replace(table, terms={**table.terms, key: labels}, origins={**table.origins, key: read})


def _numbers(part: Expression, column: Callable[[Hashable], Any], option: str) -> Any:
    if part.is_column:
        return column(*part.columns.values())
    try:
        return computed(part.tree, lambda name: column(part.columns[name]))
    except NotCompiled:
        raise SpecError(
            f"{option} has {part.label!r}, which a simulation cannot compile. A term can be "
            "arithmetic on one row's numbers, such as I(x**2), log(x) or I(x > 0), or a factor of "
            "a table from ts.from_numpy. Make this one a column in the draw; or fit uncompiled, "
            "with ts.Method(lambda data: spec.fit(data, columns=...))."
        ) from None


def _is_decided_by(levels: Collection[Hashable], part: Expression, table: Table) -> bool:
    """True for a column of labels, and for `C(...)` of a column."""
    columns = {*part.columns.values()}
    if part.is_column:
        return columns <= table.unreadable.keys() & levels
    return bool(columns) and columns == {*part.factors} and columns <= {*levels}


def _levels(side: Side, table: Table) -> dict[Hashable, tuple[Any, ...]]:
    """The levels of each column of labels that a formula reads."""
    known = table.levels if isinstance(table, Unpacked) else {}
    wanted = (name for name in side.columns if name in side.factors or name in table.unreadable)
    levels = {name: known[name] for name in wanted if name in known}
    if math.prod(map(len, levels.values())) > _MOST_COMBINATIONS:
        raise SpecError(
            f"In {side.option}, {listing(levels)} have over {_MOST_COMBINATIONS:,} combinations of "
            "levels. Make their dummies in the draw."
        )
    return levels


def _encoded(
    side: Side, levels: Mapping[Hashable, tuple[Any, ...]], numeric: Collection[str], table: Table
) -> tuple[tuple[str, ...], list[int], Any]:
    """The labels of the columns, how many each term has, and the entries by combination.

    If every entry is 1, the number 1 is returned in place of the matrix of entries.
    """
    from twostage_jax._data.matrices import Factors  # formulaic is slow to load

    rows = pd.MultiIndex.from_product([[0], *levels.values()]).to_frame(index=False)
    rows = rows.iloc[:, 1:].set_axis(list(levels), axis=1)
    for name in levels.keys() & table.unreadable.keys():
        rows[name] = pd.Categorical(rows[name], levels[name])
    others = {text: part for text, part in side.expressions.items() if text not in numeric}
    factors = Factors.of(others, rows, {}, table.name)
    factors.values.update(dict.fromkeys(numeric, pd.Series(1.0, rows.index)))
    warn_of_single_levels(side, factors)
    names, entries, spec = factors.matrix(side.formula)
    widths = [len(term.columns) for term in spec.structure]
    return tuple(names), widths, 1.0 if not levels and (entries == 1).all() else entries
