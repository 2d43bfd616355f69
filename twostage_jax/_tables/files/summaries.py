"""Rows of totals, means and the like below the data, which would pass for more observations.

A label such as Total may also be data. So most rows need a second sign to be refused: they stand
apart from the rows above, or their numbers sum those up too closely for chance.
"""

import functools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from twostage_jax._errors import DataError
from twostage_jax._tables.files.layout import RowNumbers

_LAST_ROWS = 40
_MOST_COLUMNS = 12  # These are enough to judge a row by.

_CLEAR = r"(grand )?totals?|sum|mean|average|median|summe|gesamt|totale|moyenne|合計|итого"
_LIKELY = (
    rf"{_CLEAR}|sub-?totals?|sums|means|averages|avg|overall|summary|mittelwert|durchschnitt|"
    r"insgesamt|m[eé]dia|promedio|somme|suma|soma|totaal|gemiddelde|平均|合计|总计|среднее|всего"
)
_POSSIBLE = (
    rf"{_LIKELY}|all|count|n|sd|s\.d|std|st\.? ?dev|standard (deviation|error)|se|sem|variance|"
    r"min|max|minimum|maximum|range|iqr"
)
_is_clear = re.compile(rf"({_CLEAR}):?", re.IGNORECASE).fullmatch
_has_likely, _has_possible = (
    re.compile(rf"(?<![^\W_])({words})(?![^\W_])", re.IGNORECASE).search
    for words in (_LIKELY, _POSSIBLE)
)


class Judged(Protocol):
    """A column's numbers, with NaN in other cells, and its text. It may lack either."""

    @property
    def numbers(self) -> np.ndarray | None: ...

    @property
    def words(self) -> pd.Series | None: ...


def refuse_summaries(columns: Sequence[Judged], rows: RowNumbers) -> None:
    table = _Table(columns, rows)
    with np.errstate(all="ignore"):
        found = min([*table.labelled(), *table.sums(), *table.unlabelled()], default=None)
    if found is not None:
        which = "its last row, {}," if found == len(rows) - 1 else "row {}"
        raise DataError(
            f"{which.format(rows[found])} looks like a total or an average of the rows above it. "
            "Delete every such row; or, if it is data, name its label's column in text=."
        )


