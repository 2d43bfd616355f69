"""Coverage of each estimator under both variances, against a known truth.

Exits non-zero if V_est's coverage is over `LIMIT` Monte Carlo standard errors from 95%, or if V_fix
is not in the regime that theory predicts.
"""

import sys
from typing import Any

import jax
import pandas as pd

import twostage_jax as ts
from benchmarks.designs import DESIGNS, Design

N, N_FIRST, REPLICATES = 4000, 2000, 10_000
LIMIT = 3.0


def measure(design: Design, replicates: int, n: int = N, n_first: int = N_FIRST) -> dict[str, Any]:
    """The `z` figures are coverage minus 95%, in Monte Carlo standard errors."""
    # Only one term is read; giving the others a truth spares the large draw that would find them.
    study = ts.simulate(
        design.spec,
        design.draw,
        design.first_draw,
        grid={"n": [n]} | ({"n_first": [n_first]} if design.first_draw else {}),
        truth=dict.fromkeys(_terms(design), design.truth),
        first_rows=design.first_rows,
        second_rows=design.second_rows,
        replicates=replicates,
        progress=False,
    )
    rows = study.summary().set_index(["term", "variance"]).loc[design.term]
    error = (0.95 * 0.05 / replicates) ** 0.5
    return {
        "coverage_fix": rows["coverage"]["fix"],
        "coverage_est": rows["coverage"]["est"],
        "z_fix": (rows["coverage"]["fix"] - 0.95) / error,
        "z_est": (rows["coverage"]["est"] - 0.95) / error,
        "variance_ratio": rows["variance_ratio"]["est"],
        "failed": rows["failed"]["est"],
    }


def agrees(design: Design, found: dict[str, Any]) -> bool:
    z = found["z_fix"]
    regime = {"small": z < -LIMIT, "large": z > LIMIT, "right": abs(z) < LIMIT, "varies": True}
    return abs(found["z_est"]) < LIMIT and regime[design.fix] and found["failed"] == 0


def _terms(design: Design) -> list[str]:
    if named := design.spec.report or design.spec.names:
        return list(named)
    size = len(design.spec.beta_init(design.draw(jax.random.key(0), 8)))
    return [f"beta[{index}]" for index in range(size)]


def main() -> int:
    found = {name: measure(design, REPLICATES) for name, design in DESIGNS.items()}
    table = pd.DataFrame.from_dict(found, orient="index")
    table["V_fix"] = [design.fix for design in DESIGNS.values()]
    table["agrees"] = [agrees(DESIGNS[name], row) for name, row in found.items()]
    print(table.to_string(float_format="{:.4f}".format))
    return 0 if table["agrees"].all() else 1


if __name__ == "__main__":
    sys.exit(main())
