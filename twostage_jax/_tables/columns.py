"""One column at a time: its values as float64, and whether its rows line up with others'."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from twostage_jax._errors import DataError
from twostage_jax._layout import is_number_list

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


def indexes_of(data: Any) -> tuple[pd.Index, ...]:
    if isinstance(data, pd.Series | pd.DataFrame):
        return (data.index,)
    if isinstance(data, Mapping | tuple | list) and not is_number_list(data):
        parts = data.values() if isinstance(data, Mapping) else data
        return tuple(index for part in parts for index in indexes_of(part))
    return ()


def check_aligned(indexes: Sequence[pd.Index], subject: str) -> None:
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


def to_float(values: Any) -> Any:
    """A float64 array with NaN for gaps, or else a phrase saying why there can be none."""
    not_numbers = "holds {}, not real numbers. Encode it as numbers, such as 0/1 indicators."
    if isinstance(values, pd.DataFrame):
        parts = [to_float(column) for _, column in values.items()]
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
        flat = to_float(pd.Series(np.asarray(array).ravel().tolist(), dtype=object))
        if isinstance(flat, str) or array.dtype.kind != "O":
            return not_numbers.format(
                "text" if array.dtype.kind in "OSUT" else f"{array.dtype} values"
            )
        return flat.reshape(array.shape)
    return np.asarray(np.ma.filled(array.astype(np.float64, copy=False), np.nan))
