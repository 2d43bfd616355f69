"""A column of cells as numbers, booleans, dates or text."""

import datetime
import itertools
import math
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from twostage_jax._errors import DataError, warn
from twostage_jax._tables.files.layout import trimmed
from twostage_jax._tables.files.numbers import MARKS, Readings, has_unit

_MISSING = frozenset({"", "NA", ".", "N/A", "#N/A"})
_MISSING_NUMBER = re.compile(r"[-+]?nan|n/?a|<na>|null|\\n|\.[a-z_]", re.IGNORECASE)
_BOOLEANS = {"true": True, "false": False}
_SUMMARY = re.compile(
    r"((grand )?totals?|sum|mean|average|median|summe|gesamt|totale|moyenne|合計|итого):?", re.I
)
_CODE = re.compile(r"[A-Z]{2,5}")
_EXACT = 2**53
_MOST_LEVELS = 8  # of labels that look like measurements, such as <65 or 10 mg


class Column:
    """The work is done on the distinct cells, which `codes` puts back in their rows."""

    def __init__(self, name: str, cells: Sequence[Any], numbers: Sequence[int]) -> None:
        self.name, self._numbers = name, numbers
        self._codes, distinct = pd.factorize(np.array(cells, object), use_na_sentinel=False)
        self._cells = [trimmed(cell) for cell in distinct]
        self._missing = np.array([cell in _MISSING for cell in self._cells], bool)
        self._no_number = self._missing | np.array([*map(_is_missing_number, self._cells)])
        self._present = list(itertools.compress(self._cells, ~self._no_number))
        values = np.full((2, len(self._cells)), np.nan)
        values[:, ~self._no_number] = Readings.of([*map(_as_numeral, self._present)]).values
        for index, cell in enumerate(self._cells):
            if isinstance(cell, int | float):
                values[:, index] = cell
        self._readings = Readings(values)
        self._stray = ~self._no_number & ~self._readings.is_number

    @property
    def is_numeric(self) -> bool:
        return not self._stray.any()

    @property
    def marks(self) -> set[str]:
        """The decimal marks that it proves the file to use."""
        return {mark for mark in MARKS if self.is_numeric and self._readings.needs(mark).any()}

    @property
    def ends_in_a_summary(self) -> bool:
        """Whether the last cell alone says "Total" or the like."""
        last = self._codes[-1]
        return bool(_SUMMARY.fullmatch(str(self._cells[last]))) and last not in self._codes[:-1]

    @property
    def ends_in_a_sum(self) -> bool:
        values = np.nan_to_num(np.fmin(*self._readings.values))[self._codes]
        others, last = values[:-1], values[-1]
        if np.count_nonzero(others) <= 3 or last <= others.max():
            return False
        return math.isclose(last, sum(others.tolist()))

    def text(self, verbatim: bool) -> pd.Series:
        """If `verbatim`, only an empty cell is missing."""
        missing = [cell == "" for cell in self._cells] if verbatim else self._missing
        labels = np.array([str(cell) for cell in self._cells], object)
        labels[missing] = None
        if (
            not verbatim
            and "NA" in self._cells
            and self._present
            and all(_CODE.fullmatch(str(c)) for c in self._present)
        ):
            warn(
                f"In column {self.name!r}, NA is read as missing. If it is a code like "
                f"{self._present[0]!r}, name the column in text=."
            )
        return pd.Series(labels[self._codes].tolist())

    def refuse_strays(self) -> None:
        """Text in a column that is mostly numbers, by its cells or by its distinct values."""
        with_unit = self._stray.copy()
        with_unit[self._stray] = [
            has_unit(str(self._cells[i])) for i in np.flatnonzero(self._stray)
        ]
        if np.sum(self._readings.is_number | with_unit) <= _MOST_LEVELS:
            with_unit[:] = False
        numeric, other = self._readings.is_number | with_unit, self._stray & ~with_unit
        counts = np.bincount(self._codes)
        if self._stray.any() and (counts @ numeric > counts @ other or numeric.sum() > other.sum()):
            more = counts @ self._stray - 1
            hint = ""
            if not more and self._stray[self._codes[0]]:
                hint = f" If that row is the header, give header={self._numbers[0]}."
            raise DataError(
                f"column {self.name!r} holds numbers, but {self._first(self._stray)}"
                f"{f' and {more} more rows hold text' if more else ''}. Correct it or leave it "
                f"empty; or, if the column holds labels, name it in text=.{hint}"
            )

    def values(
        self, decimal: str | None, marks: Collection[str], delimiter: str, mixed: bool
    ) -> pd.Series:
        """`decimal` is the user's, and `marks` the whole file's. `mixed` labels may be numbers."""
        if self.is_numeric:
            values = self._readings.values[MARKS.index(self._mark(decimal, marks, delimiter))]
            return self._as_whole(values)
        if all(str(cell).lower() in _BOOLEANS for cell in self._present):
            flags = pd.array([_BOOLEANS.get(str(c).lower()) for c in self._cells], "boolean")
            return pd.Series(flags[self._codes], dtype=None if flags.isna().any() else bool)
        if all(isinstance(cell, datetime.date) for cell in self._present):
            dates = pd.Series(self._cells, dtype=object).mask(self._no_number)
            return pd.Series(pd.to_datetime(dates).array[self._codes])
        if not mixed:
            self.refuse_strays()
        return self.text(verbatim=False)

    def _mark(self, decimal: str | None, marks: Collection[str], delimiter: str) -> str:
        readings, own = self._readings, self.marks
        if decimal and own - {decimal}:
            found = self._first(readings.needs((own - {decimal}).pop()))
            raise DataError(
                f"in column {self.name!r}, {found}, which decimal={decimal!r} rules out."
            )
        if len(own) == 2:
            found = ", and ".join(self._first(readings.needs(mark)) for mark in MARKS)
            raise DataError(f"column {self.name!r} mixes decimal points and commas: {found}.")
        if decimal or own or not readings.ambiguous.any():
            return decimal or (own.pop() if own else ".")
        # Commas between cells count for the point, against a list such as "1,2" in another column.
        evidence = {*marks, "."} if delimiter == "," else set(marks)
        if len(evidence) == 1:
            return evidence.pop()
        # Nothing settles it, and 1.234 beside 950 is as likely to be a count as a fraction.
        counts = (abs(readings.values[0][~readings.ambiguous]) >= 100).any()
        dotted = all("," not in str(self._cells[i]) for i in np.flatnonzero(readings.ambiguous))
        if dotted and not (evidence or counts or delimiter == ";"):
            return "."
        raise DataError(
            f"in column {self.name!r}, {self._first(readings.ambiguous)}, which is ambiguous: its "
            'separator may mark decimals or thousands. Give decimal="." or decimal=",".'
        )

    def _as_whole(self, values: np.ndarray) -> pd.Series:
        """Whole numbers as integers. Those too long for a float are labels, and stay text."""
        finite = values[np.isfinite(values)]
        if (abs(finite) > _EXACT).any():
            if all(isinstance(cell, str) and cell.isdigit() for cell in self._present):
                return self.text(verbatim=False)
        elif len(finite) == len(values) and (values == np.round(values)).all():
            return pd.Series(values.astype(np.int64)[self._codes])
        return pd.Series(values[self._codes])

    def _first(self, flagged: np.ndarray) -> str:
        row = int(np.argmax(flagged[self._codes]))
        return f"row {self._numbers[row]} holds {str(self._cells[self._codes[row]])[:40]!r}"


def _is_missing_number(cell: Any) -> bool:
    return isinstance(cell, str) and len(cell) < 5 and bool(_MISSING_NUMBER.fullmatch(cell))


def _as_numeral(cell: Any) -> str:
    """A workbook's own numbers need no reading, so they stand in as a harmless one."""
    return "0" if isinstance(cell, int | float) else str(cell)
