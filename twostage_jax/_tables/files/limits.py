"""How large a file may be. Each limit is checked before the work that it guards."""

from twostage_jax._errors import DataError

TEXT_BYTES = 200 * 10**6
"""For delimited text, and for a workbook once unzipped."""
TEXT_CELLS = 20 * 10**6
TYPED_BYTES = 2 * 10**9
TYPED_CELLS = 200 * 10**6
COLUMNS = 20_000


def check_size(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise DataError(
            f"it has more than the limit of {limit:,} {unit}. Save only the rows and columns that "
            "you need, or load it with pandas or Polars."
        )
