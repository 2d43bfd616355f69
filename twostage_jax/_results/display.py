"""A `Fit` as text and as HTML."""

import html
import math
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from twostage_jax._results.fit import Fit


def as_text(fit: "Fit", design: str) -> str:
    return "\n".join([*_heading(fit, design), "", _table(fit).to_string(), *_key(fit)])


def as_html(fit: "Fit", design: str) -> str:
    above, below = (
        "<br>".join(map(html.escape, lines)) for lines in (_heading(fit, design), _key(fit))
    )
    return f"<div><p>{above}</p>{_table(fit).to_html(escape=True)}<p>{below}</p></div>"


def _heading(fit: "Fit", design: str) -> list[str]:
    first = fit.first_stage
    title = "One-stage fit" if first is None else f"Two-stage fit, {design}"
    sizes = f"n = {_size(fit)}" + ("" if first is None else f", n_first = {_size(first)}")
    reference = "normal intervals" if fit.df == math.inf else f"t intervals with {fit.df:.10g} df"
    lines = [f"{title}: {sizes}; {fit.correction}; {reference}"]
    if fit.n_dropped or (first is not None and first.n_dropped):
        counts = f"{fit.n_dropped}"
        if first is not None:
            counts += f" from the second stage, {first.n_dropped} from the first"
        lines.append(f"Incomplete rows dropped: {counts}")
    return lines


def _size(fit: "Fit") -> str:
    clusters = "" if fit.n_clusters is None else f" in {fit.n_clusters} clusters"
    return f"{fit.n}{clusters}{' (weighted)' if fit._weighted else ''}"


def _key(fit: "Fit") -> list[str]:
    if fit.first_stage is None:
        return []
    return ["fix: first stage taken as known; est: first stage estimated; ratio: V_est / V_fix"]


def _table(fit: "Fit") -> pd.DataFrame:
    suffixes = {"est": ""} if fit.first_stage is None else {"fix": "_fix", "est": "_est"}
    rows = {}
    for term, row in fit.summary().iterrows():
        smaller, larger = sorted(row[["se_fix", "se_est"]])
        number = _format(row["estimate"], smaller if smaller > 1e-6 * larger else larger).format
        cells = {"estimate": number(row["estimate"])}
        cells |= {f"se{s}": number(row[f"se_{v}"]) for v, s in suffixes.items()}
        for v, s in suffixes.items():
            limits = number(row[f"lower_{v}"]), number(row[f"upper_{v}"])
            cells[f"95% CI{s.replace('_', ' ')}"] = "[{}, {}]".format(*limits)
        for v, s in suffixes.items():
            cells[f"p{s}"] = "<0.0001" if row[f"p_{v}"] < 1e-4 else f"{row[f'p_{v}']:.4f}"
        if fit.first_stage is not None:
            ratio = row["variance_ratio"]
            cells["ratio"] = ">1000" if ratio > 1000 else f"{ratio:.3f}"
        rows[term] = cells
    return pd.DataFrame.from_dict(rows, orient="index")


def _format(estimate: float, se: float) -> str:
    """Show a term's numbers to the fourth significant digit of its standard error."""
    if se <= 1e-10 * abs(estimate) or not 1e-5 <= se < 1e9:
        return "{:.6g}"
    return f"{{:.{max(0, 3 - math.floor(math.log10(se)))}f}}"
