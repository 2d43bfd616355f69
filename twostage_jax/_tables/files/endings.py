"""Whether a binary file ends where its format says that it should."""

import mmap
import re
from pathlib import Path

from twostage_jax._errors import DataError

_CARD = 80  # A SAS transport file is made of records of this many bytes.
_HEADER = b"HEADER RECORD*******"


def cut_short(sign: str) -> DataError:
    return DataError(f"it is damaged or was cut short: {sign}. Copy or export it again.")


def check_parquet(path: Path) -> None:
    if not _ending(path).endswith((b"PAR1", b"PARE")):
        raise cut_short("it lacks the mark that ends a Parquet file")


def check_stata(path: Path) -> None:
    """The labels of values come last, so a cut can lose them and leave every row."""
    with path.open("rb") as stream:
        is_tagged = stream.read(11) == b"<stata_dta>"
    if is_tagged and b"</stata_dta>" not in _ending(path):
        raise cut_short("it lacks the tag that ends a Stata file")


def transport_rows(path: Path, width: int) -> int:
    """At most how many rows of `width` bytes a SAS transport file has. Few such files state it."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if len(content) % _CARD:
            raise cut_short(f"its size is not a multiple of {_CARD} bytes")
        header = content.find(_HEADER + b"OBS")
        if header < 0 or not width:
            raise cut_short("it ends before its first row")
        start = header + _CARD
        if content.find(_HEADER + b"MEMB", start) >= 0:
            raise DataError("it holds more than one data set. Export each to a file of its own.")
        rows, rest = divmod(len(content) - start, width)
        # Only the blanks that fill the last record may follow the last row.
        if rest >= _CARD or content[len(content) - rest :].strip(b" \0"):
            raise cut_short("it ends in the middle of a row")
        stated = re.match(rb".{20}OBSV8 .{22} *(\d{1,15}) ", content[header:start])
    if stated and rows < int(stated[1]):
        raise cut_short(f"it should have {int(stated[1]):,} rows, but has {rows:,}")
    return rows


def _ending(path: Path) -> bytes:
    with path.open("rb") as stream:
        stream.seek(max(path.stat().st_size - 1024, 0))
        return stream.read()
