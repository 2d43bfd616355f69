"""One large fit: its time by rows, and its peak memory beyond the runtime's own.

Both stages use one table. The runtime's own is the peak after a fit to few rows in that process.
"""

import json
import subprocess
import sys
import time
from typing import Any

import numpy as np

from benchmarks.speed.timing import peak_memory, report

SIZES = ((2_500_000, 20), (10_000_000, 20), (25_000, 200), (100_000, 200))


def table(rows: int, size: int) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    w = rng.standard_normal((rows, size))
    w[:, 0] = 1
    a = 1.0 * (rng.random(rows) < 1 / (1 + np.exp(-w[:, 1] / 2)))
    return {"w": w, "a": a, "y": a + w[:, 1] + w[:, 2] + rng.standard_normal(rows)}


def measure(estimator: str, rows: int, size: int) -> dict[str, float]:
    import twostage_jax as ts

    spec = getattr(ts.specs, estimator)()
    spec.fit(table(2**19 // size, size))
    runtime, data, seconds = peak_memory(), table(rows, size), []
    for _ in range(4):
        start = time.perf_counter()
        spec.fit(data)
        seconds.append(time.perf_counter() - start)
    held, warm = sum(column.nbytes for column in data.values()), float(np.median(seconds[1:]))
    return {
        "first (s)": seconds[0],
        "again (s)": warm,
        "µs per row": 1e6 * warm / rows,
        "data (GB)": held / 1e9,
        "peak / data": (peak_memory() - runtime) / held,
    }


def main() -> None:
    rows = {}
    for case in ((estimator, *sizes) for estimator in ("procova", "ipw") for sizes in SIZES):
        command = [sys.executable, "-m", __spec__.name, json.dumps(case)]
        rows[case] = json.loads(subprocess.check_output(command))
    report("One fit, by rows and first-stage parameters; the peak includes the data", rows)


if __name__ == "__main__":
    print(json.dumps(measure(*json.loads(sys.argv[1])))) if sys.argv[1:] else main()
