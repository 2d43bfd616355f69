"""Columns that pandas has read in one pass, and that need no look at each cell."""

import re
from typing import Any

import numpy as np
import pandas as pd

from twostage_jax._tables.files import blocks, marks
from twostage_jax._tables.files.cells import are_codes
from twostage_jax._tables.files.layout import MISSING, PADDING, trimmed
from twostage_jax._tables.files.numbers import EXACT, is_missing_number

_SAMPLE = 1000
_MANY = 100
# It matches every number, with or without a unit or a sign, and the words that are not labels.
_SUSPECT = re.compile(
    r"^(?:[^\w\n]*\d(?:[\d.,'’ \u2009\u202f．，]|[eE][-+−–－＋]?)*(?:[^\w\n]|(?<= )[^\d\s]{1,8})?"
    r"|[-+−–－＋]?inf(?:inity)?|true|false)$",
    re.IGNORECASE | re.MULTILINE,
)


class Plain:
    """`numbers` are its values if they are numbers, and `mark` is the decimal mark they took."""

    def __init__(self, name: str, values: pd.Series, traits: int = 0, mark: str = ".") -> None:
        self.name, self.series, self.mark, self._traits = name, values, mark, traits
        kind = values.dtype.kind
        self.numbers: np.ndarray | None = np.asarray(values) if kind in "if" else None
        self.words: pd.Series | None = None if kind in "ifb" else values

    @property
    def shown(self) -> marks.Shown | None:
        """What it shows of the file's decimal mark."""
        if self.numbers is None or not self._has_plain_fraction():
            return None
        return marks.shown_by(self.name, self.mark, self.numbers)

    @property
    def doubt(self) -> marks.Doubt | None:
        """None unless its only numbers with a mark are like 1.234."""
        if self.numbers is None or not self._traits & blocks.THREE_PLACES:
            return None
        if self._has_plain_fraction():
            return None
        sizes = abs(self.numbers)
        return marks.Doubt({self.mark}, bool(((sizes >= 100) & (sizes == np.rint(sizes))).any()))

    def _has_plain_fraction(self) -> bool:
        """Whether some number has a mark that cannot be one between thousands."""
        assert self.numbers is not None
        if self._traits & (blocks.ONE_PLACE | blocks.TWO_PLACES):
            return True
        for values in (self.numbers[:32], self.numbers):
            sizes = abs(values[values > np.floor(values)])
            if not self._traits & blocks.THREE_PLACES and len(sizes):
                return True
            if ((sizes < 1) | (sizes >= 1000) | (sizes != np.round(sizes, 3))).any():
                return True
        return False


def if_plain(name: str, values: pd.Series, traits: int, mark: str, example: str) -> Plain | None:
    """None for a column that must be read again as text. `example` is one of its cells."""
    kind = values.dtype.kind
    if kind == "b":
        return Plain(name, values)
    if kind in "if":
        return _as_numbers(name, values, traits, mark)
    if values.dtype == object and pd.api.types.infer_dtype(values) != "string":
        return None
    if traits & blocks.SPACED:
        values = values.str.strip(PADDING)
        if values.isin(MISSING).any():
            return None
    # If every cell starts with a letter, one that is an ordinary word settles it.
    if not traits & blocks.NO_LETTER_FIRST and _are_labels([trimmed(example)], traits):
        return Plain(name, values)
    return Plain(name, values) if _are_labels(_distinct(values), traits) else None


def _are_labels(cells: list[str], traits: int) -> bool:
    if _SUSPECT.search("\n".join(cells)) or all(
        c in MISSING or is_missing_number(c) for c in cells
    ):
        return False
    return not (traits & blocks.ENDS_IN_NA and are_codes(cells))


def _as_numbers(name: str, values: pd.Series, traits: int, mark: str) -> Plain | None:
    """Labels such as 7 and 007, or 1.1 and 1.10, may have become one number."""
    suspects = (blocks.ZERO_FIRST | blocks.UNEVEN, blocks.ONE_PLACE | blocks.ZERO_SECOND)
    if traits & blocks.SPACED or any(traits & both == both for both in suspects):
        return None
    if traits & blocks.ENDS_IN_E:  # pandas may join a run of booleans to a run of numbers.
        return None
    numbers = np.asarray(values)
    low, high = np.fmin.reduce(numbers), np.fmax.reduce(numbers)
    if low <= -EXACT or high >= EXACT:
        if numbers.dtype.kind == "i" and high > EXACT and not traits & blocks.ZERO_FIRST:
            return Plain(name, values.astype(str))
        if not (np.isfinite(numbers) & (numbers != np.rint(numbers))).any():
            return None
    elif numbers.dtype.kind == "f" and _are_whole(numbers[:8]) and _are_whole(numbers):
        values = values.astype(np.int64)
    return Plain(name, values, traits, mark)


def _are_whole(numbers: np.ndarray) -> bool:
    return bool((numbers == np.rint(numbers)).all())


def _distinct(values: pd.Series) -> list[Any]:
    """All its labels; or some from all over it, if there are so many that it is surely text."""
    cells = values.array
    if len(cells) > _SAMPLE:
        spread = np.random.default_rng(0).integers(len(cells), size=_SAMPLE)
        if len(found := cells.take(spread).unique()) > _MANY:
            cells = found
    return [cell for cell in np.asarray(cells.unique(), object) if isinstance(cell, str)]
