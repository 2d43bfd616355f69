"""The columns of a DataFrame that a recipe needs, checked and in plain types."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from twostage_jax._errors import DataError, listing, suggestion
from twostage_jax._tables.columns import holds_numbers
from twostage_jax._tables.missing import incomplete_rows, refuse_infinite


@dataclass(frozen=True)
class Frame:
    """The complete rows of a user's table, numbered from zero, and where they stood in it."""

    subject: str
    rows: pd.DataFrame
    complete: np.ndarray

    def restore(self, values: np.ndarray) -> np.ndarray:
        """Put back the incomplete rows as NaN, for the engine to drop and count."""
        full = np.full((len(self.complete), *values.shape[1:]), np.nan)
        full[self.complete] = values
        return full


def check_table(data: Any, subject: str) -> None:
    if not isinstance(data, pd.DataFrame):
        raise DataError(f"{subject} must be a pandas DataFrame, not {type(data).__name__}.")
    if len(data) == 0:
        raise DataError(f"{subject} has no rows.")


def as_frame(data: Any, columns: Sequence[Hashable], subject: str, missing: str) -> Frame:
    """Take `columns` from `data`. `subject` names the stage and the table in messages."""
    check_table(data, subject)
    for name in columns:
        if not isinstance(name, Hashable) or name not in data.columns:
            raise DataError(f"{subject} has no column {name!r}. {suggestion(name, data.columns)}")
        if not isinstance(data[name], pd.Series):
            raise DataError(f"{subject} has more than one column called {name!r}. Rename them.")
    gaps = {name: data[name].isna().to_numpy() for name in columns}
    complete = ~incomplete_rows(gaps, len(data), subject, missing)
    rows = {name: _plain(data[name][complete], subject).reset_index(drop=True) for name in columns}
    numeric = {name: column for name, column in rows.items() if holds_numbers(column)}
    refuse_infinite(
        {name: np.isinf(column.to_numpy()) for name, column in numeric.items()}, subject
    )
    return Frame(subject, pd.DataFrame(rows), complete)


def conform(rows: Frame, reference: Frame, factors: Collection[Hashable]) -> Frame:
    """Give `rows` the types and levels that its columns have in `reference`.

    `factors` are the columns that are categorical even if they hold numbers.
    """
    columns = dict(rows.rows.items())
    for name, model in reference.rows.items():
        column = columns[name]
        kinds = _kind(column, name in factors), _kind(model, name in factors)
        if kinds[0] != kinds[1]:
            raise DataError(
                f"{rows.subject} holds {kinds[0]} in column {name!r}, but the first stage's sample "
                f"holds {kinds[1]} there. Give the column the same type in both."
            )
        if name in factors or not holds_numbers(model):
            known = levels(model)
            if unseen := [level for level in levels(column) if level not in set(known)]:
                raise DataError(
                    f"{rows.subject} has levels of {name!r} that the first stage never saw: "
                    f"{listing(unseen)}. It knows {listing(known)}. Merge or relabel the levels."
                )
            columns[name] = column.astype(object).astype(model.dtype)
    return Frame(rows.subject, pd.DataFrame(columns), rows.complete)


def levels(column: pd.Series) -> list[Any]:
    """The values that occur, as Python objects, in a stable order."""
    return sorted(column.drop_duplicates().tolist(), key=lambda v: (isinstance(v, str), v))


def _kind(column: pd.Series, is_factor: bool) -> str:
    if holds_numbers(column):
        return "numbers"
    if isinstance(column.dtype, pd.CategoricalDtype) and holds_numbers(column.astype(object)):
        return "numbers" if is_factor else "numbers as categories"
    return "text"


def _plain(column: pd.Series, subject: str) -> pd.Series:
    """bool, int64, float64, text, or a categorical with no unused level."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if holds_numbers(column):
        kind = pd.api.types.infer_dtype(column)
        return column.astype({"boolean": bool, "integer": np.int64}.get(kind, np.float64))
    values = column.astype(object)
    is_text = values.map(lambda value: isinstance(value, str)).to_numpy(bool)
    if is_text.all():
        return values
    if is_text.any() and all(isinstance(value, Number) for value in values[~is_text]):
        raise DataError(
            f"{subject} mixes numbers and text in column {column.name!r}: row "
            f"{column.index[is_text][0]} holds {values[is_text].iloc[0]!r}. Correct it, or "
            "mark it as missing."
        )
    raise DataError(
        f"{subject} holds {type(values[~is_text].iloc[0]).__name__} values in column "
        f"{column.name!r}. Convert them to numbers or text."
    )
