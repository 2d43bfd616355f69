"""`twostage procova`."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import pandas as pd

import twostage_jax as ts
from twostage_jax._cli.output import print_data, tell
from twostage_jax._cli.spelling import as_label, respelt
from twostage_jax._errors import SpecError, folded
from twostage_jax._tables.files.source import FileOptions, Source, open_table, refuse_unused
from twostage_jax._tables.formulas import Side, parse, parse_terms
from twostage_jax._tables.sample import OPTIONS


def run(
    trial: str,
    historical: str | None,
    form: str,
    text: list[str] | None,
    codes: bool,
    **analysis: Any,
) -> None:
    """Only the columns that the analysis uses are read, so a fault in another is no obstacle."""
    options = FileOptions(**{f.name: analysis.pop(f.name) for f in fields(FileOptions)})
    if analysis["score"] is None and None in (historical, analysis["prognostic"]):
        raise SpecError("Give a HISTORICAL file and --prognostic, or else --score and --outcome.")
    sources = [open_table(path, options) for path in (trial, historical) if path is not None]
    refuse_unused(options, *sources)
    arm, strata = analysis["treatment"], analysis["strata"] or []
    design = [analysis[option] for option in OPTIONS if analysis[option]]
    named = [arm, *strata, *design, *filter(None, (analysis["score"], analysis["outcome"]))]
    prognostic, covariates = _sides(analysis, sources, [arm, *design], named)
    _refuse_two_spellings(sources[0], [*prognostic, *covariates], named, analysis)
    labels = [arm, *strata, *filter(None, [analysis["cluster"]])]
    categories = [*labels, *(name for side in (*prognostic, *covariates) for name in side.factors)]

    def read(source: Source, sides: Sequence[Side], others: Sequence[str]) -> pd.DataFrame:
        columns = [*dict.fromkeys([*(name for side in sides for name in side.columns), *others])]
        verbatim = [name for name in text or () if source is sources[0] or source.match(name)]
        return source.table(columns, verbatim, categories, labels=not codes)

    present, past = read(sources[0], [*prognostic, *covariates], named), None
    if historical is not None:
        past = read(sources[1], prognostic, [n for n in (arm, *design) if sources[1].match(n)])
    present, past = respelt(present, past, arm)
    analysis["control"] = as_label(analysis["control"], present[arm])
    _report(ts.procova(present, past, **analysis), form)


def _sides(
    analysis: dict[str, Any], sources: list[Source], design: list[str], named: list[str]
) -> tuple[list[Side], list[Side]]:
    """The sides of the prognostic formula, and that of the covariates if there are any.

    Each is parsed twice: first for the names that it spells out, so that `.` does not stand for
    those columns again in the file's own case.
    """

    def twice(sides_of: Any, source: Source, known: list[str]) -> list[Side]:
        names = source.cells.names
        spelt = [*known, *(c for side in sides_of(names) for c in side.columns if c not in names)]
        taken = set(map(folded, spelt))
        return sides_of([name for name in names if folded(name) not in taken] + spelt[len(known) :])

    prognostic, covariates = list[Side](), list[Side]()
    if (formula := analysis["prognostic"]) is not None:
        prognostic = twice(
            lambda names: [*parse(formula, "prognostic", names)], sources[-1], design
        )
    if (terms := analysis["covariates"]) is not None:
        known = [*named, *(c for side in prognostic[:1] for c in side.columns)]
        covariates = twice(
            lambda names: [parse_terms(terms, "covariates", names)], sources[0], known
        )
    return prognostic, covariates


def _refuse_two_spellings(
    trial: Source, sides: list[Side], named: list[str], analysis: dict[str, Any]
) -> None:
    """Under another spelling, the arm or the outcome could pass for a covariate."""
    outcome = sides[0].columns if analysis["prognostic"] is not None else [analysis["outcome"]]
    for name in filter(None, (analysis["treatment"], *outcome)):
        for other in (*named, *(column for side in sides for column in side.columns)):
            if other != name and trial.find(other) == trial.find(name):
                raise SpecError(f"{name!r} and {other!r} are one column of {trial.name}.")


def _report(fit: ts.ProcovaFit, form: str) -> None:
    if form == "table":
        print(fit)
        return
    summary, first = fit.summary(), fit.first_stage
    print_data(summary.reset_index(), form)
    if any(dropped := (fit.n_dropped, first.n_dropped if first else 0)):
        tell("Incomplete rows dropped: {} from the trial, {} from the history.".format(*dropped))
    if "note" in summary.attrs:
        tell(summary.attrs["note"])
