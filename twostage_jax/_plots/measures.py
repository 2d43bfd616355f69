"""A simulation's measure against a column of its grid, with Monte Carlo bands."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from twostage_jax._errors import SpecError, listing
from twostage_jax._plots import canvas

LABELS = {
    "coverage": "coverage",
    "variance_ratio": "V_est / V_fix",
    "bias": "bias",
    "power": "power",
    "empirical_se": "empirical standard error",
    "model_se": "model standard error",
}
_BY_VARIANCE = ("coverage", "power", "model_se")
_UNITLESS = ("coverage", "power")
_MOST_ROWS = 9


def plot_measure(
    rows: pd.DataFrame,
    grid: Sequence[str],
    measure: str,
    x: str,
    by: str | None,
    level: float,
    ax: Any,
) -> Any:
    """`rows` are those of a summary, and `grid` names its cells' columns. Nothing is averaged."""
    if measure not in _BY_VARIANCE:
        rows = rows.drop_duplicates([*grid, "term"]).assign(variance="")  # the same under both
    facets = _facets(rows, grid, [x] if by in (None, "term") else [x, by])
    bands, lines = _groups(rows, facets), [key for key, _ in _groups(rows, [by] if by else [])]
    terms = [None] if by == "term" else list(dict.fromkeys(rows["term"]))
    if len(bands) > _MOST_ROWS or len(lines) > len(canvas.COLOURS):
        crowded = facets if len(bands) > _MOST_ROWS else [by]
        raise SpecError(
            f"There are too many values of {listing(crowded)} for one figure. Choose some with "
            'where=, as in where="n_first == 10 * n".'
        )
    shape, wide = (len(bands), len(terms)), 1.6 if len(terms) == 1 else 0.6
    each = max(2.8, 0.9 * len(_places(rows[x])))
    size = (wide + each * shape[1], 1.0 + 2.3 * shape[0])
    axes = canvas.panels(ax, shape, size, sharey="row" if measure in _UNITLESS else False)
    reference = {"coverage": level, "variance_ratio": 1, "bias": 0}.get(measure)
    for (setting, band), panels in zip(bands, axes, strict=True):
        for term, panel in zip(terms, panels, strict=True):
            shown = band if term is None else band[band["term"] == term]
            series = [
                (points, _style(variance, key, lines.index(key), by))
                for key, line in _groups(shown, [by] if by else [])
                for variance, points in line.groupby("variance", sort=False)
            ]
            for index, (points, style) in enumerate(series):
                offset = (index - (len(series) - 1) / 2) * min(0.2, 0.7 / len(series))
                _draw(panel, points, x, measure, style, _places(rows[x]), offset)
            if reference is not None:
                panel.axhline(reference, **canvas.REFERENCE)
            title = "\n".join(part for part in (term, setting) if part)
            panel.set_title(canvas.literal(title), fontsize="medium")
            _label_x(panel, rows[x])
        panels[0].set_ylabel(LABELS[measure])
    return canvas.finish(axes, ax is None)


def _facets(rows: pd.DataFrame, grid: Sequence[str], shown: list[str]) -> list[str]:
    """The fewest columns that, with those `shown`, tell the cells apart."""

    def distinct(columns: Sequence[str]) -> int:
        return len(rows.drop_duplicates(list(columns)))

    facets: list[str] = []
    while distinct([*shown, *facets]) < distinct(grid):
        others = [column for column in grid if column not in (*shown, *facets)]
        facets.append(max(others, key=lambda c: (distinct([*shown, *facets, c]), -distinct([c]))))
    return facets


def _groups(rows: pd.DataFrame, columns: Sequence[str]) -> list[tuple[str, pd.DataFrame]]:
    """Each combination of the columns, as text, with its rows."""
    if not columns:
        return [("", rows)]
    parts = [[_text(v) if c == "term" else f"{c} = {_text(v)}" for v in rows[c]] for c in columns]
    keys = np.array([", ".join(each) for each in zip(*parts, strict=True)], object)
    return [(key, rows[keys == key]) for key in dict.fromkeys(keys)]


def _text(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _style(variance: Any, key: str, index: int, by: str | None) -> dict[str, Any]:
    style: dict[str, Any] = dict(canvas.VARIANCE_STYLES[variance or "est"])
    if by is None:
        return style | {"label": canvas.VARIANCE_NAMES.get(variance)}
    label = canvas.literal(f"{key}, {variance}" if variance else key)
    own = {"color": canvas.COLOURS[index], "marker": canvas.MARKERS[index], "label": label}
    return style | own | ({} if variance == "est" else {"markerfacecolor": "none"})


def _places(values: pd.Series) -> list[str]:
    """The labels along an axis of categories, or none for a scale of numbers."""
    on_a_scale = values.dtype.kind in "iuf" and values.nunique() > 1
    return [] if on_a_scale else list(dict.fromkeys(map(_text, values)))


def _draw(
    panel: Any,
    points: pd.DataFrame,
    x: str,
    measure: str,
    style: dict[str, Any],
    places: list[str],
    offset: float,
) -> None:
    """The band is 1.96 Monte Carlo standard errors either side. Among `places` it is a bar."""
    points = points if places else points.sort_values(x)
    at = [places.index(_text(v)) + offset for v in points[x]] if places else points[x].to_numpy()
    y = points[measure].to_numpy(float)
    half = 1.96 * np.asarray(points.get(f"{measure}_mcse", 0.0), float)
    low, high = np.clip([y - half, y + half], *((0, 1) if measure in _UNITLESS else (None, np.inf)))
    if places or len(y) == 1:
        panel.vlines(at, low, high, color=style["color"], alpha=0.4, linewidth=3)
        style = style | {"linestyle": "none"}
    else:
        panel.fill_between(at, low, high, color=style["color"], alpha=0.16, linewidth=0)
    panel.plot(at, y, markersize=5, linewidth=1.4, **style)


def _label_x(panel: Any, values: pd.Series) -> None:
    """Sizes that grow by multiples get a log axis, marked at the sizes that were run."""
    panel.set_xlabel(canvas.literal(values.name))
    if places := _places(values):
        panel.set_xticks(range(len(places)), [canvas.literal(p, 12) for p in places], size="small")
        panel.set_xlim(-0.5, len(places) - 0.5)
        return
    ticks = np.unique(values)
    if len(ticks) > 2 and ticks[0] > 0 and np.median(ticks) < (2 * ticks[0] + ticks[-1]) / 3:
        panel.set_xscale("log")
        panel.minorticks_off()
        kept, room = [ticks[-1]], np.log(ticks[-1] / ticks[0]) / 5.5
        for tick in ticks[::-1]:
            kept += [tick] * bool(np.log(kept[-1] / tick) > room)
        panel.set_xticks(kept, [f"{tick:g}" for tick in kept])
    elif len(ticks) <= 5:
        panel.set_xticks(ticks, [f"{tick:.4g}" if tick % 1 else f"{tick:g}" for tick in ticks])
