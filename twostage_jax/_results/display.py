"""A `Fit` as text and as HTML."""

import html
import math
import textwrap
from typing import TYPE_CHECKING

import pandas as pd

from twostage_jax._errors import listing

if TYPE_CHECKING:
    from twostage_jax._results.fit import Fit


def as_text(fit: "Fit") -> str:
    key = (textwrap.fill(line, 100) for line in _key(fit))
    return "\n".join([*_heading(fit), "", _table(fit).to_string(), *key])


def as_html(fit: "Fit") -> str:
    table = _table(fit).to_html(escape=True)
    return f"<div>{paragraph(_heading(fit))}{table}{paragraph(_key(fit))}</div>"


def paragraph(lines: list[str]) -> str:
    return f"<p>{'<br>'.join(map(html.escape, lines))}</p>"


def _heading(fit: "Fit") -> list[str]:
    first = fit.first_stage or fit._learned
    title = "One-stage fit" if first is None else f"Two-stage fit, {fit._design}"
    sizes = f"n = {_size(fit)}"
    if fit.n_first is not None:
        sizes += f", n_first = {_size(fit.first_stage) if fit.first_stage else fit.n_first}"
    reference = "normal intervals" if fit.df == math.inf else f"t intervals with {fit.df:.10g} df"
    lines = [f"{title}: {sizes}; {fit.correction}; {reference}"]
    if fit.n_dropped or (first is not None and first.n_dropped):
        counts = f"{fit.n_dropped}"
        if first is not None and first.n is not None:
            counts += f" from the second stage, {first.n_dropped} from the first"
        lines.append(f"Incomplete rows dropped: {counts}")
    return lines


def _size(fit: "Fit") -> str:
    clusters = "" if fit.n_clusters is None else f" in {fit.n_clusters} clusters"
    return f"{fit.n}{clusters}{' (weighted)' if fit._weighted else ''}"


def _key(fit: "Fit") -> list[str]:
    lines, layout = [], fit._inference.layout
    if fit.first_stage is not None:
        lines = [
            "fix: first stage taken as known; est: first stage estimated; ratio: V_est / V_fix"
        ]
    if ratios := [term for term in layout.terms if term in layout.ratios]:
        lines.append(f"Ratios, with intervals on the log scale and p for 1: {listing(ratios, 3)}")
    notes = [fit._learned and fit._learned.note, unsupported_note(fit), *fit._notes]
    return lines + [note for note in notes if note]


def unsupported_note(fit: "Fit") -> str:
    """Why some terms have no standard error, or an empty string if all have one."""
    if not (terms := [*fit._terms[fit._inference.unsupported("est")]]):
        return ""
    unit = "row" if fit.n_clusters is None else "cluster"
    note = (
        f"No standard error for {listing(terms, 3)}: each depends on a coefficient that one {unit} "
        "alone determines, so its noise cannot be measured."
    )
    if fit.n_clusters is not None and fit.n_clusters <= len(fit._terms):
        note += f" A joint test can have at most {fit.n_clusters - 1} of the other terms."
    return note


def _table(fit: "Fit") -> pd.DataFrame:
    suffixes = {"fix": "_fix", "est": "_est"}
    if fit.first_stage is None:
        suffixes = {"fix": "_fix" if fit._learned else ""}
    rows = {}
    for term, row in fit.summary().iterrows():
        smaller, larger = row[["se_fix", "se_est"]].agg(["min", "max"])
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
