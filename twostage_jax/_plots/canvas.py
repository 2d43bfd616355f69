"""Panels, and the look that all the figures share. No global setting of matplotlib is changed."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from twostage_jax._errors import SpecError
from twostage_jax._extras import require

# Okabe and Ito's palette, less its yellow. Markers and dashes repeat what colour says.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^Dv<P"
VARIANCE_STYLES = {
    "fix": {"color": COLOURS[1], "marker": "s", "linestyle": "--"},
    "est": {"color": COLOURS[0], "marker": "o", "linestyle": "-"},
}
VARIANCE_NAMES = {"fix": "fix: θ taken as known", "est": "est: θ estimated"}
REFERENCE: dict[str, Any] = {"color": "0.35", "linewidth": 0.9, "linestyle": ":", "zorder": 1}


def pyplot() -> Any:
    return require("matplotlib.pyplot", "plot", "Plotting")


def panels(ax: Any, shape: tuple[int, int], size: tuple[float, float], **shared: Any) -> np.ndarray:
    """A grid of axes in a new figure of `size` inches, or else the user's one."""
    plt = pyplot()
    if ax is None:
        axes = plt.subplots(*shape, figsize=size, squeeze=False, layout="constrained", **shared)[1]
    elif not isinstance(ax, plt.Axes):
        raise SpecError(f"ax= must be one matplotlib Axes, not {type(ax).__name__}.")
    elif shape != (1, 1):
        raise SpecError(
            f"ax= holds one panel, but this figure has {shape[0] * shape[1]}. Choose one with "
            "terms= and where=, or leave ax= out."
        )
    else:
        axes = np.array([[ax]])
    for each in axes.flat:
        each.spines[["top", "right"]].set_visible(False)
    return axes


def finish(axes: np.ndarray, own_figure: bool, **placement: Any) -> Any:
    """Add the legend, where it can hide no data if the figure is ours, and return the figure."""
    entries: dict[str, Any] = {}
    for ax in axes.flat:
        _thin_ticks(ax)
        entries |= dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    figure, options = axes.flat[0].figure.figure, {"frameon": False, "handlelength": 2.6}
    if len(entries) > 1 and own_figure:
        inches = 0.7 + 0.07 * max(len(line) for entry in entries for line in entry.splitlines())
        where = {"loc": "outside upper center", "ncols": len(entries)}
        if inches * len(entries) > 1.05 * figure.get_figwidth():  # too many for one row
            lines = sum(len(entry.splitlines()) + 0.5 for entry in entries)
            width, height = figure.get_size_inches()
            figure.set_size_inches(width + inches, max(height, 0.3 + 0.17 * lines))
            where = {"loc": "outside right center"}
        figure.legend(entries.values(), entries, **where, **options)
    elif len(entries) > 1:
        axes.flat[0].legend(**options, **placement)
    return figure


def _thin_ticks(ax: Any) -> None:
    """matplotlib leaves room for labels of about five characters, so 0.00105 needs fewer ticks."""
    if type(ax.xaxis.get_major_locator()).__name__ != "AutoLocator":
        return
    points = 72 * ax.get_position().width * ax.figure.figure.get_figwidth()
    per_unit = points / np.ptp(ax.get_xlim())
    for bins in (6, 5, 4, 3, 2, 1):
        labels = ax.get_xticklabels()
        widest = max(0.65 * label.get_fontsize() * (len(label.get_text()) + 1) for label in labels)
        if widest <= per_unit * np.diff(ax.get_xticks()).min():
            return
        ax.locator_params(axis="x", nbins=bins)


def plain_log_labels(axis: Any) -> None:
    """Mark a log axis with plain numbers; between the powers of ten too, if there is room."""

    def between(x: float, _: Any) -> str:
        low, high = axis.get_view_interval()
        digits = "" if high > 200 * low else "3" if high > 60 * low else "25"
        return f"{x:g}" if f"{x:e}"[0] in digits else ""

    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(between)


def as_text(value: Any) -> str:
    """A value of the grid."""
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def setting(row: Mapping[Any, Any], columns: Sequence[str]) -> str:
    """The values of some columns, as a title. A term or an estimator is known by its name."""
    named = [c for c in columns if c in ("term", "estimator") and isinstance(row[c], str)]
    return ", ".join(f"{c} = " * (c not in named) + as_text(row[c]) for c in columns)


def literal(text: Any, width: int = 30) -> str:
    """Users' text, wrapped, and kept from being read as mathematics or as a hidden legend entry."""
    lines = (
        textwrap.fill(line, width, break_long_words=len(line) > 40)
        for line in str(text).splitlines()
    )
    shown = "\n".join(lines).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown
