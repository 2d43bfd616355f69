"""Gaps and infinities in the columns that a stage reads."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from twostage_jax._errors import DataError
from twostage_jax._tables.sample import Design
from twostage_jax._tables.table import Table


def incomplete_rows(
    gaps: Mapping[Any, np.ndarray], size: int, subject: str, missing: str, advice: str = ""
) -> Any:
    """The rows with a gap in any column, which are an error unless `missing` is "drop"."""
    rows = np.logical_or.reduce([np.zeros(size, bool), *gaps.values()])
    if rows.any() and missing != "drop":
        raise DataError(
            f"{subject} has missing values in {rows.sum()} of {size} rows ({_counts(gaps)}). "
            f'Fill them in, or pass missing="drop" to leave those rows out.{advice}'
        )
    if rows.all():
        raise DataError(f"{subject} has no complete rows: values are missing ({_counts(gaps)}).")
    return rows


def refuse_infinite(infinite: Mapping[Any, np.ndarray], subject: str) -> None:
    if any(rows.any() for rows in infinite.values()):
        raise DataError(
            f"{subject} has infinite values ({_counts(infinite)}). Correct or remove those rows."
        )


def rows_to_drop(table: Table, used: Sequence[int], stage: str, missing: str, advice: str) -> Any:
    """Check the `used` columns on the rows in use, and return the incomplete rows."""
    in_use = rows_in_use(table)
    subject = f"{stage}: {table.name}"

    def flagged(test: Any) -> dict[str, Any]:
        flags = {table.labels[i]: test(np.asarray(table.columns[i])) for i in used}
        return {k: v.any(axis=tuple(range(1, v.ndim)))[in_use] for k, v in flags.items()}

    refuse_infinite(flagged(np.isinf), subject)
    drop = np.zeros(table.size, bool)
    drop[in_use] = incomplete_rows(flagged(np.isnan), in_use.sum(), subject, missing, advice)
    return drop


def check_mask(table: Table, option: str) -> None:
    if table.mask is not None and not np.isin(table.mask, (0, 1)).all():
        raise DataError(f"{option} must hold only True and False: no gaps, no row numbers.")
    refuse_all_zero(table.design, table.name)
    if not rows_in_use(table).any():
        raise DataError(f"{option} is False throughout, so its stage has no rows selected.")


def refuse_all_zero(design: Design, subject: str) -> None:
    if design.present is not None and not design.present.any():
        raise DataError(f"{subject} has a weight or frequency of zero in every row.")


def rows_in_use(table: Table) -> Any:
    return np.ones(table.size, bool) if table.mask is None else np.asarray(table.mask) == 1


def without(table: Table, drop: np.ndarray) -> Table:
    return replace(table, mask=1.0 * (rows_in_use(table) & ~drop)) if drop.any() else table


def with_gaps_filled(table: Table) -> Table:
    """A stand-in on which a start can be computed before it is known which columns matter."""
    if all(np.isfinite(np.asarray(column)).all() for column in table.columns):
        return table
    filled = (np.nan_to_num(np.asarray(c), posinf=0.0, neginf=0.0) for c in table.columns)
    return replace(table, columns=tuple(filled))


def _counts(flags: Mapping[Any, np.ndarray]) -> str:
    return ", ".join(f"{rows.sum()} in {name!r}" for name, rows in flags.items() if rows.any())
