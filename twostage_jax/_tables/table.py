"""A user's data as float64 arrays with rows on axis 0."""

import itertools
from collections import OrderedDict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from twostage_jax._errors import DataError, suggestion
from twostage_jax._layout import array_module, is_number_list, path_label

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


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
    mask: Any = None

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
        values = _to_float(rows)
        if isinstance(values, str) or values.shape != (self.size,):
            raise DataError(f"{option} must hold one boolean for each of the {self.size} rows.")
        _check_aligned([*self.indexes, *_indexes(rows)], f"{option} and {self.name}")
        return replace(self, mask=values)

    def no_column(self, key: Hashable, reader: str) -> DataError:
        if key in self.unreadable:
            return DataError(
                f"{reader} reads column {key!r} of {self.name}, which {self.unreadable[key]}"
            )
        hint = suggestion(key, [*self.labels, *self.unreadable])
        return DataError(f"{reader} reads column {key!r}, which {self.name} does not have. {hint}")


def as_table(data: Any, name: str) -> Table:
    """Convert a DataFrame or a pytree. Only shapes and types are checked, so tracers pass."""
    unreadable: dict[Hashable, str] = {}
    indexes = _indexes(data)
    if any(len(index) == 0 for index in indexes):
        raise DataError(f"{name} has no rows.")
    if isinstance(data, pd.DataFrame | Mapping):
        data = _readable(data, unreadable)
    pairs, structure = jax.tree.flatten_with_path(data, is_leaf=is_number_list)
    labels = tuple(path_label(path, name) for path, _ in pairs)
    columns = tuple(_to_float(leaf) for _, leaf in pairs)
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
    _check_aligned(indexes, f"The pandas objects in {name}")
    return Table(name, columns, labels, structure, unreadable, len(columns[0]), indexes)


def _indexes(data: Any) -> tuple[pd.Index, ...]:
    if isinstance(data, pd.Series | pd.DataFrame):
        return (data.index,)
    if isinstance(data, Mapping | tuple | list) and not is_number_list(data):
        parts = data.values() if isinstance(data, Mapping) else data
        return tuple(index for part in parts for index in _indexes(part))
    return ()


def _check_aligned(indexes: Sequence[pd.Index], subject: str) -> None:
    """Rows are matched by position, which is wrong if the indexes say otherwise."""
    for first, second in itertools.combinations(indexes, 2):
        if not (first.equals(second) or _unrelated(first, second) or _unrelated(second, first)):
            raise DataError(
                f"{subject} have different indexes, so their rows may not line up. Reindex them, "
                "or use .to_numpy() to match rows by position."
            )


def _unrelated(default: pd.Index, other: pd.Index) -> bool:
    """A default index says nothing about an index of other labels, such as a filtered table's."""
    return default.equals(pd.RangeIndex(len(default))) and not other.isin(default).all()


def holds_numbers(column: pd.Series) -> bool:
    if column.dtype == object:
        return pd.api.types.infer_dtype(column, skipna=True) in _NUMBERS
    return column.dtype.kind in "biuf"


def _readable(data: Any, unreadable: dict[Hashable, str]) -> Any:
    """The numeric entries of a DataFrame or mapping. The others go into `unreadable`."""
    kept: dict[Hashable, Any] = OrderedDict()  # unlike a dict's, its keys need not be sortable
    for key, value in data.items():
        is_leaf = is_number_list(value) or jax.tree_util.all_leaves([value])
        column = _to_float(value) if is_leaf else value
        if key in kept or key in unreadable:
            kept.pop(key, None)
            unreadable[key] = "is the name of more than one column. Rename them."
        elif isinstance(column, str):
            unreadable[key] = column
        else:
            kept[key] = column
    return kept


def _to_float(values: Any) -> Any:
    """A float64 array with NaN for gaps, or else a phrase saying why there can be none."""
    not_numbers = "holds {}, not real numbers. Encode it as numbers, such as 0/1 indicators."
    if isinstance(values, pd.DataFrame):
        parts = [_to_float(column) for _, column in values.items()]
        reasons = [part for part in parts if isinstance(part, str)]
        return reasons[0] if reasons else np.array(parts).reshape(values.shape[::-1]).T
    if isinstance(values, pd.Series):
        if holds_numbers(values):
            return values.to_numpy(dtype=np.float64, na_value=np.nan)
        is_text = pd.api.types.is_string_dtype(values.dtype)
        return not_numbers.format("text" if is_text else f"{values.dtype} values")
    if isinstance(values, jax.Array):
        real = jax.numpy.isdtype(values.dtype, ("bool", "integral", "real floating"))
        return values.astype(np.float64) if real else not_numbers.format(f"{values.dtype} values")
    try:
        array = np.asanyarray(values)
    except ValueError:
        return "has rows of different lengths. Give every row the same shape."
    if array.dtype.kind not in "biuf":
        flat = _to_float(pd.Series(np.asarray(array).ravel().tolist(), dtype=object))
        if isinstance(flat, str) or array.dtype.kind != "O":
            return not_numbers.format(
                "text" if array.dtype.kind in "OSUT" else f"{array.dtype} values"
            )
        return flat.reshape(array.shape)
    return np.asarray(np.ma.filled(array.astype(np.float64, copy=False), np.nan))
