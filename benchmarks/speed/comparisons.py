"""Scenario D-5 on one core: draws written in NumPy, and several estimators in one study."""

from benchmarks.speed.timing import interleaved, pin_to_one_core, report, seconds_of, with_speed_ups

pin_to_one_core()

# ruff: noqa: E402
import subprocess
import sys
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import twostage_jax as ts
from benchmarks.speed.agreement import check_same_distribution
from benchmarks.speed.baselines import Sample, by_hand, draw, with_delicatessen
from benchmarks.speed.plain.cases import d5_history, d5_trial

REPLICATES = 1000
COVARIATES = [f"w{i}" for i in range(1, 8)]
TRUTH = {"Intercept": 0.6003, "treatment": 0.8361, "score": 1.1057}  # no large draw is timed


def as_arrays(rng: np.random.Generator, n: int, historical: bool) -> Any:
    return draw(rng, "D-5", n, historical)._asdict()


def as_frame(rng: np.random.Generator, n: int, historical: bool) -> Any:
    w, a, y = draw(rng, "D-5", n, historical)
    return pd.DataFrame({"y": y, "a": a, **dict(zip(COVARIATES, w.T[1:], strict=True))})


def as_sample(data: Any) -> Sample:
    """What a loop has to do with a draw before it can fit."""
    if isinstance(data, dict):
        return Sample(**data)
    w = np.column_stack([np.ones(len(data)), data[COVARIATES].to_numpy()])
    return Sample(w, data["a"].to_numpy(), data["y"].to_numpy())


def unadjusted(obs: Any, beta: Any) -> Any:
    x = jnp.array([1.0, obs["a"]])
    return (obs["y"] - x @ beta) * x


def ancova(obs: Any, beta: Any) -> Any:
    x = jnp.append(obs["a"], obs["w"])
    return (obs["y"] - x @ beta) * x


ESTIMATORS = {
    "unadjusted": ts.Stage(unadjusted, np.zeros(2), names=["Intercept", "treatment"]),
    "ancova": ts.Stage(ancova, np.zeros(9), names=["treatment", "Intercept", *COVARIATES]),
    "procova": ts.specs.procova(),
}
DRAWS = {
    "jax.random": [partial(function, jax.random) for function in (d5_trial, d5_history)],
    **{
        name: [ts.from_numpy(partial(function, historical=past)) for past in (False, True)]
        for name, function in {"arrays": as_arrays, "DataFrame": as_frame}.items()
    },
}


def ours(names: list[str], kind: str, sizes: tuple[int, int], replicates: int) -> ts.Study:
    chosen = {name: ESTIMATORS[name] for name in names}
    terms = {term for spec in chosen.values() for term in spec.names}
    needs_matrix = kind == "DataFrame" and names != ["unadjusted"]
    return ts.simulate(
        chosen,
        *DRAWS[kind],
        grid={"n": [sizes[0]], "n_first": [sizes[1]]},
        replicates=replicates,
        truth={term: TRUTH.get(term, 0.0) for term in terms},
        columns={"w": "~" + " + ".join(COVARIATES)} if needs_matrix else None,
        progress=False,
    )


def loop(fit: Any, kind: str, sizes: tuple[int, int], replicates: int) -> np.ndarray:
    rng, function = np.random.default_rng(0), {"arrays": as_arrays, "DataFrame": as_frame}[kind]
    pairs = (map(function, (rng, rng), sizes, (False, True)) for _ in range(replicates))
    return np.array([fit(*map(as_sample, pair)) for pair in pairs])


def numpy_draws() -> None:
    rows = {}
    for kind in ("arrays", "DataFrame"):
        for sizes in ((100, 100), (200, 800), (1000, 10_000)):
            run, count = partial(ours, ["procova"], kind, sizes), REPLICATES
            check_same_distribution(run(count), loop(by_hand, kind, sizes, count))  # and compile
            runs = {
                "twostage_jax": (run, count // (1 + sizes[0] // 500)),
                "NumPy": (partial(loop, by_hand, kind, sizes), count // 10),
                "delicatessen": (partial(loop, with_delicatessen, kind, sizes), count // 50),
            }
            rows[kind, *sizes] = with_speed_ups(interleaved(runs))
    report(
        "One replicate of PROCOVA with from_numpy, by what the draw returns, n and n_first", rows
    )


def together(kind: str, replicates: int) -> None:
    ours(list(ESTIMATORS), kind, (200, 800), replicates)


def apart(kind: str, replicates: int) -> None:
    for name in ESTIMATORS:
        ours([name], kind, (200, 800), replicates)


def three_estimators() -> None:
    rows = {}
    for kind in DRAWS:
        runs = {run.__name__: (partial(run, kind), REPLICATES) for run in (together, apart)}
        commands = ([sys.executable, "-m", __spec__.name, name, kind] for name in runs)
        first = [float(subprocess.check_output(command)) for command in commands]
        for run, _ in runs.values():
            run(10)  # compile
        one, three = interleaved(runs).values()
        rows[kind] = {"µs": 1e6 * one, "share of three runs": one / three}
        rows[kind] |= {
            "first call (s)": first[0],
            "share of three first calls": first[0] / first[1],
        }
    report("Unadjusted, ANCOVA and PROCOVA in one study, at n = 200 and n_first = 800", rows)


if __name__ == "__main__":
    if sys.argv[1:]:
        first_call = {"together": together, "apart": apart}[sys.argv[1]]
        print(seconds_of(first_call, sys.argv[2], REPLICATES))
    else:
        numpy_draws()
        three_estimators()
