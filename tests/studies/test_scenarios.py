"""The scenarios against the paper's text, with SciPy's distributions as the outside source."""

import jax
import numpy as np
import pytest
from scipy import stats

from twostage_jax.studies._scenarios import SCENARIOS, draw_historical, draw_trial, true_effect

N = 200_000
SHIFTS = [(0, 0), (0, 0.5), (0, 1.5), (-2, 0), (-2, 0.5), (-2, 1.5), (-5, 0), (-5, 0.5), (-5, 1.5)]


def covariates(b=0):
    wide, narrow = stats.uniform(-2, 3), stats.uniform(1, 1)
    exponential, gamma = stats.expon(scale=1 / 0.8), stats.gamma(5, scale=1 / 10)
    return [stats.uniform(-2 + b, 3), wide, stats.norm(0, 3), exponential, gamma, narrow, narrow]


def control_mean(letter, w, c=0):
    """E[m0 | W], averaging over U ~ Unif(c, 1 + c)."""
    if letter in "AB":
        return w @ [0, 1, 4.1, 1.4, -1.5, 1.5, -1, 1]
    _, w1, w2, w3, w4, w5, _, _ = w.T
    lost = 1.0 * (w1 < -4.1) + (w1 < -6.1) + stats.uniform(c, 1).sf([1.1, 1.55]).sum()
    return (
        4.1 * np.sin(abs(w2)) * (1 - lost)
        + 1.4 * (abs(w3) > 2.5)
        + 1.5 * (w4 > 0.25)
        + 1.5 * np.sin(w5)
    )


def treated_mean(letter, w):
    if letter in "AC":
        return control_mean(letter, w) + 0.835
    if letter == "B":
        return w**2 @ [-4.184, 0.1, 0.41, 0.14, -0.15, 0.15, -0.1, 0.1]
    _, _, w2, w3, w4, w5, w6, _ = w.T
    steps = 1.4 * (abs(w3) > 2.5) + 1.3 * (w4 > 0.25)
    return 4.3 * np.sin(w2) ** 2 + steps + 4.1 * (w2 > 0) * np.sin(w5) + 1.6 * np.sin(w6)


def assert_uncorrelated(residual, w):
    scores = residual[:, None] * w
    assert (abs(scores.mean(axis=0)) < 4.5 * stats.sem(scores)).all()


@pytest.mark.parametrize("letter", "ABCD")
def test_the_trial(letter):
    settings = SCENARIOS[f"{letter}-1"]
    drawn = draw_trial(jax.random.key(0), N, settings["linear"], settings["heterogeneous"])
    w, a, y = (np.asarray(drawn[name]) for name in "way")
    noise = y - np.where(a, treated_mean(letter, w), control_mean(letter, w))
    columns = np.column_stack([w[:, 1:], noise])
    for column, distribution in zip(columns.T, [*covariates(), stats.norm], strict=True):
        assert stats.kstest(column, distribution.cdf).pvalue > 1e-4
    assert stats.binomtest(a.sum(), N).pvalue > 1e-4
    correlations = np.corrcoef(np.column_stack([columns, a]).T) - np.eye(9)
    assert abs(correlations).max() < 4.5 / np.sqrt(N)


@pytest.mark.parametrize(
    "scenario", [f"{letter}-{digit}" for letter in "ABCD" for digit in range(1, 10)]
)
def test_the_historical_sample(scenario):
    b, c = SHIFTS[int(scenario[2]) - 1]
    settings = SCENARIOS[scenario]
    drawn = draw_historical(jax.random.key(1), N, settings["linear"], settings["b"], settings["c"])
    w, y = np.asarray(drawn["w"]), np.asarray(drawn["y"])
    assert (settings["b"], settings["c"]) == (b, c)
    assert stats.kstest(w[:, 1], covariates(b)[0].cdf).pvalue > 1e-4
    assert_uncorrelated(y - control_mean(scenario[0], w, c), w)


def test_the_true_effects_by_quadrature():
    w = [None, *covariates()]
    linear = np.array([1, 4.1, 1.4, -1.5, 1.5, -1, 1])
    b = -4.184 + linear @ [x.moment(2) / 10 - x.mean() for x in w[1:]]
    d = (
        w[2].expect(lambda x: 4.3 * np.sin(x) ** 2)
        - 4.1 * w[2].expect(lambda x: np.sin(abs(x)), points=[0])
        - 0.2 * w[4].sf(0.25)
        + (4.1 / 3 - 1.5) * w[5].expect(np.sin)
        + 1.6 * w[6].expect(np.sin)
    )
    found = [true_effect(letter in "AB", letter in "BD")["treatment"] for letter in "ABCD"]
    assert found == pytest.approx([0.835, b, 0.835, d], abs=5e-8)
