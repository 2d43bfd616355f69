"""The paper's scenarios without this package: by hand in NumPy, and with delicatessen."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_LINEAR = np.array([0, 1, 4.1, 1.4, -1.5, 1.5, -1, 1])


class Sample(NamedTuple):
    w: np.ndarray
    a: np.ndarray
    y: np.ndarray


def loop(
    fit: Callable[[Sample, Sample], np.ndarray], scenario: str, n: int, n_first: int, count: int
) -> np.ndarray:
    rng = np.random.default_rng(0)
    pairs = (
        (draw(rng, scenario, n, False), draw(rng, scenario, n_first, True)) for _ in range(count)
    )
    return np.array([fit(*pair) for pair in pairs])


def draw(rng: np.random.Generator, scenario: str, n: int, historical: bool) -> Sample:
    """It computes only what the scenario needs."""
    letter, shift = scenario[0], int(scenario[2]) - 1 if historical else 0
    b, c = (0.0, -2.0, -5.0)[shift // 3], (0.0, 0.5, 1.5)[shift % 3]
    w = np.empty((8, n))  # a covariate is contiguous
    w[0] = 1
    w[1] = rng.uniform(-2 + b, 1 + b, n)
    w[2] = rng.uniform(-2, 1, n)
    w[3] = rng.normal(0, 3, n)
    w[4] = rng.exponential(1 / 0.8, n)
    w[5] = rng.gamma(5, 1 / 10, n)
    w[6:] = rng.uniform(1, 2, (2, n))
    a = np.zeros(n) if historical else (rng.random(n) < 0.5).astype(float)
    shared, varied = rng.standard_normal(n), letter in "BD" and not historical
    if letter in "AB":
        mean = _LINEAR @ w
        treated = _LINEAR @ w**2 / 10 - 4.184 if varied else None
    else:
        sin2, sin5, high = np.sin(abs(w[2])), np.sin(w[5]), w[4] > 0.25
        shared += 1.4 * (abs(w[3]) > 2.5)
        if shift:  # no other patient reaches these thresholds
            u = rng.uniform(c, 1 + c, n)
            shared -= 4.1 * sin2 * (1.0 * (w[1] < -4.1) + (w[1] < -6.1) + (u > 1.1) + (u > 1.55))
        mean = 4.1 * sin2 + 1.5 * high + 1.5 * sin5
        if varied:
            treated = 4.3 * sin2**2 + 1.3 * high + 4.1 * (w[2] > 0) * sin5 + 1.6 * np.sin(w[6])
    if not historical:
        mean = np.where(a, treated, mean) if varied else mean + 0.835 * a
    return Sample(w.T, a, shared + mean)


def by_hand(trial: Sample, history: Sample) -> np.ndarray:
    """Rows: estimates, fix and est standard errors, from the paper's closed forms."""
    first_bread = np.linalg.inv(history.w.T @ history.w)
    theta = first_bread @ (history.w.T @ history.y)
    phi = history.w * (history.y - history.w @ theta)[:, None]
    cov_theta = first_bread @ (phi.T @ phi) @ first_bread

    x = np.column_stack([np.ones(len(trial.y)), trial.a, trial.w @ theta])
    bread = np.linalg.inv(x.T @ x)
    beta = bread @ (x.T @ trial.y)
    residual = trial.y - x @ beta
    psi = x * residual[:, None]
    cov_fix = bread @ (psi.T @ psi) @ bread

    q1 = -beta[2] * (x.T @ trial.w)
    q1[2] += residual @ trial.w
    sensitivity = bread @ q1
    cov_est = cov_fix + sensitivity @ cov_theta @ sensitivity.T
    return np.array([beta, np.sqrt(np.diag(cov_fix)), np.sqrt(np.diag(cov_est))])


def with_delicatessen(trial: Sample, history: Sample) -> np.ndarray:
    """The same rows, from stacked equations with delicatessen's default solver and derivatives."""
    from delicatessen import MEstimator

    w, a, y = (np.concatenate(pair) for pair in zip(trial, history, strict=True))
    in_trial = np.arange(len(y)) < len(trial.y)

    def stacked(theta: np.ndarray) -> np.ndarray:
        beta, score = np.asarray(theta[:3]), w @ theta[3:]
        x = np.array([np.ones(len(y)), a, score])
        return np.vstack([in_trial * (y - beta @ x) * x, ~in_trial * (y - score) * w.T])

    fit = MEstimator(stacked, init=[0.0, 0.0, 1.0] + [0.1] * 8)
    fit.estimate()
    bread = np.linalg.inv(fit.bread[:3, :3])  # V_fix needs only the second stage's blocks
    cov_fix = bread @ fit.meat[:3, :3] @ bread.T / len(y)
    return np.array([fit.theta[:3], np.sqrt(np.diag(cov_fix)), np.sqrt(np.diag(fit.variance))[:3]])
