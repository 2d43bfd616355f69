"""Whether Monte Carlo errors match the spread over repeated studies, and whether `sample_size`
finds the sizes of PROCOVA's formula.

Exits non-zero if any is off by more than `LIMIT` of its own standard errors.
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import twostage_jax as ts

STUDIES, REPLICATES, SEARCHES = 1000, 500, 20
LIMIT = 3.5
PLANS = {
    "effect 0.3, correlation 0.6": {"effect": 0.3, "correlation": 0.6, "power": 0.8},
    "effect 0.25, correlation 0.4": {"effect": 0.25, "correlation": 0.4, "power": 0.9},
}
MEAN = ts.Stage(lambda y, mean: y - mean, 0.0, names=["mean"])


def spread_over_mcse(studies: int, replicates: int) -> pd.Series:
    """By measure. The estimator is a biased mean, and its reference sees half of the sample."""
    spec = {"half": ts.Method(MEAN, look=0.5), "whole": MEAN}

    def draw(key: jax.Array, n: int, repeat: Any) -> jax.Array:
        return 0.4 + jax.random.normal(jax.random.fold_in(key, repeat.astype(int)), (n,))

    grid = {"n": [30], "repeat": range(studies)}
    options = {"replicates": replicates, "truth": {"mean": 0.3}, "progress": False}
    study = ts.simulate(spec, draw, grid=grid, **options)
    rows = study.summary().merge(study.compare("half"))
    rows = rows.query("estimator == 'whole' and variance == 'est'")
    measures = [name for name in rows if f"{name}_mcse" in rows and rows[name].std() > 1e-12]
    return pd.Series({m: rows[m].std() / (rows[f"{m}_mcse"] ** 2).mean() ** 0.5 for m in measures})


def searched(effect: float, correlation: float, power: float, **options: Any) -> pd.Series:
    """The size of a trial with normal outcomes, HC2, and a score fitted to 2,000 patients."""

    def draw(key: jax.Array, n: int, share: float = 0.5) -> Any:
        x, noise = jax.random.normal(key, (2, n))
        a = jnp.arange(n) < share * n
        y = effect * a + correlation * x + np.sqrt(1 - correlation**2) * noise
        return {"x": x, "a": a, "y": y}

    found = ts.sample_size(
        ts.specs.procova(),
        draw,
        lambda key, n: draw(key, n, 0),
        term="treatment",
        power=power,
        grid={"n_first": [2000]},
        columns={"w": "~ x"},
        correction="HC2",
        progress=False,
        **options,
    )
    return found.iloc[0]


def main() -> int:
    ratios = spread_over_mcse(STUDIES, REPLICATES)
    print(ratios.round(3).to_string(), flush=True)
    agrees = (abs(ratios - 1) < LIMIT / np.sqrt(2 * STUDIES)).all()
    for name, plan in PLANS.items():
        found = pd.DataFrame([searched(**plan, seed=seed) for seed in range(SEARCHES)])
        n, formula = found["n"], ts.procova_sample_size(sd=1, **plan).n
        print(
            f"{name}: formula {formula}; searches {n.mean():.1f}, from {n.min()} to {n.max()}, "
            f"SD {n.std():.1f}, mean n_mcse {found['n_mcse'].mean():.1f}"
        )
        agrees &= (abs(n - formula) < LIMIT * found["n_mcse"]).all()
    return 0 if agrees else 1


if __name__ == "__main__":
    sys.exit(main())
