"""What `fit` saves by reusing programs: between sample sizes, and between processes."""

from benchmarks.speed.timing import interleaved, pin_to_one_core, report, seconds_of

pin_to_one_core()

# ruff: noqa: E402
import os
import statistics
import subprocess
import sys
import tempfile
from typing import Any

import numpy as np
import pandas as pd

import twostage_jax as ts
from benchmarks.speed.plain.cases import CASES
from benchmarks.speed.plain.loops import selected_draw

GROUPS, SIZES = 30, (100, 2000)


def heckman(rng: np.random.Generator, n: int) -> Any:
    return CASES["Heckman"].spec.fit(*selected_draw(rng, n))


def procova(rng: np.random.Generator, n: int) -> Any:
    trial, history = (pd.DataFrame(rng.normal(size=(n, 4)), columns=[*"ybcd"]) for _ in range(2))
    trial["a"] = rng.integers(2, size=n)
    return ts.procova(trial, history, prognostic="y ~ b + c + d", treatment="a")


ANALYSES = {"spec.fit, Heckman": heckman, "ts.procova": procova}


def first_fit(name: str, cache: str) -> float:
    """The median seconds of a new process's first fit, after its imports."""
    command, variables = [sys.executable, "-m", __spec__.name, name], {"BENCHMARK_CACHE": cache}
    runs = (subprocess.check_output(command, env=os.environ | variables) for _ in range(5))
    return statistics.median(map(float, runs))


def row_of(name: str) -> dict[str, float]:
    analyse, rng = ANALYSES[name], np.random.default_rng(0)

    def equal(count: int) -> None:
        for _ in range(count):
            analyse(rng, sum(SIZES) // 2)

    def different(count: int) -> None:
        for size in rng.integers(*SIZES, count):  # new sizes in every round
            analyse(rng, int(size))

    equal(1)
    same, varied = interleaved({"same": (equal, GROUPS), "varied": (different, GROUPS)}).values()
    with tempfile.TemporaryDirectory() as folder:
        cold, warm = first_fit(name, "off"), first_fit(name, folder)
    loops = {"one size (ms)": 1e3 * same, "new sizes (ms)": 1e3 * varied, "ratio": varied / same}
    return loops | {"first fit (s)": cold, "from the cache (s)": warm, "x sooner": cold / warm}


if sys.argv[1:]:
    print(seconds_of(ANALYSES[sys.argv[1]], np.random.default_rng(0), 1000))
else:
    report("Reusing a fit's program", {name: row_of(name) for name in ANALYSES})
