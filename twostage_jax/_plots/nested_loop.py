"""Nested-loop plots (Rücker and Schwarzer 2014): a measure in every cell of a grid, in one line."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from twostage_jax._layout import unused
from twostage_jax._plots import canvas
from twostage_jax._plots.measures import LABELS, has_both, reference_value, series_of

_MOST_VALUES = 12  # of one loop, to list in its label
_MOST_BANDS = 2  # more would hide each other


def plot_nested_loop(
    rows: pd.DataFrame,
    grid: Sequence[str],
    loops: Sequence[str],
    measure: str,
    level: float,
    estimators: Sequence[str],
) -> Any:
    """As `plot_measure`, for `rows` of one term, whose cells the `loops` tell apart."""
    values = [_in_order(rows[loop]) for loop in loops]
    codes = np.array(
        [[*map(own.index, rows[loop])] for loop, own in zip(loops, values, strict=True)]
    )
    cells, places = np.unique(codes, axis=1, return_inverse=True)
    count, rows = cells.shape[1], rows.set_axis(places.ravel())
    heights = 3.0, 0.45 * len(loops)
    size = float(np.clip(4 + 0.1 * count, 6.5, 13)), sum(heights) + 0.7
    axes = canvas.panels(None, (2, 1), size, sharex=True, height_ratios=heights)
    (top, below), edges = axes[:, 0], np.arange(count + 1)

    by = "estimator" if estimators else None
    series = series_of(rows, measure, by, estimators, has_both(rows, grid) or not by)
    columns = [unused(name, grid) for name in (measure, f"{measure}_mcse")]
    title, x = canvas.literal(rows["term"].iloc[0]), np.repeat(edges, 2)[1:-1]
    for points, style in series:
        own = points[~points.index.duplicated()].reindex(range(count))
        y, error = (np.repeat(own[column].to_numpy(float), 2) for column in columns)
        top.plot(x, y, linewidth=1.3, **{k: style[k] for k in ("color", "linestyle", "label")})
        if len(series) <= _MOST_BANDS:
            band = y - 1.96 * error, y + 1.96 * error
            top.fill_between(x, *band, color=style["color"], alpha=0.16, linewidth=0)
    if len(series) > _MOST_BANDS:
        title += f" (Monte Carlo SE at most {rows[columns[1]].max():.2g})"
    if (reference := reference_value(measure, level)) is not None:
        top.axhline(reference, **canvas.REFERENCE | {"linestyle": "-"})  # a series may be dotted
    for edge in np.flatnonzero(np.diff(cells[0])) + 1 if loops[1:] else ():
        top.axvline(edge, color="0.88", linewidth=0.7, zorder=0)
    top.set_title(title, fontsize="medium")
    top.set(ylabel=LABELS[measure], xlim=(0, count), xticks=[])

    for depth, (loop, own, steps) in enumerate(zip(loops, values, cells, strict=True)):
        y = -depth + 0.45 * steps / max(len(own) - 1, 1)
        below.stairs(y, edges, baseline=None, color="0.25", linewidth=1)
        texts = [*map(canvas.as_text, own)]
        texts = texts if len(texts) <= _MOST_VALUES else [*texts[:3], "…", texts[-1]]
        label = canvas.literal(f"{loop}: {', '.join(texts)}", 1000)
        below.text(0, 0.53 - depth, label, fontsize="small", va="bottom", clip_on=True)
    below.set_ylim(0.9 - len(loops), 1)
    below.set_axis_off()
    return canvas.finish(axes, True)


def _in_order(values: pd.Series) -> list[Any]:
    """Numbers go upward, and anything else as it appears."""
    distinct = list(dict.fromkeys(values))
    return sorted(distinct) if values.dtype.kind in "iuf" else distinct
