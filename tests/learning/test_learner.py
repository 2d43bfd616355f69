"""The neural learner, and specs with a learned first stage, on one data set."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import twostage_jax as ts

X = np.random.default_rng(0).uniform(-2, 2, (1500, 2))
INDEX, NOISE = np.abs(X[:, 0]) * 2 - 2, np.random.default_rng(1).normal(size=1500)
Y = INDEX + NOISE / 2


@pytest.mark.parametrize("family", ["gaussian", "binomial", "probit", "poisson"])
def test_it_learns_what_a_line_cannot(family):
    rng = np.random.default_rng(2)
    links = {"binomial": special.expit, "probit": special.ndtr, "poisson": np.exp}
    mean = links.get(family, np.array)(INDEX)
    y = {"gaussian": Y, "poisson": rng.poisson(np.abs(mean))}.get(family, rng.random(1500) < mean)
    predicted = ts.NeuralLearner(family=family).fit(X, y).predict(X)
    assert np.mean((predicted - mean) ** 2) < 0.1 * mean.var()


def test_seeds_units_and_pipelines():
    expected = ts.NeuralLearner().fit(X, Y).predict(X)
    assert_allclose(clone(ts.NeuralLearner()).fit(X, Y).predict(X), expected, rtol=0)
    assert not np.allclose(ts.NeuralLearner().set_params(seed=1).fit(X, Y).predict(X), expected)
    x = X * [1e6, 1e-6] + [5e6, 0]
    assert_allclose(ts.NeuralLearner().fit(x, Y * 1e4).predict(x) / 1e4, expected, atol=1e-6)
    pipeline = make_pipeline(StandardScaler(), ts.NeuralLearner())
    assert_allclose(pipeline.fit(X, Y).predict(X), expected, atol=1e-6)


def test_early_stopping_keeps_noise_out():
    assert ts.NeuralLearner().fit(X, NOISE).predict(X).std() < 0.15


def test_weights_move_the_fit():
    weight = np.where(np.arange(1500) % 2, 9.0, 1.0)
    found = ts.NeuralLearner().fit(X, Y + 10 * (weight > 1), weight).predict(X)
    assert np.mean(found - INDEX) == pytest.approx(9, abs=0.4)


def test_in_procova_it_takes_the_analysis_family():
    table = pd.DataFrame({"u": X[:, 0], "v": X[:, 1], "y": 1 * (Y > 0), "arm": np.arange(1500) % 2})
    options = {"prognostic": "y ~ u + v", "treatment": "arm", "family": "binomial"}
    tables = table[:200].assign(y=1 * (Y + NOISE > 0)[:200]), table[200:].drop(columns="arm")
    fit = ts.procova(*tables, learner=ts.NeuralLearner(), **options)
    assert fit.diagnostics.gain["variance_reduction"].item() > 0.15
    with pytest.raises(ts.SpecError, match="family='poisson' but the analysis 'binomial'"):
        ts.procova(*tables, learner=ts.NeuralLearner(family="poisson"), **options)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ts.NeuralLearner(32), ts.SpecError, "layers' widths"),
        (lambda: ts.NeuralLearner(validation=1), ts.SpecError, "validation=1"),
        (lambda: ts.NeuralLearner().set_params(epoch=1), ts.SpecError, "Did you mean 'epochs'"),
        (lambda: ts.NeuralLearner().predict(X), ts.SpecError, "Call fit first"),
        (lambda: ts.NeuralLearner().fit(X[:5], Y[:5]), ts.DataError, "at least 10 rows"),
        (lambda: ts.NeuralLearner().fit(X, Y * np.nan), ts.DataError, "y has missing"),
        (lambda: ts.NeuralLearner().fit(X, 0 * Y), ts.DataError, "constant"),
        (lambda: ts.NeuralLearner().fit(X, Y).predict(X[:, :1]), ts.DataError, "the 2 columns"),
        (lambda: ts.NeuralLearner(learning_rate=1e300).fit(X, Y), ts.SolveError, "not finite"),
        (lambda: ts.NeuralLearner(epochs=2).fit(X, Y), UserWarning, "Raise epochs"),
        (lambda: ts.specs.procova(learner=StandardScaler()), ts.SpecError, "ts.procova only"),
    ],
)
def test_misuse(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_as_a_spec_it_ignores_the_constant():
    data = {"w": np.column_stack([np.ones(1500), X]), "y": Y, "a": np.arange(1500) % 2}
    trial, history = ({k: v[rows] for k, v in data.items()} for rows in np.s_[:300, 300:])
    fit = ts.specs.procova(learner=ts.NeuralLearner()).fit(trial, history)
    assert fit.se()["treatment"] == pytest.approx(0.5 * 2 / 300**0.5, rel=0.15)  # the noise alone


MEDIAN = ts.Learned(lambda key, d: jnp.median(d["y"]), lambda o, b, m: o["y"] - m - b, 0.0)


def test_a_learned_spec_checks_only_what_it_reads():
    first = {"y": [1, np.nan, 2, 9], "unread": [np.nan] * 4}
    with pytest.raises(ts.DataError, match=r"First stage: .*1 in 'y'\)"):
        MEDIAN.fit({"y": [4, 6]}, first)
    fit = MEDIAN.fit({"y": [4, 6]}, first, missing="drop")
    assert (fit.beta, fit.n_first) == (3, 3)
    assert "1 from the first" in str(fit)


def test_a_learned_spec_needs_a_sample_of_its_own():
    data = {"y": [4, 6]}
    with pytest.raises(ts.SpecError, match="needs first_data"):
        MEDIAN.fit(data)
    with pytest.raises(ts.DataError, match="same data"):
        MEDIAN.fit(data, data)
    with pytest.raises(ts.SpecError, match="cannot see the weights"):
        MEDIAN.fit(data, ts.Sample({"y": [1, 2]}, weights=[1, 2]))
    with pytest.raises(ts.SolveError, match="holds NaN"):
        ts.Learned(lambda key, d: jnp.log(-d["y"]), MEDIAN.psi, 0.0).fit(data, {"y": [1]})
