"""A small trial with a history, drawn in JAX and in NumPy, and estimators of its effect."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import twostage_jax as ts
from tests.simulation.means import RESULTS, documented_keys

GRID = {"n": [40], "n_first": [60], "effect": [0.0, 0.5]}


def least_squares(obs, beta):
    x = jnp.array([1.0, obs["a"]])
    return (obs["y"] - x @ beta) * x


UNADJUSTED = ts.Stage(least_squares, np.zeros(2), names=["Intercept", "treatment"])
PROCOVA = ts.specs.procova()
MEAN = ts.Stage(lambda obs, mean: obs["y"] - mean, 0.0, names=["mean"])


def draw(key, n, effect=0.0):
    x, a, noise = jax.random.normal(key, (3, n))
    w = jnp.stack([jnp.ones(n), x], axis=1)
    return {"w": w, "a": a > 0, "y": 1 + x + effect * (a > 0) + noise}


def history(key, n):
    return draw(key, n)


@ts.from_numpy
def frame(rng, n, effect=0.0):
    x, a, noise = rng.normal(size=(3, n))
    return pd.DataFrame({"x": x, "a": 1 * (a > 0), "y": 1 + x + effect * (a > 0) + noise})


@ts.from_numpy
def past_frame(rng, n):
    return frame.function(rng, n).drop(columns="a")


def truth(effect):
    return {"treatment": effect}


def simulate(spec, *draws, **options):
    defaults = {"grid": GRID, "replicates": 12, "progress": False}
    return ts.simulate(spec, *(draws or (draw, history)), **defaults | options)


def drawn(row, draw=draw, history=history):
    """The trial and the history of one row of `replicates`, from its documented keys."""
    key, first_key = documented_keys(0, row["replicate"])
    return draw(key, row["n"], row["effect"]), history(first_key, row["n_first"])


def of(study, estimator):
    rows = study.replicates.query("estimator == @estimator")
    return rows.drop(columns="estimator").reset_index(drop=True)


def assert_as_fitted(rows, fit_of, rtol=1e-8):
    """Each row of `replicates` has the results of `fit_of(row)`."""
    assert len(rows)
    for row in rows.to_dict("records"):
        columns = [*RESULTS, "lower_fix", "upper_fix", "lower_est", "upper_est"]
        expected = fit_of(row).summary().loc[row["term"], columns]
        np.testing.assert_allclose([row[c] for c in columns], expected.astype(float), rtol=rtol)
