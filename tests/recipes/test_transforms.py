"""The rows that a second stage's transforms are learned from."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import twostage_jax as ts
from tests.recipes.cases import OTHER, TABLE, call, changed

SEEN = TABLE["seen"]
HIDDEN = TABLE.assign(y=TABLE["y"].where(SEEN))
WEIGHTS = 1 / smf.logit("r ~ x", TABLE.assign(r=1 * SEEN)).fit(disp=False).predict()[SEEN]


@pytest.mark.parametrize("term", ["center(age)", "I(age - age.mean())"])
def test_ipw_missing_centres_on_every_row(term):
    """The rows without an outcome have missing values and a level that the others lack."""
    data = changed(HIDDEN, "site", SEEN.argmin(), "south").assign(iv=TABLE["iv"].where(SEEN))
    fit = ts.ipw_missing(data, outcome=f"y ~ site + iv * {term}", observed="x")
    centred = TABLE.assign(age=TABLE["age"] - TABLE["age"].mean())[SEEN]
    expected = smf.wls("y ~ site + iv * age", centred, weights=WEIGHTS).fit().params
    assert_allclose(fit.params, expected, rtol=1e-7)


def test_ipw_missing_says_when_one_transform_costs_another_its_rows():
    data = HIDDEN.assign(iv=TABLE["iv"].where(SEEN))
    with pytest.warns(UserWarning, match=f"from the {SEEN.sum()} rows .* more rows have 'age'"):
        ts.ipw_missing(data, outcome="y ~ site + center(iv) * center(age)", observed="x")


@pytest.mark.parametrize("name", ["two_sample_tsls", "external", "internal"])
def test_a_transform_in_both_stages_is_one_function(name):
    first = TABLE[SEEN] if name == "internal" else OTHER
    centre, sd = first["age"].mean(), first["age"].std()
    terms = f"I((age - {centre}) / {sd}) + I(np.abs(age - {centre}))"
    predicted = smf.ols(f"x ~ iv + {terms}", first).fit().predict(TABLE)
    expected = smf.ols(f"y ~ {terms} + x", TABLE.assign(x=predicted)).fit().params
    fit = call(name, terms="scale(age) + I(np.abs(center(age)))")
    assert_allclose(fit.params, expected, rtol=1e-8)


def test_a_spline_has_the_first_samples_knots():
    """A linear spline with one knot puts it at the median."""
    terms = f"age + I(np.maximum(age, {OTHER['age'].median()}))"
    predicted = smf.ols(f"x ~ iv + {terms}", OTHER).fit().predict(TABLE)
    expected = smf.ols(f"y ~ {terms} + x", TABLE.assign(x=predicted)).fit().params["x"]
    fit = call("two_sample_tsls", terms='bs(age, df=2, degree=1, extrapolation="extend")')
    assert fit.params["x"] == pytest.approx(expected)


def test_procovas_covariates_share_only_what_the_prognostic_model_learned():
    history = OTHER.drop(columns=["iv", "site"])
    options = {"prognostic": "y ~ center(age) + x", "treatment": "arm"}
    fit = ts.procova(TABLE, history, covariates="site + center(age) + center(iv)", **options)
    trial = TABLE.assign(
        score=smf.ols("y ~ age + x", OTHER).fit().predict(TABLE),
        age=TABLE["age"] - OTHER["age"].mean(),
        iv=TABLE["iv"] - TABLE["iv"].mean(),
    )
    expected = smf.ols("y ~ arm + score + site + age + iv", trial).fit().params
    assert_allclose(np.sort(fit.params), np.sort(expected), rtol=1e-8)
    with pytest.raises(ts.SpecError, match=r"'center\(iv\)', which is not"):
        ts.procova(TABLE, history, covariates="center(age):center(iv)", **options)
