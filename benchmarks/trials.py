"""PROCOVA in real designs: coverage by family, under permuted blocks and with three arms; power.

No working model is right. Exits non-zero if a figure is over `LIMIT` Monte Carlo standard errors
from what theory says.
"""

import sys
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

import twostage_jax as ts
from benchmarks.designs import Design, coin, matrix
from benchmarks.estimators import LIMIT, measure

N, N_FIRST, REPLICATES = 1200, 600, 10_000
STRATA = 4


def mean_outcome(kind: str, u: Any, v: Any, dose: Any, stratum: Any, xp: Any = jnp) -> Any:
    """Curved in u, and with an effect that varies with v and between strata."""
    index = 0.8 * u + 0.4 * v + 0.6 * xp.abs(u) - 1 + dose * (0.4 + 0.5 * v + 0.6 * (stratum - 1.5))
    if kind == "binary":
        return 0.05 + 0.85 / (1 + xp.exp(-1.5 * index))
    return xp.log1p(xp.exp(2 * index)) if kind == "count" else 2 * index


def true_effect(kind: str, effect: str = "difference", dose: float = 1.0) -> float:
    """By quadrature; the midpoint rule, because |u| has a kink."""
    points = (np.arange(-800, 800) + 0.5) / 100
    mass = special.softmax(-(points**2) / 2)
    u, v, stratum = np.ix_(points, points, np.arange(STRATA))
    m0, m1 = (mass @ mean_outcome(kind, u, v, d, stratum, np).mean(2) @ mass for d in (0, dose))
    if effect == "odds_ratio":
        return m1 / (1 - m1) / (m0 / (1 - m0))
    return m1 / m0 if effect == "ratio" else m1 - m0