class _Table:
    """Each public method gives the positions of the summary rows that it finds."""

    def __init__(self, columns: Sequence[Judged], rows: RowNumbers) -> None:
        self._size, self._break = len(rows), rows.first_break
        self._start = max(self._size - _LAST_ROWS, 0)
        self._numbers = [n for column in columns if (n := column.numbers) is not None]
        self._text = [words for column in columns if (words := column.words) is not None]
        self._last = [
            np.asarray(words.array[self._start :], object).tolist() for words in self._text
        ]

    def labelled(self) -> Iterator[int]:
        cells = {cell for last in self._last for cell in last if isinstance(cell, str)}
        suspects = set(filter(_has_possible, cells))
        for words, last in zip(self._text, self._last, strict=True):
            labels = [cell for cell in dict.fromkeys(last) if cell in suspects]
            for label in labels[:3] + labels[3:][-1:]:
                # A word such as N counts only where nothing but such words follows it.
                below = {cell for cell in last[last.index(label) :] if isinstance(cell, str)}
                if _has_likely(label) or below <= suspects:
                    row = int(np.argmax(_equal(words, label)))
                    if self._is_summary(row, label, words):
                        yield row

    def sums(self) -> Iterator[int]:
        if not self._numbers:
            return
        last = np.array([values[self._start :] for values in self._numbers], float)
        filled = np.isfinite(last).sum(axis=0)
        peaks = last[:, 1:] > np.fmax.accumulate(np.nan_to_num(last), axis=1)[:, :-1]
        for i, row in enumerate(range(self._start + 1, self._size)):
            needed = 2 if row == self._size - 1 else max(2, filled[i + 1] / 2)
            columns = np.flatnonzero(peaks[:, i])
            if row > 3 and len(columns) >= needed:
                columns = columns if needed == 2 else columns[:_MOST_COLUMNS]
                found = sum(_is_sum(self._numbers[j], row) for j in columns)
                if found >= max(2, min(needed, len(columns) / 2)):
                    yield row

    def unlabelled(self) -> Iterator[int]:
        for row in {self._break, *self._unidentified}:
            if max(self._start, 3) <= row < self._size and self._chance(row) < 1e-3:
                yield row
        if self._size > 4 and self._chance(self._size - 1, whole=True) < 1e-6:
            yield self._size - 1

    def _is_summary(self, row: int, label: str, words: pd.Series) -> bool:
        clear, likely = bool(_is_clear(label)), bool(_has_likely(label))
        if clear and row == self._size - 1:
            return True
        if row < 2 or (row < self._start and not likely):
            return False
        is_short_block = 2 * (self._size - row) <= row + 2
        if likely and is_short_block and self._break <= row <= self._break + 2:
            return True
        if (clear or (likely and is_short_block)) and row in self._unidentified:
            return True
        above = words.iloc[max(row - 10 * _LAST_ROWS, 0) : row].tolist()
        if all(isinstance(cell, str) for cell in above) and row > 3:
            are_numbers = all(re.fullmatch(r"[-+\d.,]+", cell) for cell in above)
            are_names = len(set(above)) == len(above)
            are_numbered = are_names and all(re.search(r"\d", cell) for cell in above)
            is_unnumbered = likely or not re.search(r"\d", label)
            if (
                (clear and are_names)
                or (are_numbered and is_unnumbered)
                or (likely and are_numbers)
            ):
                return clear or not any(map(_has_possible, above))
        return self._chance(row) < (1e-2 if clear else 1e-3)

    @functools.cached_property
    def _unidentified(self) -> set[int]:
        """The last rows that are the first to have no identifier in a column of them."""
        found = set()
        for words, last in zip(self._text[:_MOST_COLUMNS], self._last, strict=False):
            if not all(isinstance(cell, str) for cell in last):
                row = int(np.argmax(words.isna().to_numpy()))
                if row >= max(self._start, 4) and words.iloc[:row].iloc[-_LAST_ROWS:].is_unique:
                    found.add(row)
            numbered = [isinstance(cell, str) and bool(re.search(r"\d", cell)) for cell in last]
            count = [*numbered, False].index(False)
            if 3 < count == len(set(last[:count])) < len(last) and not any(numbered[count:]):
                found.add(self._start + count)
        for values in self._numbers[:1]:
            row = self._start + int(np.argmax(np.isnan(values[self._start :])))
            if row > max(self._start, 3) and (np.diff(values[:row]) > 0).all():
                found.add(row)
        return found

    def _chance(self, row: int, whole: bool = False) -> float:
        """Roughly how likely a row of data is to sum up the rows above, or a group, as it does.

        If `whole`, each of two or more numbers must do so, and for all the rows.
        """
        own = [v for v in self._numbers[: 4 * _MOST_COLUMNS] if np.isfinite(v[row])]
        own = own[:_MOST_COLUMNS]
        least, groups = 1.0, [slice(None)] if whole else [*self._groups(row)]
        for group in groups:
            matches = []
            for values in own:
                if (chance := _chance_of_match(values[row], values[:row][group], whole)) < 1:
                    matches.append(chance)
                elif whole and not _is_mean(values[row], values[:row]):
                    return 1.0
            if len(matches) > whole:
                least = min(least, math.prod(matches) * math.comb(len(own), len(matches)))
        return least * len(groups)

    def _groups(self, row: int) -> Iterator[Any]:
        """All the rows above, and those of each label that the row has or mentions."""
        yield slice(None)
        text = self._text[:_MOST_COLUMNS]
        own = " ".join(str(words.iloc[row]) for words in text).casefold()
        for words in text:
            ends = pd.concat(
                [words.iloc[:row].iloc[:_LAST_ROWS], words.iloc[:row].iloc[-_LAST_ROWS:]]
            )
            for label in ends.dropna().unique():
                if re.search(rf"(?<![^\W_]){re.escape(label.casefold())}(?![^\W_])", own):
                    yield _equal(words.iloc[:row], label)
        for values in self._numbers[:_MOST_COLUMNS]:
            if 5 * np.count_nonzero(same := values[:row] == values[row]) >= row:
                yield same


def _equal(words: pd.Series, label: str) -> np.ndarray:
    return (words == label).to_numpy(bool, na_value=False)


def _is_sum(values: np.ndarray, row: int) -> bool:
    above = values[:row]
    return bool(
        values[row] > np.fmax.reduce(above)
        and math.isclose(values[row], np.nansum(above, dtype=float))
        and np.count_nonzero(np.nan_to_num(above)) > 3
    )


def _is_mean(value: float, values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    return len(values) > 0 and abs(values.mean() - value) <= 0.5 * 10.0 ** -_places(value)


def _chance_of_match(value: float, values: np.ndarray, only_mean: bool) -> float:
    """1 unless it is their sum, mean, median or standard deviation, to the places that it has."""
    if only_mean and not _is_mean(value, values):
        return 1.0
    values = values[np.isfinite(values)].astype(float)
    if len(values) < 3:
        return 1.0
    own, usual = _places(value), max(map(_places, values[-_LAST_ROWS:]))
    step = max(10.0 ** -max(own, usual), 1e-9 * abs(value))
    spread = values.std(ddof=1)
    found = np.array([values.sum(), values.mean(), np.median(values), spread])
    matched = abs(found - value) <= 0.5001 * step
    if not (matched.any() and spread > 0):
        return 1.0
    if own > usual or (matched[0] and value > values.max() + 3 * spread):
        return min(step / spread, 1e-3)
    return min(max(1.5 * step / spread, float(np.mean(values == value))), 1.0)


def _places(value: float) -> int:
    return len(np.format_float_positional(float(value)).partition(".")[2])
