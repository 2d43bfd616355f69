"""Bias and coverage of the gallery's estimators, and the time to fit its 2,000-unit panel.

Each spec comes from running its page's code. Exits non-zero if a replicate fails, or if est's
coverage is over `LIMIT` Monte Carlo standard errors from 95% in a case that should cover.
"""

import contextlib
import io
import re
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.nn import sigmoid

import twostage_jax as ts
from twostage_jax.random import bernoulli, normal

PAGES = Path(__file__).parents[1] / "docs" / "gallery"
REPLICATES = 10_000
LIMIT = 3.0
WEAK = "Mendelian randomisation, weak"  # shown for its bias, and not expected to cover

Data = dict[str, jax.Array]


def blocks(page: str) -> list[str]:
    text = (PAGES / f"{page}.md").read_text("utf-8")
    return re.findall(r"```python\n(.*?)```", text, re.DOTALL)


def run(page: str) -> tuple[dict[str, Any], float]:
    """The names that a page's data and estimator define, and the seconds that the latter took."""
    data, estimator, *_ = blocks(page)
    names: dict[str, Any] = {}
    exec(data, names)
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        exec(estimator, names)
    return names, time.perf_counter() - start


def design(*columns: jax.Array) -> jax.Array:
    """An intercept and the columns, along the last axis."""
    return jnp.stack([jnp.ones(columns[0].shape), *columns], axis=-1)


def cohort(key: jax.Array, n: int) -> Data:
    """Treatment adds 3 to a mean of 2. About 30% of the rows lack income and the outcome."""
    keys = jax.random.split(key, 3)
    age, income, noise = normal(keys[0], (3, n))
    a = bernoulli(keys[1], sigmoid(-0.5 + 0.5 * age + 0.5 * income), (n,))
    complete = bernoulli(keys[2], sigmoid(1.2 - 0.5 * a - 0.5 * age), (n,))
    y = 2 + age + income + a * (3 + age) + noise
    return {
        "complete": complete,
        "a": a,
        "v": design(a, age),
        "x": design(age, jnp.where(complete, income, jnp.nan)),
        "y": jnp.where(complete, y, jnp.nan),
    }


def people(age: float, severe: float, treated: float) -> Callable[[jax.Array, int], Data]:
    """The page's population with this mean age and these shares of severe and treated patients."""

    def draw(key: jax.Array, n: int) -> Data:
        keys = jax.random.split(key, 3)
        spread, noise = normal(keys[0], (2, n))
        ill, a = bernoulli(keys[1], severe, (n,)), bernoulli(keys[2], treated, (n,))
        years = age + 10 * spread
        decades = (years - 60) / 10
        y = 2 * decades + ill + (2 + decades + 2 * ill) * a + noise
        w = design(years, ill)
        return {"w": w, "x": w[:, 1:], "a": a, "y": y}

    return draw


def visits(key: jax.Array, n: int) -> Data:
    """The page's patients, with one to six visits each."""
    keys = jax.random.split(key, 4)
    frailty, last = normal(keys[0], (n,)), jax.random.randint(keys[1], (n, 1), 0, 6)
    shock, noise = normal(keys[2], (2, 6, n))
    chance = ts.random.uniform(keys[3], (6, n))
    before, history = jnp.zeros(n), []
    for t in range(6):
        marker = 0.6 * frailty - 0.5 * before + 0.8 * shock[t]
        a = 1.0 * (chance[t] < sigmoid(-0.5 + 0.5 * marker + before))
        history.append(jnp.stack([before, marker, a, marker - a + 0.5 * frailty + noise[t]]))
        before = a
    before, marker, a, y = jnp.stack(history, axis=-1)
    return {
        "present": 1.0 * (jnp.arange(6) <= last),
        "a": a,
        "y": y,
        "v": design(before),
        "x": design(before, marker),
        "z": design(a, before),
    }


def panel(key: jax.Array, n: int) -> Data:
    """The page's units, over ten periods."""
    keys = jax.random.split(key, 3)
    period = jnp.arange(10)
    start = jax.random.choice(keys[0], jnp.array([3, 5, 7, 10]), (n, 1))
    noise = 0.5 * normal(keys[1], (n, 10)).cumsum(axis=1)
    gain = jnp.maximum(period - start + 1, 0) / 2
    return {
        "present": jnp.ones((n, 10)),
        "treated": 1.0 * (period >= start),
        "d": jnp.broadcast_to(jnp.eye(10).at[:, 0].set(1), (n, 10, 10)),
        "y": normal(keys[2], (n, 1)) - 0.2 * start + 0.3 * period + gain + noise,
    }


