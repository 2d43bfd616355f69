"""What the parts share. It imports nothing that starts threads, so that they can pin first."""

import os
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any

ROUNDS = 7


def pin_to_one_core() -> None:
    """Call this before importing NumPy or JAX."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    else:
        print("This system cannot pin a process to one core, so the times are not per core.")


def interleaved(runs: Mapping[str, tuple[Callable[[int], Any], int]]) -> dict[str, float]:
    """The median seconds per unit of each `run(units)`. They take turns, against drift."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(ROUNDS):
        for name, (run, units) in runs.items():
            start = time.perf_counter()
            run(units)
            times[name].append((time.perf_counter() - start) / units)
    return {name: statistics.median(rounds) for name, rounds in times.items()}


def seconds_of(function: Callable[..., Any], *args: Any) -> float:
    start = time.perf_counter()
    function(*args)
    return time.perf_counter() - start


def peak_memory() -> int:
    """The most bytes that this process has had resident."""
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def report(title: str, rows: Mapping[Any, Mapping[str, float]]) -> None:
    import pandas as pd

    table = pd.DataFrame.from_dict(dict(rows), orient="index")
    print(f"\n{title}\n{table.to_string(float_format='{:.2f}'.format)}", flush=True)


def with_speed_ups(seconds: Mapping[str, float]) -> dict[str, float]:
    """Microseconds, and how many times as fast the first is as each of the others."""
    (_, ours), *others = seconds.items()
    times = {f"{name} (µs)": 1e6 * value for name, value in seconds.items()}
    return times | {f"x {name}": value / ours for name, value in others}
