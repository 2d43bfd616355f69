"""A neural score against the linear one in the paper's nonlinear scenarios, on the same draws.

Exits non-zero if V_fix's coverage with the neural score is over `LIMIT` Monte Carlo standard errors
from 95%.
"""

import sys
from typing import Any

import pandas as pd

import twostage_jax as ts
from benchmarks.estimators import LIMIT

SCENARIOS = ("C-1", "C-5", "C-9", "D-1", "D-5", "D-9")
N, N_FIRST, REPLICATES = 100, (250, 2000), 4000


def effect_rows(learner: Any) -> pd.DataFrame:
    study = ts.studies.procova_simulation(
        SCENARIOS, N, N_FIRST, learner=learner, replicates=REPLICATES, correction="HC2"
    )
    rows = study.summary().query("term == 'treatment' and variance == 'fix'")
    return rows.set_index(["scenario", "n_first"])[["coverage", "power", "empirical_se", "failed"]]


def main() -> int:
    linear, neural = effect_rows(None), effect_rows(ts.NeuralLearner())
    table = linear.join(neural, lsuffix="_linear", rsuffix="_neural")
    table["variance_saved"] = 1 - (neural["empirical_se"] / linear["empirical_se"]) ** 2
    table["z"] = (neural["coverage"] - 0.95) / (0.95 * 0.05 / REPLICATES) ** 0.5
    print(table.to_string(float_format="{:.3f}".format))
    return 0 if (table["z"].abs() < LIMIT).all() and not neural["failed"].any() else 1


if __name__ == "__main__":
    sys.exit(main())
