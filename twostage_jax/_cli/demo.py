"""`twostage demo`."""

import sys

import numpy as np
import pandas as pd

import twostage_jax as ts


def run() -> None:
    rng = np.random.default_rng(0)
    trial, historical = _patients(rng, np.arange(200) % 2), _patients(rng, np.zeros(300))
    print("PROCOVA on one simulated trial, whose true effect is 2\n")
    print(ts.procova(trial, historical, prognostic="y ~ age + baseline", treatment="arm"))

    print("\nCoverage of 95% intervals in scenario D-5 of Seya and Taguri (arXiv:2604.01911)")
    print("n = 100, n_first = 1000, 1000 replicates\n", flush=True)
    study = ts.studies.procova_simulation(["D-5"], [100], [1000], progress=sys.stderr.isatty())
    columns = ["truth", "bias", "empirical_se", "model_se", "coverage", "coverage_mcse", "failed"]
    table = study.summary().set_index(["term", "variance"])[columns]
    print(table.to_string(float_format="{:.3f}".format))


def _patients(rng: np.random.Generator, arm: np.ndarray) -> pd.DataFrame:
    age, baseline, noise = rng.normal([60, 20, 0], [10, 4, 3], (len(arm), 3)).T
    outcome = 2 * arm + 0.1 * age + 0.8 * baseline + noise
    return pd.DataFrame({"arm": arm, "age": age, "baseline": baseline, "y": outcome})
