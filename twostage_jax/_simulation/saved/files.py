"""Files that are either whole or absent, and clear errors when the disk refuses."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from twostage_jax._errors import DataError

UNFINISHED = ".tmp"


@contextlib.contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(
            f"Cannot write to {folder}: {error.strerror or error}. What was saved before is "
            "intact, and the same call resumes from it once that is put right."
        ) from error


def write_whole(path: Path, content: Any) -> None:
    temporary = path.with_name(f".{path.name}{UNFINISHED}")  # Parquet readers skip hidden files
    with writing_to(path.parent):
        try:
            with temporary.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
