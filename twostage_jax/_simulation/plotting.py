"""Choose the rows of a summary for `Study.plot`."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from twostage_jax._errors import SpecError, first_line
from twostage_jax._layout import as_labels
from twostage_jax._options import check_among, check_choice
from twostage_jax._plots.measures import LABELS, plot_measure


def plot_summary(
    summary: pd.DataFrame,
    grid: Sequence[str],
    measure: str,
    x: str | None,
    terms: Any,
    by: str | None,
    where: Any,
    level: float,
    ax: Any,
) -> Any:
    check_choice("measure", measure, list(LABELS))
    rows = summary[_selected(summary, where)]
    if rows.empty:
        raise SpecError(f"where={where!r} matches no cell.")
    if wanted := as_labels("terms", terms):
        for term in wanted:
            check_among("terms=", term, list(dict.fromkeys(rows["term"])))
        rows = pd.concat([rows[rows["term"] == term] for term in wanted])
    if x is None:
        x = next((c for c in grid if c != by and rows[c].nunique(dropna=False) > 1), "n")
    check_among("x=", x, grid, "column of the grid")
    if by is not None:
        check_among("by=", by, [c for c in (*grid, "term") if c != x], "other column of the grid")
    if rows[measure].isna().all():
        raise SpecError(
            f"{measure} is NaN throughout: there is no truth, no V_est or no successful replicate."
        )
    return plot_measure(rows, grid, measure, x, by, level, ax)


def _selected(summary: pd.DataFrame, where: Any) -> pd.Series:
    selected = pd.Series(True, summary.index)
    if isinstance(where, Mapping):
        for name, values in where.items():
            check_among("where=", name, list(summary.columns), "column")
            selected &= summary[name].isin(values if isinstance(values, list) else [values])
    elif where is not None:
        try:
            selected &= summary.index.isin(summary.query(where, local_dict={}).index)
        except Exception as error:
            raise SpecError(
                f'where= must be a dict, or a condition such as "n == 100": {first_line(error)}'
            ) from None
    return selected
