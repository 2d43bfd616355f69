"""`twostage reproduce simulation`."""

from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import twostage_jax as ts
from twostage_jax._cli.output import as_csv, save_figures, tell
from twostage_jax._plots.measures import plot_measure
from twostage_jax._simulation.saved.files import write_whole

# The slices of the grid that the paper plots, each with the size that varies along it.
_SLICES = (
    ("n_first == 10 * n", "n"),
    ("n == 100", "n_first"),
    ("n == 1000", "n_first"),
)
_TERMS = ["Intercept", "treatment", "score"]

# The paper's four figures: the measure, the slice, the terms, and what tells lines apart.
_FIGURES = {
    "1_coverage": ("coverage", _SLICES[0], _TERMS, None),
    "2_variance_ratio": ("variance_ratio", _SLICES[0], _TERMS, "term"),
    "3_coverage_n100": ("coverage", _SLICES[1], ["treatment"], None),
    "4_coverage_n1000": ("coverage", _SLICES[2], _TERMS, None),
}


def run(
    scenario: list[str] | None,
    out: Path | None,
    replicates: int,
    seed: int,
    correction: str,
    figures: str,
) -> None:
    if out is None:
        tell("Nothing is saved. With --out DIR, a run can be resumed, and figures are drawn.")
    study = ts.studies.procova_simulation(
        scenario and list(dict.fromkeys(scenario)),
        replicates=replicates,
        seed=seed,
        correction=correction,
        directory=out,
    )
    summary = study.summary()
    if out is not None:
        write_whole(out.expanduser() / "summary.csv", as_csv(summary).encode())
    print(findings(summary, f"{correction}, {replicates:,} replicates per cell"), flush=True)
    if out is None:
        return
    folder = out.expanduser() / "figures"
    drawings: dict[Path, Any] = {
        folder / f"{scenario}_{name}.{figures}": partial(_figure, rows, *settings)
        for scenario, rows in summary.groupby("scenario")
        for name, settings in _FIGURES.items()
    }
    if save_figures(drawings):
        tell(f"The summary is in {out / 'summary.csv'}, and {len(drawings)} figures in {folder}.")


def _figure(
    rows: pd.DataFrame, measure: str, cells: tuple[str, str], terms: list[str], by: str | None
) -> Any:
    condition, size = cells
    shown = rows[rows["term"].isin(terms)].query(condition)
    figure = plot_measure(shown, ["n", "n_first"], measure, size, by, 0.95, None)
    setting = condition.replace("==", "=").replace(" * ", " ")
    figure.supxlabel(f"Scenario {rows['scenario'].iloc[0]}, {setting}", fontsize="medium")
    return figure


def findings(summary: pd.DataFrame, settings: str) -> str:
    cells, names = (
        summary.drop_duplicates(["scenario", "n", "n_first"]),
        summary["scenario"].unique(),
    )
    which = f"Scenario {names[0]}" if len(names) == 1 else f"Means over {len(names)} scenarios"
    sections = [
        f"{which}: {len(cells):,} cells, {settings}, {cells['failed'].sum():,} failed.\n"
        "Coverage of 95% intervals under fix and est, and the ratio V_est / V_fix."
    ]
    for condition, size in _SLICES:
        rows = summary.query(condition)
        table = rows.pivot_table("coverage", size, ["term", "variance"])
        for term, ratio in rows.pivot_table("variance_ratio", size, "term").items():
            table[term, "ratio"] = ratio
        table = table[[(term, column) for term in _TERMS for column in ("fix", "est", "ratio")]]
        sections.append(f"{condition}\n{_text(table.rename_axis(columns=[None, None]))}")
    effect = summary[summary["term"] == "treatment"]
    worst = effect.sort_values("coverage", kind="stable").drop_duplicates("variance")
    columns = ["scenario", "n", "n_first", "coverage", "coverage_mcse"]
    sections.append(f"Worst coverage of the effect\n{_text(worst.set_index('variance')[columns])}")
    return "\n\n".join(sections)


def _text(table: pd.DataFrame) -> str:
    return table.to_string(float_format="{:.3f}".format)
