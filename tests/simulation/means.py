"""The difference of two normal means, where everything is known."""

import jax
import numpy as np

import twostage_jax as ts

SPEC = ts.TwoStage(lambda obs, t: obs["y"] - t, lambda obs, b, t: obs["y"] - t - b, 0.0, 0.0)
GRID = {"n": [20], "n_first": [40], "effect": [0.5], "shift": [0.0]}
RESULTS = ["estimate", "se_fix", "se_est"]


def draw(key, n, effect):
    return {"y": effect + jax.random.normal(key, (n,))}


def first_draw(key, n, shift):
    return {"y": shift + jax.random.normal(key, (n,))}


def difference(effect, shift):
    return {"beta": effect - shift}


def simulate(draw=draw, first_draw=first_draw, spec=SPEC, **options):
    defaults = {"grid": GRID, "replicates": 100, "truth": difference, "progress": False}
    return ts.simulate(spec, draw, first_draw, **defaults | options)


def documented_keys(seed, replicate):
    key = jax.random.key(seed)
    return [jax.random.fold_in(jax.random.fold_in(key, sample), replicate) for sample in (0, 1)]


def by_hand(row, seed=0):
    """The results of one row of `replicates`, from its documented keys."""
    key, first_key = documented_keys(seed, row["replicate"])
    y = np.array(draw(key, row["n"], row["effect"])["y"])
    past = np.array(first_draw(first_key, row["n_first"], row["shift"])["y"])
    fix = y.var() / len(y)
    return y.mean() - past.mean(), fix**0.5, (fix + past.var() / len(past)) ** 0.5
