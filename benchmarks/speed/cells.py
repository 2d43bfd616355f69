"""Time per replicate of scenario D-5 on one core: drawing, both fits and both variances."""

from benchmarks.speed.timing import interleaved, pin_to_one_core, report, with_speed_ups

pin_to_one_core()

# ruff: noqa: E402
from functools import partial

import numpy as np

import twostage_jax as ts
from benchmarks.speed.agreement import check_same_distribution, table_of
from benchmarks.speed.baselines import by_hand, draw, loop, with_delicatessen

CELLS = {(100, 100): 10_000, (200, 800): 4000, (1000, 10_000): 1000}  # replicates in a round
TRUTH = {"Intercept": 0.6003, "treatment": 0.8361, "score": 1.1057}  # no large draw is timed


def ours(n: int, n_first: int, replicates: int) -> ts.Study:
    return ts.studies.procova_simulation(
        "D-5", n, n_first, replicates=replicates, truth=TRUTH, workers=1, progress=False
    )


def check_agreement(n: int, n_first: int, replicates: int) -> None:
    """The same numbers on the same data, and the same distribution from the two samplers."""
    rng = np.random.default_rng(1)
    for _ in range(3):
        trial, history = draw(rng, "D-5", n, False), draw(rng, "D-5", n_first, True)
        found = table_of(ts.specs.procova().fit(trial._asdict(), first_data=history._asdict()))
        np.testing.assert_allclose(found, by_hand(trial, history), rtol=1e-8)
        np.testing.assert_allclose(found, with_delicatessen(trial, history), rtol=1e-4)
    expected = loop(by_hand, "D-5", n, n_first, replicates)
    check_same_distribution(ours(n, n_first, replicates), expected)


def main() -> None:
    rows = {}
    for sizes, replicates in CELLS.items():
        check_agreement(*sizes, replicates)  # and compile
        runs = {
            "twostage_jax": (partial(ours, *sizes), replicates),
            "NumPy": (partial(loop, by_hand, "D-5", *sizes), replicates // 4),
            "delicatessen": (partial(loop, with_delicatessen, "D-5", *sizes), replicates // 100),
        }
        rows[sizes] = with_speed_ups(interleaved(runs))
    report("One replicate of D-5, by n and n_first", rows)


if __name__ == "__main__":
    main()
