"""A file that has been opened, and whose columns are typed only when they are asked for."""

import contextlib
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from twostage_jax._errors import (
    DataError,
    SpecError,
    TwoStageError,
    first_line,
    folded,
    listing,
    suggestion,
)
from twostage_jax._options import check_choice, whole_number
from twostage_jax._tables.files import delimited, excel, limits, typed
from twostage_jax._tables.files.cells import Column
from twostage_jax._tables.files.decoding import decode
from twostage_jax._tables.files.layout import Cells, find_table, trimmed

_SIGNATURES = {b"PK\x03\x04": "xlsx", b"\xd0\xcf\x11\xe0": "xls", b"PAR1": "parquet"}
_OPTIONS = {
    "text": ("header", "delimiter", "decimal", "encoding"),
    "xlsx": ("header", "sheet", "decimal"),
    "xls": ("header", "sheet", "decimal"),
    "parquet": (),
    "statistical": ("encoding",),
}


@dataclass(frozen=True)
class FileOptions:
    """See `read_table`."""

    sheet: str | None = None
    header: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.header is not None:
            whole_number("header, the number of a row counted from 1,", self.header)
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        one = isinstance(self.delimiter, str) and len(self.delimiter) == 1
        if self.delimiter is not None and (not one or self.delimiter in '"\r\n'):
            raise SpecError(f"delimiter={self.delimiter!r} must be one character, such as ';'.")


@dataclass(frozen=True)
class Source:
    """The columns are lists of cells, or Series where the format states their types."""

    name: str
    kind: str
    cells: Cells
    decimal: str | None = None
    delimiter: str = ""
    labels: Mapping[str, Any] = field(default_factory=dict)

    def match(self, wanted: str) -> str | None:
        """The file's name for a column: the same, or else the same but for case and spacing."""
        names = self.cells.names
        found = [n for n in names if n == wanted] or [
            n for n in names if folded(n) == folded(wanted)
        ]
        if len(found) > 1:
            raise DataError(f"{self.name} has more than one column called {wanted!r}. Rename them.")
        return found[0] if found else None

    def find(self, wanted: str) -> str:
        if (found := self.match(wanted)) is None:
            hint = suggestion(wanted, self.cells.names)
            raise DataError(f"{self.name} has no column {wanted!r}. {hint}")
        return found

    def table(
        self,
        columns: Sequence[str],
        text: Collection[str] = (),
        categories: Collection[str] = (),
        labels: bool = True,
    ) -> pd.DataFrame:
        """`columns`, under those names. `categories` may mix numbers and text."""
        own = {name: self.find(name) for name in columns}
        verbatim = {self.find(name) for name in text}
        raw = dict(zip(self.cells.names, self.cells.columns, strict=True))
        with _reading(self.name):
            if self.kind in ("parquet", "statistical"):
                found = {}
                for name, key in own.items():
                    found[name] = self._declared(raw[key], key in verbatim, name in categories)
                    if labels and key in self.labels:
                        found[name] = typed.labelled(found[name], self.labels[key], self.name)
                return pd.DataFrame(found)
            # Any column may show which decimal mark the file uses.
            every = {key: Column(key, cells, self.cells.numbers) for key, cells in raw.items()}
            judged = [column for key, column in every.items() if key not in verbatim]
            marks = {mark for column in judged for mark in column.marks}
            if any(c.ends_in_a_summary for c in judged) or sum(c.ends_in_a_sum for c in judged) > 1:
                raise DataError(
                    f"its last row, {self.cells.numbers[-1]}, looks like a total or an average of "
                    "the others. Delete it; or, if it is data, name its label's column in text=."
                )

            def values(name: str, column: Column) -> pd.Series:
                if column.name in verbatim:
                    return column.text(verbatim=True)
                return column.values(self.decimal, marks, self.delimiter, name in categories)

            return pd.DataFrame({name: values(name, every[key]) for name, key in own.items()})

    def _declared(self, values: Any, verbatim: bool, mixed: bool) -> pd.Series:
        if not (verbatim or pd.api.types.infer_dtype(values) == "string"):
            return values
        column = Column(
            values.name, values.astype(object).where(values.notna(), ""), self.cells.numbers
        )
        if not (verbatim or mixed):
            column.refuse_strays()
        return column.text(verbatim).rename(values.name)


def open_table(path: Any, options: FileOptions) -> Source:
    if not isinstance(path, str | os.PathLike):
        raise SpecError(f"The table's path must be text or a Path, not {type(path).__name__}.")
    name, file = os.fspath(path), Path(path).expanduser()
    with _reading(name):
        kind, content = _identify(file)
        if kind in ("parquet", "statistical"):
            limits.check_size(file.stat().st_size, limits.TYPED_BYTES, "bytes")
            table, labels = (
                (typed.read_parquet(file), {})
                if kind == "parquet"
                else typed.read_statistical(file, options.encoding)
            )
            if table.empty:
                raise DataError("it has no rows.")
            names = [trimmed(str(column)) for column in table.columns]
            cells = Cells(names, [values for _, values in table.items()], range(1, len(table) + 1))
            return Source(name, kind, cells, labels=labels)
        if kind == "text":
            text = decode(content, options.encoding, name)
            rows, delimiter = delimited.split(text, options.delimiter)
        else:
            limits.check_size(file.stat().st_size, limits.TEXT_BYTES, "bytes")
            read = excel.xlsx_rows if kind == "xlsx" else excel.xls_rows
            rows, delimiter = read(file, options.sheet), ""
        cells = find_table(rows, options.header, padded=kind != "text")
        return Source(name, kind, cells, options.decimal, delimiter)


def refuse_unused(options: FileOptions, *sources: Source) -> None:
    used = {option for source in sources for option in _OPTIONS[source.kind]}
    given = (name for name, value in vars(options).items() if value is not None)
    if unused := [name for name in given if name not in used]:
        files = listing(source.name for source in sources)
        raise SpecError(f"{unused[0]}= does not apply to the format of {files}. Leave it out.")


def _identify(file: Path) -> tuple[str, bytes]:
    """By content where that tells, since files get renamed. Text is read here: it may be a pipe."""
    with file.open("rb") as stream:
        start = stream.read(4)
        if start in _SIGNATURES:
            return _SIGNATURES[start], b""
        if file.suffix.lower() in typed.READERS:
            return "statistical", b""
        if start.lower() in (b"<htm", b"<!do", b"<?xm", b"<tab"):
            raise DataError("it is HTML or XML. Open it in a spreadsheet, and save it as .xlsx.")
        if start[:2] == b"\x1f\x8b":
            raise DataError("it is compressed. Decompress it first.")
        limits.check_size(file.stat().st_size, limits.TEXT_BYTES, "bytes")
        content = start + stream.read(limits.TEXT_BYTES)
    limits.check_size(len(content), limits.TEXT_BYTES, "bytes")
    return "text", content


@contextlib.contextmanager
def _reading(name: str) -> Iterator[None]:
    """Name the file in any error. Each library has exceptions of its own for a damaged one."""
    try:
        yield
    except DataError as error:
        raise DataError(f"Cannot read {name}: {error}") from None
    except (TwoStageError, MemoryError, Warning):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise DataError(f"Cannot read {name}: {error.strerror}.") from None
        cause = f"{type(error).__name__}: {first_line(error)}"
        if isinstance(error, UnicodeError) or "encoding" in cause:
            raise DataError(
                f"Cannot read {name}: give its code page as encoding= ({cause})."
            ) from None
        raise DataError(
            f"Cannot read {name}: it is damaged, or has a password ({cause})."
        ) from error
