"""The built-in specs take their labels from `columns=`, and never from a DataFrame."""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import twostage_jax as ts
from tests.recipes.cases import OTHER, TABLE

TERMS = ["Intercept", "age", "C(site)[T.north]", "C(site)[T.west]"]
COLUMNS = {"w": "~ age + C(site)", "a": "arm"}


def test_a_formula_labels_theta():
    theta = ts.specs.procova().fit(TABLE, OTHER, columns=COLUMNS).first_stage.params
    assert list(theta.index) == TERMS
    assert_allclose(theta, smf.ols("y ~ age + C(site)", OTHER).fit().params[TERMS])


def test_a_formula_labels_beta():
    columns = {"w": "~ age", "x": "~ age + C(site)", "r": "seen"}
    assert list(ts.specs.ipw_missing().fit(TABLE, columns=columns).params.index) == TERMS


def test_a_formula_labels_each_part_of_theta():
    spec = ts.specs.augmented()
    labels = spec.fit(TABLE, columns=COLUMNS).first_stage.params.index
    assert list(labels) == [f"{arm}[{term}]" for arm in ("control", "treated") for term in TERMS]
    assert spec.theta_init({"w": np.ones((5, 2))})["treated"].tolist() == [0, 0]


def test_a_dataframe_keeps_positional_labels():
    def arrays(table):
        return {"y": table["y"], "w": pd.DataFrame({"one": 1, "age": table["age"]})}

    fit = ts.specs.procova().fit(arrays(TABLE) | {"a": TABLE["arm"]}, arrays(OTHER))
    assert list(fit.first_stage.params.index) == ["theta[0]", "theta[1]"]
