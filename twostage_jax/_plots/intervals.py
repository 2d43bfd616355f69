"""A fit's intervals under each variance, side by side."""

from collections.abc import Collection
from typing import Any

import pandas as pd

from twostage_jax._plots import canvas


def plot_intervals(
    summary: pd.DataFrame, variances: list[str], ratios: Collection[str], level: float, ax: Any
) -> Any:
    """Terms differ in units, so each has its own axis unless they must share the user's."""
    terms = list(summary.index)
    groups = [[term] for term in terms] if ax is None else [terms]
    axes = canvas.panels(ax, (len(groups), 1), (6.0, 0.8 + 0.85 * len(groups)))
    for panel, group in zip(axes.flat, groups, strict=True):
        for position, term in enumerate(group):
            row = summary.loc[term]
            for index, variance in enumerate(variances):
                height = position + 0.36 * (index - (len(variances) - 1) / 2)
                panel.plot(
                    [row[f"lower_{variance}"], row["estimate"], row[f"upper_{variance}"]],
                    [height] * 3,
                    markevery=[1],
                    label=None if position else canvas.VARIANCE_NAMES[variance],
                    **canvas.VARIANCE_STYLES[variance],
                )
        for line in list(panel.lines[-len(group) * len(variances) :]):
            ends = line.get_xydata()[::2].T
            panel.scatter(*ends, marker="|", color=line.get_color())
        left, right = panel.get_xlim()
        for null in {float(term in ratios) for term in group}:
            if left - (right - left) < null < right + (right - left):  # or it would squash the rest
                panel.axvline(null, **canvas.REFERENCE)
        panel.set_yticks(range(len(group)), map(canvas.literal, group))
        panel.set_ylim(len(group) - 0.5, -0.5)
        panel.tick_params(axis="y", length=0)
        panel.spines["left"].set_visible(False)
    axes.flat[-1].set_xlabel(f"estimate and {100 * level:g}% interval")
    return canvas.finish(axes, ax is None)
