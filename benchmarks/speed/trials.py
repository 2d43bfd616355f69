"""Time per replicate on one core: PROCOVA with a binary outcome, and with a neural score."""

from benchmarks.speed.timing import interleaved, pin_to_one_core, report, with_speed_ups

pin_to_one_core()

# ruff: noqa: E402
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit
from sklearn.neural_network import MLPRegressor

import twostage_jax as ts
from benchmarks.speed.agreement import table_of
from benchmarks.speed.baselines import draw

N, N_FIRST = 400, 1000
SPEC = ts.specs.procova(family="binomial")


def binary_draw(key: jax.Array, n: int, effect: float = 0.5) -> Any:
    keys = jax.random.split(key, 3)
    w, a = ts.random.normal(keys[0], (n, 5)).at[:, 0].set(1), ts.random.bernoulli(keys[1], 0.5, n)
    y = ts.random.bernoulli(keys[2], jax.nn.sigmoid(w @ jnp.full(5, 0.4) + effect * a), n)
    return {"w": w, "a": a, "y": y}


def binary_draw_in_numpy(rng: np.random.Generator, n: int, effect: float) -> Any:
    w, a = np.column_stack([np.ones(n), rng.normal(size=(n, 4))]), 1.0 * (rng.random(n) < 0.5)
    return {"w": w, "a": a, "y": 1.0 * (rng.random(n) < expit(0.4 * w.sum(1) + effect * a))}


def logistic(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coefficients, the fitted probabilities and the inverse information."""
    coef = np.zeros(x.shape[1])
    while True:
        p = expit(x @ coef)
        inverse = np.linalg.inv(x.T * (p * (1 - p)) @ x)
        if np.abs(step := inverse @ (x.T @ (y - p))).max() < 1e-10:
            return coef, p, inverse
        coef += step


def binary_by_hand(trial: Any, history: Any) -> np.ndarray:
    """The risk difference, with its fix and est standard errors."""
    theta, q, first_inverse = logistic(history["w"], history["y"])
    w, y, n = trial["w"], trial["y"], len(trial["y"])
    x = np.column_stack([np.ones(n), trial["a"], w @ theta])
    coef, p, inverse = logistic(x, y)
    m0, m1 = (expit(coef[0] + arm * coef[1] + coef[2] * x[:, 2]) for arm in (0, 1))
    v0, v1, effect = m0 * (1 - m0), m1 * (1 - m1), np.mean(m1 - m0)
    gradient = np.array([np.sum(v1 - v0), v1.sum(), (v1 - v0) @ x[:, 2]]) / n @ inverse
    fix = np.sum(((m1 - m0 - effect) / n + x @ gradient * (y - p)) ** 2)
    along = coef[2] * ((v1 - v0) / n - x @ gradient * p * (1 - p)) + gradient[2] * (y - p)
    passed_on = history["w"] @ (first_inverse @ (along @ w)) * (history["y"] - q)
    return np.array([effect, np.sqrt(fix), np.sqrt(fix + passed_on @ passed_on)])


def binary_loop(count: int) -> None:
    rng = np.random.default_rng(0)
    for _ in range(count):
        binary_by_hand(binary_draw_in_numpy(rng, N, 0.5), binary_draw_in_numpy(rng, N_FIRST, 0))


def binary_ours(count: int) -> None:
    grid, truth = {"n": [N], "n_first": [N_FIRST]}, dict.fromkeys(SPEC.report, 0.0)
    options = {"replicates": count, "truth": truth, "workers": 1, "progress": False}
    ts.simulate(SPEC, binary_draw, partial(binary_draw, effect=0.0), grid=grid, **options)


def neural_ours(count: int) -> float:
    """The root mean square of the effect's standard error."""
    truth = dict.fromkeys(("Intercept", "treatment", "score"), 0.0)
    options = {"replicates": count, "truth": truth, "workers": 1, "progress": False}
    study = ts.studies.procova_simulation("C-1", N, N_FIRST, learner=ts.NeuralLearner(), **options)
    return study.summary().set_index("term")["model_se"]["treatment"]


def neural_loop(count: int) -> float:
    """scikit-learn's network, with the same layers, batches, rate and stopping rule."""
    rng, variances = np.random.default_rng(0), []
    settings = {"batch_size": 64, "learning_rate_init": 0.01, "max_iter": 500, "tol": 0}
    stopping = {"early_stopping": True, "validation_fraction": 0.2, "n_iter_no_change": 15}
    for seed in range(count):
        trial, history = draw(rng, "C-1", N, False), draw(rng, "C-1", N_FIRST, True)
        centre, scale = history.w[:, 1:].mean(0), history.w[:, 1:].std(0)
        network = MLPRegressor(
            hidden_layer_sizes=(32, 32), random_state=seed, **settings, **stopping
        )
        network.fit((history.w[:, 1:] - centre) / scale, history.y / history.y.std())
        x = np.column_stack(
            [np.ones(N), trial.a, network.predict((trial.w[:, 1:] - centre) / scale)]
        )
        solver = np.linalg.pinv(x)
        variances.append(np.sum((solver[1] * (trial.y - x @ (solver @ trial.y))) ** 2))
    return np.sqrt(np.mean(variances))


def main() -> None:
    rng = np.random.default_rng(1)
    samples = binary_draw_in_numpy(rng, N, 0.5), binary_draw_in_numpy(rng, N_FIRST, 0)
    np.testing.assert_allclose(table_of(SPEC.fit(*samples))[:, 0], binary_by_hand(*samples), 1e-7)
    binary_ours(8)  # compiles
    runs = {"twostage_jax": (binary_ours, 2000), "NumPy": (binary_loop, 1000)}
    report("A binary outcome", {(N, N_FIRST): with_speed_ups(interleaved(runs))})

    errors = {"se": 1000 * neural_ours(32), "scikit-learn's se": 1000 * neural_loop(32)}
    runs = {"twostage_jax": (neural_ours, 32), "scikit-learn": (neural_loop, 8)}
    rows = {(N, N_FIRST): with_speed_ups(interleaved(runs)) | errors}
    report("A neural score in C-1, with the effect's standard error times 1,000", rows)


if __name__ == "__main__":
    main()