def patients(key: jax.Array, n: int, kind: str, block: tuple[int, ...], blocked: bool) -> Any:
    """`block` lists arms in their ratio: permuted within strata if `blocked`, or else sampled."""
    keys = jax.random.split(key, 5)
    u, v, noise = jax.random.normal(keys[0], (3, n))
    stratum = jax.random.randint(keys[1], (n,), 0, STRATA)
    member = stratum[:, None] == jnp.arange(STRATA)
    position = jax.random.randint(keys[2], (n,), 0, len(block))
    if blocked:
        lists = jax.random.uniform(keys[2], (STRATA, n // len(block) + 1, len(block))).argsort()
        position = lists.reshape(STRATA, -1)[stratum, (member * member.cumsum(0)).sum(1) - 1]
    arm = jnp.array(block)[position]
    mean = mean_outcome(kind, u, v, arm, stratum)
    if kind == "count":  # overdispersed
        y = jax.random.poisson(keys[3], mean * jax.random.uniform(keys[4], (n,), maxval=2))
    else:
        y = coin(keys[3], mean) if kind == "binary" else mean + noise
    a = arm if max(block) < 2 else arm[:, None] == jnp.arange(1, max(block) + 1)
    return {"w": matrix(u, v), "z": member[:, 1:], "a": a, "y": y}


def design(
    family: str,
    effect: str = "difference",
    model: str = "ancova",
    block: tuple[int, ...] = (0, 1),
    blocked: bool = False,
    arm: int = 1,
) -> Design:
    kind = {"gaussian": "continuous", "poisson": "count"}.get(family, "binary")
    several = max(block) > 1
    spec = ts.specs.procova(
        model,
        family=family,
        effect=effect,
        arms=[1, 2] if several else None,
        covariates=[f"stratum {k}" for k in range(1, STRATA)] if blocked else [],
    )
    # ANCOVA's sandwich ignores what blocks gain when the effect differs between unequal arms.
    conservative = blocked and model == "ancova" and 2 * sum(block) != len(block)
    return Design(
        spec,
        partial(patients, kind=kind, block=block, blocked=blocked),
        f"treatment[{arm}]" if several else "treatment",
        true_effect(kind, effect, arm),
        "large" if conservative else "right",
        first_draw=partial(patients, kind=kind, block=(0,), blocked=False),
    )


ONE_TO_ONE, TWO_TO_ONE, THREE = (0, 0, 1, 1), (0, 0, 1, 1, 1, 1), (0, 0, 1, 1, 2, 2)
DESIGNS = {
    "gaussian": partial(design, "gaussian"),
    "binomial, difference": partial(design, "binomial"),
    "binomial, ratio": partial(design, "binomial", "ratio"),
    "binomial, odds ratio": partial(design, "binomial", "odds_ratio"),
    "probit, difference, 2:1": partial(design, "probit", block=TWO_TO_ONE),
    "poisson, difference": partial(design, "poisson"),
    "poisson, ratio": partial(design, "poisson", "ratio"),
    **{
        f"blocks {name}, {family}, {model}": partial(design, family, effect, model, block, True)
        for name, block in (("1:1", ONE_TO_ONE), ("2:1", TWO_TO_ONE))
        for family, effect, model in (
            ("gaussian", "difference", "anhecova"),
            ("binomial", "ratio", "anhecova"),
            ("gaussian", "difference", "ancova"),
        )
    },
    "three arms, first": partial(design, "gaussian", block=THREE),
    "three arms, second": partial(design, "gaussian", block=THREE, arm=2),
    "three arms, blocks, anhecova": partial(
        design, "gaussian", "difference", "anhecova", THREE, True, 2
    ),
    "three arms, binomial, odds ratio": partial(design, "binomial", "odds_ratio", block=THREE),
}

PLANS: dict[str, dict[str, float]] = {
    "1:1": {"effect": 0.3, "correlation": 0.6},
    "2:1, 90%": {"effect": 0.25, "correlation": 0.4, "allocation": 2 / 3, "power": 0.9},
    "20% dropout": {"effect": 0.2, "correlation": 0.8, "dropout": 0.2},
}


def agrees(design: Design, found: dict[str, Any]) -> bool:
    scores = found["z_fix"], found["z_est"]
    covers = min(scores) > -LIMIT and (design.fix == "large" or max(scores) < LIMIT)
    return covers and found["failed"] == 0


def delivered(settings: dict[str, float], replicates: int) -> dict[str, Any]:
    """Run the planned trial, with a linear score fitted to 2,000 historical patients."""
    plan = ts.procova_sample_size(sd=1, **settings)
    r, effect, dropout = settings["correlation"], settings["effect"], settings.get("dropout", 0)

    def draw(key: jax.Array, n: int, treated: int = plan.n_treated) -> Any:
        u, v, noise = jax.random.normal(key, (3, n))
        a, seen = jnp.arange(n) < treated, 1 - coin(key, jnp.full(n, dropout))
        y = effect * a + r * (0.6 * u + 0.8 * v) + np.sqrt(1 - r**2) * noise
        return {"w": matrix(u, v), "a": a, "y": y, "seen": seen}

    study = ts.simulate(
        ts.specs.procova(),
        draw,
        partial(draw, treated=0),
        grid={"n": [plan.n], "n_first": [2000]},
        truth={"Intercept": 0, "treatment": effect, "score": 1},
        second_rows="seen",
        correction="HC2",
        replicates=replicates,
        progress=False,
    )
    power = study.summary().set_index(["term", "variance"])["power"]["treatment", "est"]
    z = (power - plan.power) / np.sqrt(plan.power * (1 - plan.power) / replicates)
    return {"n": plan.n, "planned": plan.power, "simulated": power, "z": z}


def main() -> int:
    rows = {}
    for name, make in DESIGNS.items():
        found = measure(made := make(), REPLICATES, N, N_FIRST)
        rows[name] = found | {"agrees": agrees(made, found)}
    coverage = pd.DataFrame.from_dict(rows, orient="index")
    print(coverage.to_string(float_format="{:.4f}".format), flush=True)
    power = pd.DataFrame.from_dict({k: delivered(v, REPLICATES) for k, v in PLANS.items()}, "index")
    print(power.to_string(float_format="{:.4f}".format))
    return 0 if coverage["agrees"].all() and (power["z"].abs() < LIMIT).all() else 1


if __name__ == "__main__":
    sys.exit(main())
