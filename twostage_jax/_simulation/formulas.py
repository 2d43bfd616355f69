"""The matrix of a formula, in compiled code.

Each column is a product of numeric columns, times an entry that depends on the row's levels. Those
entries come from encoding every combination of the levels as `fit` would, with the numbers at 1.
"""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from twostage_jax._data.chosen import is_formula
from twostage_jax._data.formulas import Side, parse_terms
from twostage_jax._data.groups import Grouped
from twostage_jax._data.table import Table
from twostage_jax._errors import SpecError, listing
from twostage_jax._simulation.method import Method
from twostage_jax._simulation.uncompiled.forms import Unpacked

_MOST_COMBINATIONS = 10_000


def formula_columns(methods: Iterable[Method]) -> dict[Hashable, bool]:
    """The columns in the methods' formulas, with True for those inside `C(...)`."""
    entries = (entry for method in methods for entry in (method.columns or {}).items())
    sides = [parse_terms(own, f"columns[{key!r}]", []) for key, own in entries if is_formula(own)]
    factors = {name for side in sides for name in side.factors}
    return {name: name in factors for side in sides for name in side.columns}


def with_formula(table: Table, key: str, formula: str) -> Table:
    side = parse_terms(formula, option := f"columns[{key!r}]", [])
    levels = _levels(side, table)
    numbers = {name: table.own(name, option) for name in side.columns if name not in levels}
    shape = table.source["present"].shape if isinstance(table.source, Grouped) else (table.size,)
    if wide := [name for name, values in numbers.items() if np.shape(values) != shape]:
        raise SpecError(f"{option} has {listing(wide)}, which must hold one number in each row.")
    labels, widths, entries = _encoded(side, levels, table)

    codes = [table.factors[name] for name in levels] if isinstance(table, Unpacked) else []
    if codes:
        row = jnp.ravel_multi_index(codes, [*map(len, levels.values())], mode="clip")
        has_levels = jnp.min(jnp.stack(codes), axis=0) >= 0
        entries = jnp.where(has_levels[:, None], jnp.take(entries, row, 0, mode="clip"), np.nan)
    products = []
    for term, width in zip(side.terms, widths, strict=True):
        names = (name for factor in term for name in side.expressions[factor].columns.values())
        own = (numbers[name] for name in names if name in numbers)
        products += [math.prod(own, start=np.ones(shape))] * width
    matrix = jnp.stack(products, axis=-1)
    table = table.with_entries({key: matrix * entries if np.ndim(entries) else matrix}, {key})
    return replace(
        table, terms={**table.terms, key: labels}, origins={**table.origins, key: numbers}
    )


def _levels(side: Side, table: Table) -> dict[Hashable, tuple[Any, ...]]:
    """The levels of each factor in a formula. Any function of a column but `C` is refused."""
    known = table.levels if isinstance(table, Unpacked) else {}
    wanted = (name for name in side.columns if name in side.factors or name in table.unreadable)
    levels = {name: known[name] for name in wanted if name in known}
    for text, part in side.expressions.items():
        columns = {*part.columns.values()}
        if not (part.is_column or (columns == {*part.factors} and columns <= {*levels})):
            raise SpecError(
                f"{side.option} has {text!r}, but a compiled formula can only add and multiply "
                "numeric columns, and the factors of a table from ts.from_numpy. Make that term a "
                "column in the draw; or fit uncompiled, with "
                "ts.Method(lambda data: spec.fit(data, columns=...))."
            )
    if math.prod(map(len, levels.values())) > _MOST_COMBINATIONS:
        raise SpecError(
            f"In {side.option}, {listing(levels)} have over {_MOST_COMBINATIONS:,} combinations of "
            "levels. Make their dummies in the draw."
        )
    return levels


def _encoded(
    side: Side, levels: Mapping[Hashable, tuple[Any, ...]], table: Table
) -> tuple[tuple[str, ...], list[int], Any]:
    """The labels of the columns, how many each term has, and the entries by combination.

    If every entry is 1, the number 1 is returned in place of the matrix of entries.
    """
    from twostage_jax._data.matrices import Factors  # formulaic is slow to load

    choices = {name: levels.get(name, (1.0,)) for name in side.columns}
    rows = pd.MultiIndex.from_product([[0], *choices.values()]).to_frame(index=False)
    rows = rows.iloc[:, 1:].set_axis(list(choices), axis=1)
    for name in levels.keys() & table.unreadable.keys():
        rows[name] = pd.Categorical(rows[name], levels[name])
    names, entries, spec = Factors.of(side.expressions, rows, {}, table.name).matrix(side.formula)
    widths = [len(term.columns) for term in spec.structure]
    return tuple(names), widths, 1.0 if not levels and (entries == 1).all() else entries
