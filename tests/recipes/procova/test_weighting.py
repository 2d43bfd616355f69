"""Sampling weights reach the model inside nested scikit-learn estimators."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

import twostage_jax as ts
from tests.recipes.cases import OTHER, TABLE


def pipeline(model=None):
    return Pipeline([("scale", StandardScaler()), ("model", model or LinearRegression())])


def search(model):
    return GridSearchCV(model, {}, cv=2)


def procova(learner):
    history = ts.Sample(OTHER, weights="weight")
    return ts.procova(TABLE, history, prognostic="y ~ age + iv", treatment="arm", learner=learner)


@pytest.mark.parametrize(
    "learner",
    [
        search(pipeline()),
        search(pipeline(pipeline())),
        make_pipeline(StandardScaler(), search(pipeline())),
        search(TransformedTargetRegressor(pipeline())),
        VotingRegressor([("a", pipeline()), ("b", search(pipeline()))]),
        GridSearchCV(pipeline(), {"model": [pipeline(), LinearRegression()]}, cv=2),
    ],
)
def test_the_score_is_weighted_least_squares(learner):
    before = repr(learner), [type(part) for part in learner.get_params().values()]
    score = smf.wls("y ~ age + iv", OTHER, weights=OTHER["weight"]).fit().predict(TABLE)
    expected = smf.ols("y ~ arm + score", TABLE.assign(score=score)).fit().params
    np.testing.assert_allclose(procova(learner).params, expected, rtol=1e-8)
    assert (repr(learner), [type(part) for part in learner.get_params().values()]) == before


def test_a_stack_of_one_pipeline_gives_a_multiple_of_its_score():
    stacked, plain = procova(StackingRegressor([("a", pipeline())])), procova(LinearRegression())
    assert stacked.params["treatment"] == pytest.approx(plain.params["treatment"])


def test_a_nested_model_that_takes_no_weights():
    with pytest.raises(ts.SpecError, match="takes no sample_weight"):
        procova(search(pipeline(KNeighborsRegressor())))
