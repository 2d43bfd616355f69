"""Slips in a study of several estimators, which would otherwise give plausible numbers."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import twostage_jax as ts
from tests.simulation.trials import MEAN, frame, simulate

OPTIONS = {"grid": {"n": [40]}, "replicates": 3, "truth": {"mean": 0}}


def rival(data):
    return {"term": "mean", "estimate": data["y"].mean(), "se": 1}


@pytest.mark.parametrize(
    ("spec", "columns", "message"),
    [
        (MEAN, {"Y": "x"}, "'Y' of columns="),
        ({"a": MEAN, "b": ts.Method(MEAN, columns={"Y": "x"})}, None, "'Y' of the columns= of 'b'"),
    ],
)
def test_a_key_that_nothing_reads(spec, columns, message):
    with pytest.warns(UserWarning, match=f"No function reads {message}"):
        simulate(spec, frame, columns=columns, **OPTIONS)


def test_a_shared_key_needs_one_reader_and_may_only_select_rows():
    treated = ts.Stage(MEAN.function, 0.0, names=["mean"], rows="r")
    study = simulate({"a": MEAN, "b": treated, "c": rival}, frame, columns={"r": "a"}, **OPTIONS)
    assert study.replicates.query("replicate == 0")["estimate"].round(9).nunique() == 2


@pytest.mark.parametrize("option", [{"correction": "HC3"}, {"columns": {"y": "x"}}])
def test_an_option_that_no_estimator_takes(option):
    with pytest.raises(ts.SpecError, match="cannot apply to a function"):
        simulate({"a": rival}, frame, **option, **OPTIONS)


@pytest.mark.parametrize("name", ["ipw", "ipw_missing", "gformula", "aipw", "augmented"])
def test_a_spec_for_one_sample_that_would_read_the_history(name):
    spec = {"a": getattr(ts.specs, name)()}
    with pytest.raises(UserWarning, match=r"'a' is meant for one sample.*one_sample=True"):
        simulate(spec)


def test_padding_that_counts_as_data():
    @ts.from_numpy
    def visits(rng, n):
        who = np.repeat(np.arange(n), np.arange(n) % 3 + 1)
        return ts.grouped(pd.DataFrame({"id": who, "y": rng.normal(size=len(who))}), "id")

    careless = ts.Stage(lambda obs, mean: jnp.sum(obs["y"] - mean), 0.0, names=["mean"])
    with pytest.raises(UserWarning, match="counts the padding as data"):
        simulate(careless, visits, **OPTIONS)
    baseline = ts.Stage(lambda obs, mean: obs["y"][0] - mean, 0.0, names=["mean"])
    assert not simulate(baseline, visits, **OPTIONS).replicates["status"].any()


def test_a_value_of_where_that_no_row_has():
    study = simulate({"one": rival, "other": rival}, frame, **OPTIONS)
    with pytest.warns(UserWarning, match="estimator='Other'.*Did you mean 'other'"):
        study.table(where={"estimator": ["one", "Other"]})


def test_a_robust_statsmodels_result_keeps_its_terms():
    def robust(data):
        return smf.ols("y ~ a", data).fit().get_robustcov_results("HC1")

    study = simulate({"robust": robust}, frame, **OPTIONS | {"truth": {"a": 0}})
    assert list(study.replicates["term"].unique()) == ["Intercept", "a"]
