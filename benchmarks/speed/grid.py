"""The paper's whole grid on all cores, from a cold start, against the NumPy loop on as many.

Our time is that of a new process, from its start to the summary. The loop's is scaled up from a
few replicates of every cell, run before and after ours. It leaves out imports and true values.
"""

import itertools
import json
import multiprocessing
import os
import subprocess
import sys
import time

from benchmarks.speed.baselines import by_hand, loop
from benchmarks.speed.timing import peak_memory, report

REPLICATES, SAMPLED = 1000, 40
CELLS = [
    (f"{letter}-{digit}", n, int(n * ratio))
    for letter, digit in itertools.product("ABCD", range(1, 10))
    for n in (40, 60, 80, 100, 200, 400, 600, 800, 1000)
    for ratio in (0.25, 0.5, 1, 2, 4, 10)
]


def ours() -> None:
    import jax

    import twostage_jax as ts

    compiles = []

    def listener(event: str, duration: float, **details: object) -> None:
        if event.endswith("backend_compile_duration") and "_batch" in str(details):
            compiles.append(duration)

    jax.config.update("jax_enable_compilation_cache", False)
    jax.monitoring.register_event_duration_secs_listener(listener)
    summary = ts.studies.procova_simulation(replicates=REPLICATES, progress=False).summary()
    cells = summary.drop_duplicates(["scenario", "n", "n_first"])
    if list(cells[["scenario", "n", "n_first"]].itertuples(index=False)) != CELLS:
        raise AssertionError("The two grids differ.")
    figures = {"peak (GB)": peak_memory() / 1e9, "failed": int(cells["failed"].sum())}
    print(json.dumps(figures | {"programs": len(compiles), "compiling (core s)": sum(compiles)}))


def sample_of(cell: tuple[str, int, int]) -> None:
    loop(by_hand, *cell, SAMPLED)


def numpy_seconds() -> float:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with multiprocessing.get_context("spawn").Pool(cores) as pool:
        pool.map(sample_of, CELLS[::40], chunksize=1)  # until the workers have started
        start = time.perf_counter()
        pool.map(sample_of, CELLS, chunksize=6)
        return (time.perf_counter() - start) * REPLICATES / SAMPLED


def main() -> None:
    environment = dict(os.environ)
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"  # a process per core
    before, start = numpy_seconds(), time.perf_counter()
    output = subprocess.check_output([sys.executable, "-m", __spec__.name, "ours"], env=environment)
    seconds, baseline = time.perf_counter() - start, (before + numpy_seconds()) / 2
    times = {"twostage_jax (s)": seconds, "NumPy (s)": baseline, "x NumPy": baseline / seconds}
    report("The whole grid, by cells", {len(CELLS): times | json.loads(output)})


if __name__ == "__main__":
    ours() if sys.argv[1:] else main()
