"""Time per replicate of scenario D-5 on one core: drawing, both fits and both variances.

The three implementations are first checked against each other. Their rounds are then interleaved,
so that drift in the machine's speed affects them alike, and the median round is reported.
"""

import os

# Before NumPy and JAX start their threads.
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
else:
    print("This system cannot pin a process to one core, so the times are not per core.")

import platform
import time
from collections.abc import Callable
from functools import partial
from importlib.metadata import version

import numpy as np
import pandas as pd

import twostage_jax as ts
from benchmarks.baselines import Sample, by_hand, draw, with_delicatessen

CELLS = {(100, 100): 10_000, (200, 800): 4000, (1000, 10_000): 500}  # replicates in a round
ROUNDS = 5
TRUTH = {"Intercept": 0.6003, "treatment": 0.8361, "score": 1.1057}  # no large draw is timed

Baseline = Callable[[Sample, Sample], np.ndarray]


def loop(fit: Baseline, n: int, n_first: int, replicates: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return np.array([fit(draw(rng, n, False), draw(rng, n_first, True)) for _ in range(replicates)])


def ours(n: int, n_first: int, replicates: int) -> ts.Study:
    return ts.studies.procova_simulation(
        "D-5", n, n_first, replicates=replicates, truth=TRUTH, workers=1, progress=False
    )


def check_agreement(n: int, n_first: int, replicates: int) -> None:
    """The same numbers on the same data, and the same distribution from the two samplers."""
    rng = np.random.default_rng(1)
    for _ in range(3):
        trial, history = draw(rng, n, False), draw(rng, n_first, True)
        fit = ts.specs.procova().fit(trial._asdict(), first_data=history._asdict())
        found = np.array([fit.params, fit.se("fix"), fit.se("est")])
        np.testing.assert_allclose(found, by_hand(trial, history), rtol=1e-8)
        np.testing.assert_allclose(found, with_delicatessen(trial, history), rtol=1e-4)

    table = ours(n, n_first, replicates).replicates
    if table["status"].any():
        raise AssertionError("Some replicates failed.")
    found = table[["estimate", "se_fix", "se_est"]].to_numpy().reshape(-1, 3, 3).swapaxes(1, 2)
    expected = loop(by_hand, n, n_first, replicates)
    error = np.sqrt((found.var(axis=0) + expected.var(axis=0)) / replicates)
    np.testing.assert_array_less(abs(found.mean(axis=0) - expected.mean(axis=0)), 4 * error)


def time_cell(n: int, n_first: int, replicates: int) -> dict[str, float]:
    runs = {
        "twostage_jax": (ours, replicates),
        "NumPy": (partial(loop, by_hand), replicates // 2),
        "delicatessen": (partial(loop, with_delicatessen), replicates // 100),
    }
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(ROUNDS):
        for name, (run, count) in runs.items():
            start = time.perf_counter()
            run(n, n_first, count)
            times[name].append(1e6 * (time.perf_counter() - start) / count)
    return {name: float(np.median(rounds)) for name, rounds in times.items()}


def main() -> None:
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "delicatessen"))
    print(f"Python {platform.python_version()}, {packages}, {platform.machine()}")
    rows = {}
    for (n, n_first), replicates in CELLS.items():
        check_agreement(n, n_first, replicates)  # and compile
        row = time_cell(n, n_first, replicates)
        speed_ups = {f"x {name}": row[name] / row["twostage_jax"] for name in list(row)[1:]}
        rows[n, n_first] = {f"{name} (µs)": value for name, value in row.items()} | speed_ups
    print("All three give the same answers.")
    table = pd.DataFrame(rows).T.rename_axis(["n", "n_first"])
    print(table.to_string(float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
