"""Time per replicate of normalised IPW with a logistic propensity, on one core."""

from benchmarks.speed.timing import interleaved, pin_to_one_core, report, with_speed_ups

pin_to_one_core()

# ruff: noqa: E402
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import twostage_jax as ts
from benchmarks.speed.agreement import check_same_distribution, table_of

N, REPLICATES = 500, 4000
PROPENSITY, OUTCOME = np.array([-0.2, 0.5, -0.4, 0.3, 0.0]), np.array([0.0, 1.0, 0.5, -0.5, 1.0])
SPEC = ts.specs.ipw()


def draw(key: jax.Array, n: int) -> dict[str, jax.Array]:
    for_normals, for_arm = jax.random.split(key)
    noise, *confounders = ts.random.normal(for_normals, (5, n))
    w = jnp.stack([jnp.ones(n), *confounders], axis=1)
    a = ts.random.bernoulli(for_arm, 1 / (1 + jnp.exp(-w @ PROPENSITY)))
    return {"w": w, "a": a, "y": a + w @ OUTCOME + noise}


def draw_in_numpy(rng: np.random.Generator) -> dict[str, Any]:
    w = rng.standard_normal((5, N))
    noise, w[0] = w[0].copy(), 1
    a = 1.0 * (rng.random(N) < 1 / (1 + np.exp(-PROPENSITY @ w)))
    return {"w": w.T, "a": a, "y": a + OUTCOME @ w + noise}


def by_hand(w: np.ndarray, a: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Estimates and both standard errors of the effect and the two means."""
    theta, w = np.zeros(w.shape[1]), w.T
    for _ in range(50):
        p = 1 / (1 + np.exp(-theta @ w))
        information = (w * (p * (1 - p))) @ w.T
        step = np.linalg.solve(information, w @ (a - p))
        if abs(step).max() < 1e-9:
            break
        theta += step
    weights = np.array([(1 - a) / (1 - p), a / p])
    totals = weights.sum(axis=1, keepdims=True)
    means = weights @ y / totals[:, 0]
    fix = weights * (y - means[:, None]) / totals
    slopes = (fix * np.array([p, p - 1])) @ w.T
    est = fix + np.linalg.solve(information, slopes.T).T @ (w * (a - p))
    terms = np.array([[-1.0, 1], [1, 0], [0, 1]])
    return np.array(
        [terms @ means, *(np.sqrt(np.diag(terms @ (v @ v.T) @ terms.T)) for v in (fix, est))]
    )


def loop(replicates: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return np.array([by_hand(**draw_in_numpy(rng)) for _ in range(replicates)])


def ours(replicates: int) -> ts.Study:
    truth = {"treatment": 1, "mean_control": 0, "mean_treated": 1}
    options: dict[str, Any] = {"truth": truth, "workers": 1, "progress": False}
    return ts.simulate(SPEC, draw, grid={"n": [N]}, replicates=replicates, **options)


def main() -> None:
    data = draw_in_numpy(np.random.default_rng(1))
    np.testing.assert_allclose(table_of(SPEC.fit(data)), by_hand(**data), rtol=1e-7)
    check_same_distribution(ours(REPLICATES), loop(REPLICATES))
    seconds = interleaved({"twostage_jax": (ours, REPLICATES), "NumPy": (loop, REPLICATES // 2)})
    report("One replicate of IPW with four confounders, by n", {N: with_speed_ups(seconds)})


if __name__ == "__main__":
    main()
