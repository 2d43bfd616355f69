"""Compare the paper's simulation with `coverage.jsonl`, from a separate closed-form program.

The file is in the folder that TWOSTAGE_DATA names. Exits non-zero if any figure differs by
more than `LIMIT` standard errors of the difference.
"""

import json
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import twostage_jax as ts

REPLICATES = 20_000
LIMIT = 4.0
TERMS = ["Intercept", "treatment", "score"]
TRUTH_ERROR = 0.002  # of the file's true values


def read_cells(folder: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in (folder / "coverage.jsonl").read_text().splitlines()]


def compare(
    cell: dict[str, Any], replicates: int, anhecova: bool = True, hc3: bool = True
) -> pd.DataFrame:
    """A row per figure of one cell: ours, the reference, and their difference `z` in errors."""
    inflation = np.sqrt(1 + replicates / cell["replicates"])
    rows = []

    def summary(model: str, correction: str = "HC0") -> pd.DataFrame:
        sizes = cell["scenario"], cell["n"], cell["n_first"]
        study = ts.studies.procova_simulation(
            *sizes, model=model, correction=correction, replicates=replicates, progress=False
        )
        return study.summary().set_index(["variance", "term"])

    def add(figure: str, ours: float, reference: float, error: float) -> None:
        rows.append((figure, ours, reference, (ours - reference) / error))

    def add_coverage(figure: str, ours: float, reference: float) -> None:
        pooled = np.average([ours, reference], weights=[replicates, cell["replicates"]])
        add(figure, ours, reference, inflation * np.sqrt(pooled * (1 - pooled) / replicates))

    table = summary("ancova")
    add("failed", table["failed"].max(), 0, 1e-9)
    for index, term in enumerate(TERMS):
        for variance in ("fix", "est"):
            reference = cell[f"coverage_{variance}"][index]
            add_coverage(
                f"coverage_{variance} {term}", table["coverage"][variance, term], reference
            )
        row = table.loc["est", term]
        ratio, error = cell["mean_variance_ratio"][index], inflation * row["variance_ratio_mcse"]
        add(
            f"variance_ratio {term}", row["variance_ratio"], ratio, np.hypot(error, 5e-5)
        )  # 4 places
        add(
            f"truth {term}",
            row["truth"],
            cell["truth"][index],
            np.hypot(row["truth_mcse"], TRUTH_ERROR),
        )
    if hc3:
        table = summary("ancova", "HC3")
        add("failed", table["failed"].max(), 0, 1e-9)
        for variance in ("fix", "est"):
            for term, reference in zip(TERMS, cell[f"coverage_{variance}_HC3"], strict=True):
                ours = table["coverage"][variance, term]
                add_coverage(f"coverage_{variance}_HC3 {term}", ours, reference)
    if anhecova:
        ours = summary("anhecova")["coverage"]["fix", "treatment"]
        add_coverage(
            "anhecova coverage_fix treatment", ours, cell["anhecova_ate_coverage_mean_estimated"]
        )
    return pd.DataFrame(rows, columns=["figure", "ours", "reference", "z"])


def main() -> int:
    if not os.environ.get("TWOSTAGE_DATA"):
        print("Set TWOSTAGE_DATA to the folder that holds coverage.jsonl.", file=sys.stderr)
        return 2
    tables = []
    for cell in read_cells(Path(os.environ["TWOSTAGE_DATA"])):
        tables.append(compare(cell, REPLICATES))
        print(f"\n{cell['scenario']}, n = {cell['n']}, n_first = {cell['n_first']}")
        print(tables[-1].to_string(index=False, float_format="{:.4f}".format), flush=True)
    table = pd.concat(tables).query("figure != 'failed' or ours > 0")
    worst = table["z"].abs().max(skipna=False)
    print(f"\n{len(table)} figures in {len(tables)} cells; the largest |z| is {worst:.2f}.")
    return 0 if worst < LIMIT else 1


if __name__ == "__main__":
    sys.exit(main())
