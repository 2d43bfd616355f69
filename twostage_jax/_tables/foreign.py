"""Polars and Arrow tables as pandas ones. Neither library is imported."""

from typing import Any

import pandas as pd


def as_pandas(value: Any) -> Any:
    """A table as a DataFrame and a column as an array. Anything else is returned as it is."""
    library, kind = type(value).__module__.partition(".")[0], type(value).__name__
    if library == "pyarrow" and hasattr(value, "to_pandas"):
        converted = value.to_pandas()
        return converted if isinstance(converted, pd.DataFrame) else converted.to_numpy()
    if library != "polars":
        return value
    if kind == "LazyFrame":
        return as_pandas(value.collect())
    if kind == "DataFrame":  # its own `to_pandas` needs pyarrow
        return pd.DataFrame({column.name: _polars_column(column) for column in value})
    return value.to_numpy() if kind == "Series" else value


def _polars_column(column: Any) -> Any:
    values = column.to_numpy()
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(values, column.dtype.categories.to_list())
    return values if values.ndim == 1 else list(values)
