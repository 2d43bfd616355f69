"""The paper's simulation study (section 5)."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

import twostage_jax as ts
from twostage_jax.studies._scenarios import SCENARIOS, draw_historical, draw_trial, true_effect

TRIAL_SIZES = (40, 60, 80, 100, 200, 400, 600, 800, 1000)
HISTORICAL_RATIOS = (0.25, 0.5, 1, 2, 4, 10)


def procova_simulation(
    scenarios: Iterable[str] | str | None = None,
    n: Iterable[int] | int | None = None,
    n_first: Iterable[int] | int | None = None,
    *,
    model: str = "ancova",
    learner: Any = None,
    replicates: int = 1000,
    seed: int = 0,
    **options: Any,
) -> ts.Study:
    """Simulate PROCOVA in every combination of scenario and sizes: by default, 1,944 cells.

    The grid has the columns `scenario`, `n` and `n_first`, and the scenario's settings `linear`,
    `heterogeneous`, `b` and `c`.

    Args:
        scenarios: Names from "A-1" to "D-9"; by default all 36.
        n: Trial sizes; by default the paper's nine, from 40 to 1,000.
        n_first: Historical sizes; by default n/4, n/2, n, 2n, 4n and 10n for each n.
        model: As for `ts.specs.procova`.
        learner: A `NeuralLearner` to give the score, in place of the linear model.
        replicates: Data sets per cell.
        seed: The random seed.
        **options: Passed on to `ts.simulate`, such as `progress` and `workers`.

    Examples:
        >>> import twostage_jax as ts
        >>> truth = {"Intercept": 0, "treatment": 0.835, "score": 1}
        >>> ts.studies.procova_simulation("A-1", 40, 40, replicates=8, truth=truth, progress=False)
        Study(cells=1, replicates=8, failed=0)
    """
    cells = []
    trial_sizes, first_sizes = _values(n, TRIAL_SIZES), _values(n_first, ())
    for scenario in _values(scenarios, SCENARIOS):
        if not isinstance(scenario, str) or scenario not in SCENARIOS:
            raise ts.SpecError(f"There is no scenario {scenario!r}: they run from 'A-1' to 'D-9'.")
        for size in trial_sizes:
            if not isinstance(size, Real):
                raise ts.SpecError(f"n must hold whole numbers, not {size!r}.")
            ratios = dict.fromkeys(np.ceil(float(size) * ratio) for ratio in HISTORICAL_RATIOS)
            for first_size in ratios if n_first is None else first_sizes:
                cells.append(
                    {"scenario": scenario, "n": size, "n_first": first_size, **SCENARIOS[scenario]}
                )
    return ts.simulate(
        ts.specs.procova(model, learner=learner),
        draw_trial,
        draw_historical,
        grid=pd.DataFrame(cells),
        replicates=replicates,
        seed=seed,
        **{"truth": true_effect, **options},
    )


def _values(given: Any, default: Iterable[Any]) -> list[Any]:
    if given is None:
        return list(default)
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