def workers(key: jax.Array, n: int) -> Data:
    """The errors of working and of the wage have unit variances and a covariance of 0.9."""
    keys = jax.random.split(key)
    experience, children, taste, noise = normal(keys[0], (4, n))
    school = jax.random.randint(keys[1], (n,), 0, 3)
    x = design(school == 2, school == 1, experience)
    works = x @ jnp.array([-0.3, 0.6, 0.3, 0.5]) - 0.7 * children + taste > 0
    y = x @ jnp.array([0.5, 0.5, 0.2, 0.3]) + 0.9 * taste + np.sqrt(1 - 0.9**2) * noise
    z = jnp.column_stack([x, children])
    return {"works": works, "x": x, "z": z, "y": jnp.where(works, y, jnp.nan)}


def studies(replicates: int) -> Iterator[tuple[str, list[str], ts.Study]]:
    """Each case's name, the terms to report, and its simulation."""
    simulate = partial(ts.simulate, replicates=replicates, progress=False)

    def spec(page: str) -> ts.Stages:
        return run(page)[0]["spec"]

    truth = {"control": 2.0, "effect": 3.0}
    study = simulate(spec("missing-data"), cohort, grid={"n": [1600]}, truth=truth)
    yield "Missing values", ["effect"], study

    # The score is 2·decades + severe, with a mean of 1.3 and a variance of 4.25 in the target. Its
    # covariance with the gain is 2.5, and half of the trial is treated.
    slope = 1 + 0.5 * 2.5 / 4.25
    study = simulate(
        spec("transport"),
        people(60, 0.3, 0.5),
        samples={"history": people(58, 0.3, 0), "survey": people(64, 0.5, 0)},
        grid={"n": [800], "n_history": [500], "n_survey": [300]},
        truth={"Intercept": 1.3 * (1 - slope), "treatment": 3.4, "score": slope},
    )
    yield "Transported trial", ["treatment"], study

    # A draw has no formulas, so the terms go by position.
    truth = {"structural[0]": 0.0, "structural[1]": -1.0, "structural[2]": -0.5}
    study = simulate(spec("marginal-structural"), visits, grid={"n": [1000]}, truth=truth)
    yield "Marginal structural model", list(truth)[1:], study

    # The three treated cohorts gain 14, 7.5 and 3 in all, over 7, 5 and 3 periods.
    study = simulate(spec("two-stage-did"), panel, grid={"n": [2000]}, truth={"ATT": 24.5 / 15})
    yield "Difference-in-differences", ["ATT"], study

    page, truth = run("mendelian-randomisation")[0], {"IVW": 0.8, "debiased": 0.8}
    for case, share in {"Mendelian randomisation": 1, WEAK: 1 / 4}.items():
        x = share * page["strength"]
        exact = page["randomisation"](page["published"].assign(x=x, y=0.8 * x))
        yield case, list(truth), simulate(exact, grid={"study": ["MR"]}, truth=truth)

    truth = {"coef[0]": 0.5, "coef[1]": 0.5, "coef[2]": 0.2, "coef[3]": 0.3, "mills": 0.9}
    study = simulate(spec("heckman"), workers, grid={"n": [750]}, truth=truth)
    yield "Heckman", ["coef[1]", "mills"], study


def measures(study: ts.Study, term: str) -> dict[str, float]:
    by_variance = study.summary().set_index(["term", "variance"]).loc[term]
    fix, est = by_variance.loc["fix"], by_variance.loc["est"]
    return {
        **est[["truth", "bias", "bias_mcse", "empirical_se", "model_se"]],
        "fix": 100 * fix["coverage"],
        "fix_mcse": 100 * fix["coverage_mcse"],
        "est": 100 * est["coverage"],
        "est_mcse": 100 * est["coverage_mcse"],
        "failed": est["failed"],
    }


def main() -> int:
    seconds = run("two-stage-did")[1]  # before anything else has warmed JAX up
    print(f"Difference-in-differences on 2,000 units, compilation included: {seconds:.1f} s")
    rows = {
        (case, term): measures(study, term)
        for case, terms, study in studies(REPLICATES)
        for term in terms
    }
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.round(4).to_string())
    error = (table["est"].drop(WEAK, level=0) - 95).abs().max()
    return int(error > LIMIT * np.sqrt(95 * 5 / REPLICATES) or table["failed"].any())


if __name__ == "__main__":
    sys.exit(main())
