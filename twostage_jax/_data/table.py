"""A user's data as float64 arrays with rows on axis 0."""

from collections import OrderedDict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from twostage_jax._data.columns import check_aligned, indexes_of, to_float
from twostage_jax._data.sample import Design, as_sample, read_design
from twostage_jax._errors import DataError, suggestion
from twostage_jax._layout import array_module, is_number_list, path_label


@dataclass(frozen=True)
class Table:
    """A pytree of columns, flattened, and a 0/1 mask of the rows that a stage uses (or None: all).

    `unreadable` holds the columns that are not numbers, each with the reason. They are an error
    only if a function asks for them.
    """

    name: str
    columns: tuple[Any, ...]
    labels: tuple[str, ...]
    structure: Any
    unreadable: Mapping[Hashable, str]
    size: int
    indexes: tuple[pd.Index, ...]
    design: Design
    mask: Any

    @property
    def units(self) -> pd.Index:
        """A label for each cluster, or else for each row."""
        if self.design.clusters is not None:
            return self.design.clusters
        return self.indexes[0] if self.indexes else pd.RangeIndex(self.size)

    def selected(self) -> Any:
        """The pytree on the rows in use. Under a traced mask, a used row stands in for the rest."""
        if self.mask is None:
            return jax.tree.unflatten(self.structure, self.columns)
        xp = array_module(self.mask)
        if xp is np:
            rows = np.flatnonzero(self.mask == 1)
        else:
            rows = xp.where(self.mask == 1, xp.arange(self.size), xp.argmax(self.mask == 1))
        columns = [array_module((c, rows)).asarray(c)[rows] for c in self.columns]
        return jax.tree.unflatten(self.structure, columns)

    def where(self, rows: Any, option: str) -> "Table":
        """Use only `rows`: booleans, or the name of a column of them."""
        if rows is None:
            return self
        if isinstance(rows, str):
            if rows not in self.labels:
                raise self.no_column(rows, f"{option}={rows!r}")
            rows = self.columns[self.labels.index(rows)]
        values = to_float(rows)
        if isinstance(values, str) or values.shape != (self.size,):
            raise DataError(f"{option} must hold one boolean for each of the {self.size} rows.")
        check_aligned([*self.indexes, *indexes_of(rows)], f"{option} and {self.name}")
        return replace(self, mask=values if self.mask is None else values * self.mask)

    def no_column(self, key: Hashable, reader: str) -> DataError:
        if key in self.unreadable:
            return DataError(
                f"{reader} reads column {key!r} of {self.name}, which {self.unreadable[key]}"
            )
        hint = suggestion(key, [*self.labels, *self.unreadable])
        return DataError(f"{reader} reads column {key!r}, which {self.name} does not have. {hint}")


def as_table(data: Any, name: str) -> Table:
    """Convert data or a `Sample`. Only shapes and types are checked, so tracers pass."""
    sample = as_sample(data)
    data = sample.data
    unreadable: dict[Hashable, str] = {}
    indexes = indexes_of(data)
    if any(len(index) == 0 for index in indexes):
        raise DataError(f"{name} has no rows.")
    if isinstance(data, pd.DataFrame | Mapping):
        data = _readable(data, unreadable)
    pairs, structure = jax.tree.flatten_with_path(data, is_leaf=is_number_list)
    labels = tuple(path_label(path, name) for path, _ in pairs)
    columns = tuple(to_float(leaf) for _, leaf in pairs)
    if not columns:
        advice = [f"Column {key!r} {reason}" for key, reason in unreadable.items()]
        advice.append("Pass a DataFrame or a pytree of arrays.")
        raise DataError(f"{name} has no numeric columns. {advice[0]}")
    for label, column in zip(labels, columns, strict=True):
        if isinstance(column, str):
            raise DataError(f"{label!r} in {name} {column}")
        if column.ndim == 0:
            raise DataError(
                f"{label!r} in {name} is a single number, but every array needs its rows on axis "
                "0. Put constants in the function instead."
            )
        if len(column) != len(columns[0]):
            raise DataError(
                f"The arrays in {name} differ in their number of rows: {labels[0]!r} has "
                f"{len(columns[0])} and {label!r} has {len(column)}. Rows go on axis 0."
            )
    if len(columns[0]) == 0:
        raise DataError(f"{name} has no rows.")
    check_aligned(indexes, f"The pandas objects in {name}")
    size = len(columns[0])
    design = read_design(sample, size, name)
    return Table(
        name, columns, labels, structure, unreadable, size, indexes, design, design.present
    )


def _readable(data: Any, unreadable: dict[Hashable, str]) -> Any:
    """The numeric entries of a DataFrame or mapping. The others go into `unreadable`."""
    kept: dict[Hashable, Any] = OrderedDict()  # unlike a dict's, its keys need not be sortable
    for key, value in data.items():
        is_leaf = is_number_list(value) or jax.tree_util.all_leaves([value])
        column = to_float(value) if is_leaf else value
        if key in kept or key in unreadable:
            kept.pop(key, None)
            unreadable[key] = "is the name of more than one column. Rename them."
        elif isinstance(column, str):
            unreadable[key] = column
        else:
            kept[key] = column
    return kept
