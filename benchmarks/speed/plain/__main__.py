"""Each study on one core, in a process of its own: its first call, and then its speed.

Give the names of some studies to run only those.
"""

from benchmarks.speed.timing import interleaved, pin_to_one_core, report

pin_to_one_core()

# ruff: noqa: E402
import json
import subprocess
import sys
import time
from functools import partial
from typing import Any

import jax
import numpy as np

import twostage_jax as ts
from benchmarks.speed.agreement import check_same_distribution, table_of
from benchmarks.speed.plain.cases import CASES
from benchmarks.speed.plain.loops import LOOPS, loop

REPLICATES = 1000


def ours(name: str, random: Any, replicates: int, scale: int = 1) -> ts.Study:
    spec, draws, sizes = CASES[name]
    truth = {f"beta[{i}]": 0.0 for i in range(len(spec.beta_init))}  # no large draw is timed
    grid = {column: [scale * size] for column, size in sizes.items()}
    draws = tuple(partial(draw, random) for draw in draws)
    return ts.simulate(spec, *draws, grid=grid, replicates=replicates, truth=truth, progress=False)


def check_same_answers(name: str) -> None:
    (spec, _, sizes), (draw, by_hand) = CASES[name], LOOPS[name]
    data, *first = samples = draw(np.random.default_rng(1), **sizes)
    options = {"first_data": first[0]} if first else {}
    fit = spec.fit(data, cluster=data.get("cluster"), **options)
    np.testing.assert_allclose(table_of(fit), by_hand(*samples), rtol=1e-7)


def seconds_of(call: Any, *args: Any) -> float:
    start = time.perf_counter()
    call(*args)
    return time.perf_counter() - start


def measure(name: str) -> dict[str, float]:
    first = seconds_of(ours, name, jax.random, REPLICATES)
    check_same_answers(name)
    by_hand = partial(loop, name, CASES[name].sizes)
    expected, runs = by_hand(REPLICATES), {"NumPy": (by_hand, REPLICATES // 4)}
    for random in (jax.random, ts.random):
        check_same_distribution(ours(name, random, REPLICATES), expected)
        runs[random.__name__] = partial(ours, name, random), REPLICATES
    numpy, plain, fast = interleaved(runs).values()
    figures = {"NumPy (µs)": 1e6 * numpy, "x NumPy": numpy / plain, "with ts.random": numpy / fast}
    return figures | {"first call (s)": first}


def main(names: list[str]) -> None:
    command = [sys.executable, "-m", __spec__.name, "--measure"]
    rows = {name: json.loads(subprocess.check_output([*command, name])) for name in names or CASES}
    columns = next(iter(rows.values()))
    means = {c: np.exp(np.mean([np.log(row[c]) for row in rows.values()])) for c in columns}
    report(f"Plain code, {REPLICATES:,} replicates", rows | {"geometric mean": means})


if sys.argv[1:2] == ["--measure"]:
    print(json.dumps(measure(sys.argv[2])))
else:
    main(sys.argv[1:])
