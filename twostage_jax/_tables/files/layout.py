"""Where the table is among a sheet's rows: below any title, and under its header."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

from twostage_jax._errors import DataError
from twostage_jax._tables.files import limits

ROWS_TO_JUDGE = 200

_PADDING = " \t\r\n\xa0\u2002\u2003\u2007\u2009\u200b\u202f\u3000\ufeff"
_NUMERAL = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")


class Row(NamedTuple):
    """`number` is the row's in a spreadsheet, or its line's in an editor."""

    number: int
    cells: Sequence[Any]


class Cells(NamedTuple):
    names: list[str]
    columns: list[Sequence[Any]]
    numbers: Sequence[int]


def trimmed(cell: Any) -> Any:
    """Text without spaces around it, and with accents in one form."""
    if not isinstance(cell, str):
        return cell
    text = cell.strip(_PADDING)
    return text if text.isascii() else unicodedata.normalize("NFC", text.replace("\xa0", " "))


def is_blank(cells: Sequence[Any]) -> bool:
    return all(trimmed(cell) == "" for cell in cells)


def names_only(cells: Sequence[Any]) -> bool:
    return not any(_NUMERAL.fullmatch(str(trimmed(cell))) for cell in cells)


def find_table(rows: list[Row], header: int | None, padded: bool) -> Cells:
    """`rows` has no blank ones. Unless they are to be `padded`, a short row is an error."""
    if not rows:
        raise DataError("it is empty.")
    limits.check_size(max(len(row.cells) for row in rows), limits.COLUMNS, "columns")
    start = _header_position(rows, header)
    head, body = rows[start], rows[start + 1 :]
    if not body:
        raise DataError(f"it has no rows below its header, row {head.number}.")
    width = max(len(row.cells) for row in rows[start:])
    limits.check_size(width * len(body), limits.TEXT_CELLS, "cells")
    if not padded:
        _refuse_ragged(head, body)
    filled = (r.cells if len(r.cells) == width else _padded(r.cells, width) for r in rows[start:])
    names, columns = [], []
    for position, (name, *column) in enumerate(zip(*filled, strict=True), start=1):
        name = " ".join(str(trimmed(name)).split())
        if name or not is_blank(column):
            names.append(name or f"column_{position}")
            columns.append(column)
    return Cells(names, list(columns), [row.number for row in body])


def _padded(cells: Sequence[Any], width: int) -> list[Any]:
    return [*cells, *[""] * (width - len(cells))]


def _header_position(rows: list[Row], header: int | None) -> int:
    """The first row with a name over each column that is mostly filled, but for a row index."""
    if header is not None:
        for position, row in enumerate(rows):
            if row.number == header:
                return position
        raise DataError(f"header={header} is a blank row, or is past the end.")
    filled = [{i for i, c in enumerate(r.cells) if trimmed(c) != ""} for r in rows[:ROWS_TO_JUDGE]]
    usual = [
        i for i in sorted(set().union(*filled)) if 2 * sum(i in f for f in filled) >= len(filled)
    ]
    needed = set(usual[1:] or usual)
    position = next((i for i, row in enumerate(filled) if needed <= row), 0)
    row = rows[position]
    only_titles_above = all(len(above) <= max(len(usual) / 2, 2) for above in filled[:position])
    if not (names_only(row.cells) and only_titles_above):
        raise DataError(
            f"it has no clear header: row {row.number} is the first full one, and starts "
            f"{', '.join(map(repr, row.cells[:3]))}. Give every column a name, or give the number "
            "of the header's row as header=."
        )
    return position


def _refuse_ragged(head: Row, body: list[Row]) -> None:
    """Blank cells after the header's end are harmless only if every row has them."""
    named = max(i for i, cell in enumerate(head.cells, start=1) if trimmed(cell) != "")
    usual = len(body[0].cells)
    if usual < named or not is_blank(body[0].cells[len(head.cells) :]):
        usual = len(head.cells)
    for row in body:
        if len(row.cells) != usual or not is_blank(row.cells[len(head.cells) :]):
            raise DataError(
                f"row {row.number} has {len(row.cells)} cells, but the header in row {head.number} "
                f"has {len(head.cells)}. Look for a delimiter that is missing or not quoted, or a "
                f"note among the data: it starts {row.cells[0][:40]!r}."
            )
