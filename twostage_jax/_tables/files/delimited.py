"""CSV, TSV and the like, as rows of text."""

import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from twostage_jax._errors import DataError
from twostage_jax._tables.files import limits
from twostage_jax._tables.files.layout import ROWS_TO_JUDGE, Row, is_blank, names_only

# In order of preference. The comma is last, because it also occurs within numbers and text.
_DELIMITERS = "\t;|,"
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)


def split(text: str, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows that are not blank, and the delimiter."""
    if declared := _DECLARED.match(text):  # Excel's hint
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    chosen, delimiter = (
        delimiter is not None,
        delimiter or max(_DELIMITERS, key=lambda each: _fit(text[: 2**20], each)),
    )
    limits.check_size(text.count(delimiter) + text.count("\n"), limits.TEXT_CELLS, "cells")
    rows = list(_rows(text, delimiter))
    spaced = (len(row.cells) == 1 and " " in row.cells[0].strip() for row in rows)
    if not chosen and len(rows) > 1 and all(spaced):
        raise DataError('its cells seem to be separated by spaces. If so, give delimiter=" ".')
    return rows, delimiter


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    lines = io.StringIO(text, newline="")
    # Strictness would refuse a space after a closing quote, so an unclosed one is found here.
    reader = csv.reader(itertools.chain(lines, ["\0"]), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if cells == ["\0"]:
                return
            if cells and cells[-1].endswith("\0"):
                raise csv.Error
            if not is_blank(cells):
                yield Row(number, cells)
            number = reader.line_num + 1
    except csv.Error:
        raise DataError(
            f"row {number} has a quotation mark that is never closed, or a cell of over "
            f"{csv.field_size_limit():,} characters."
        ) from None


def _fit(text: str, delimiter: str) -> int:
    """How many rows the delimiter splits into the same number of cells, from a header down."""
    rows: list[Row] = []
    with contextlib.suppress(DataError):
        rows.extend(itertools.islice(_rows(text, delimiter), ROWS_TO_JUDGE))
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    if not widths:
        return int(delimiter == ",")
    ((width, count),) = widths.most_common(1)
    return count + 2 * names_only(next(row.cells for row in rows if len(row.cells) == width))
