"""Polars and Arrow tables as pandas ones. Neither library is imported.

Each library, like pandas itself, turns integers beside a null into floats. That would merge long
identifiers, so those are kept as Python integers.
"""

from typing import Any

import numpy as np
import pandas as pd

from twostage_jax._data.columns import would_round


def as_pandas(value: Any) -> Any:
    """A table as a DataFrame and a column as an array. Anything else is returned as it is."""
    library, kind = type(value).__module__.partition(".")[0], type(value).__name__
    if library == "pyarrow" and hasattr(value, "to_pandas"):
        return _from_arrow(value)
    if library != "polars":
        return value
    if kind == "LazyFrame":
        return as_pandas(value.collect())
    if kind == "DataFrame":  # its own `to_pandas` needs pyarrow
        return pd.DataFrame({column.name: _polars_column(column) for column in value})
    return _polars_array(value) if kind == "Series" else value


def exact_labels(labels: Any) -> pd.Series:
    """Labels as a Series, with every digit of the integers in a list or a masked array."""
    column = pd.Series(labels)
    if would_round(column) and isinstance(labels, list | tuple | np.ma.MaskedArray):
        values = labels.tolist() if isinstance(labels, np.ndarray) else labels
        if any(isinstance(value, int | np.integer) for value in values):
            return pd.Series(values, dtype=object)
    return column


def _from_arrow(value: Any) -> Any:
    converted = value.to_pandas()
    if not isinstance(converted, pd.DataFrame):
        is_rounded = would_round(converted)
        return (value.to_pandas(integer_object_nulls=True) if is_rounded else converted).to_numpy()
    if rounded := [i for i, (_, column) in enumerate(converted.items()) if would_round(column)]:
        exact = value.to_pandas(integer_object_nulls=True)
        for position in rounded:
            converted.isetitem(position, exact.iloc[:, position])
    return converted


def _polars_array(column: Any) -> np.ndarray:
    if not column.dtype.is_integer():
        return column.to_numpy()
    if would_round(pd.Series([column.min(), column.max()], dtype=float)):
        if column.null_count() or "128" in str(column.dtype):
            return np.array(column.to_list(), object)
    elif "128" in str(column.dtype):  # NumPy has no such type
        column = column.cast(int)
    return column.to_numpy()


def _polars_column(column: Any) -> Any:
    values = _polars_array(column)
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(values, column.dtype.categories.to_list(), ordered=True)
    return values if values.ndim == 1 else list(values)
