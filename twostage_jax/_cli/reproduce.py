"""`twostage reproduce simulation`."""

import sys
from pathlib import Path

import pandas as pd

import twostage_jax as ts
from twostage_jax._simulation.saved.files import write_whole

# The slices of the grid that the paper plots, each with the size that varies along it.
_SLICES = (
    ("n_first == 10 * n", "n"),
    ("n == 100", "n_first"),
    ("n == 1000", "n_first"),
)
_TERMS = ["Intercept", "treatment", "score"]


def simulation(
    scenario: list[str] | None, out: Path | None, replicates: int, seed: int, correction: str
) -> None:
    if out is None:
        print("Nothing is saved. With --out DIR, a run can be resumed.", file=sys.stderr)
    study = ts.studies.procova_simulation(
        scenario and list(dict.fromkeys(scenario)),
        replicates=replicates,
        seed=seed,
        correction=correction,
        directory=out,
    )
    summary = study.summary()
    if out is not None:
        write_whole(out.expanduser() / "summary.csv", summary.to_csv(index=False).encode())
    print(findings(summary, f"{correction}, {replicates:,} replicates per cell"))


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
