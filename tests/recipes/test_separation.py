"""Separation is named by its level or its term, and only where the data have it."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import twostage_jax as ts
from tests.recipes.cases import OTHER, TABLE, call

# "east" is the reference level, so no term bears its name.
EAST = TABLE["site"] == "east"
EVENTS, PAST = (t.assign(y=1 * (np.sin(t["weight"] * 99) > 0)) for t in (TABLE, OTHER))


@pytest.mark.parametrize(
    ("name", "column", "value", "has"),
    [
        ("ipw", "arm", 0, "the arm 0"),
        ("aipw", "arm", 1, "the arm 1"),
        ("ipw_missing", "seen", True, "observed outcomes"),
    ],
)
@pytest.mark.long(keep=1)
def test_a_reference_level_in_a_weighting_model(name, column, value, has):
    message = rf"First stage: .*level 'east' of 'site' \(50 rows\) has only {has}\. That is separ"
    with pytest.raises(ts.SolveError, match=message) as caught:
        call(name, TABLE.assign(**{column: TABLE[column].mask(EAST, value)}))
    assert "dropped" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "family", "stage"),
    [
        ("augmented", "binomial", "First"),
        ("gformula", "poisson", "First"),
        ("ipw_missing", "probit", "Second"),
        ("external", "binomial", "Second"),
    ],
)
@pytest.mark.long(keep=1)
def test_a_level_without_events_in_an_outcome_model(name, family, stage):
    with pytest.raises(ts.SolveError, match=f"{stage} stage: .*'east' of 'site' .* the outcome 0"):
        call(name, EVENTS.assign(y=EVENTS["y"].mask(EAST, 0)), family=family)


@pytest.mark.long
def test_procova_names_the_stage_and_a_cell_of_two_factors():
    options = {"prognostic": "y ~ site", "treatment": "arm", "family": "binomial"}
    with pytest.raises(ts.SolveError, match=r"First stage: the prognostic model: level 'east'"):
        ts.procova(EVENTS, PAST.assign(y=PAST["y"].mask(PAST["site"] == "east", 0)), **options)
    trial = EVENTS.assign(sex=np.arange(150) % 2)
    cell = (trial["sex"] == 0) & (trial["arm"] == 1)
    message = rf"Second stage: .*level 1 of 'arm' with level 0 of 'sex' \({cell.sum()} rows\)"
    with pytest.raises(ts.SolveError, match=message):
        ts.procova(
            trial.assign(y=trial["y"].mask(cell, 1)),
            PAST,
            **options,
            strata="sex",
            model="anhecova",
        )


@pytest.mark.parametrize(
    ("arm", "message"),
    [
        (TABLE["age"] > 50, "the term 'age' predicts .* in 150 of 150 rows"),
        (TABLE["age"] + 30 * TABLE["iv"] > 50, "the terms 'age', 'iv' together predict"),
        (
            np.where(TABLE["count"] == 1, TABLE["arm"], TABLE["count"] > 1),
            f"the term 'count' predicts .* in {np.sum(TABLE['count'] != 1)} of 150 rows",
        ),
    ],
)
def test_measurements_that_separate(arm, message):
    with pytest.raises(ts.SolveError, match=message):
        call("ipw", TABLE.assign(arm=1 * arm), terms="age + iv + count")


@pytest.mark.long
def test_dropped_rows_are_mentioned():
    lost = EAST & (TABLE["arm"] == 1)
    with pytest.raises(ts.SolveError, match=f"'east'.*missing=\"drop\" dropped {lost.sum()} rows"):
        call("ipw", TABLE.assign(y=TABLE["y"].mask(lost)), missing="drop")


def test_another_cause_is_not_called_separation():
    with pytest.raises(ts.SolveError, match="linearly dependent") as caught:
        call("ipw", terms="age + iv + I(2 * age)")
    assert "separation" not in str(caught.value)
    with pytest.raises(ts.SolveError, match="'age', 'separation' are linearly dependent"):
        call("ipw", TABLE.assign(separation=2 * TABLE["age"]), terms="age + iv + separation")


@pytest.mark.parametrize("name", ["gformula", "aipw", "augmented"])
@pytest.mark.parametrize(("family", "value"), [("binomial", 0), ("probit", 1), ("poisson", 0)])
def test_an_arm_with_one_outcome_is_always_refused(name, family, value):
    data = EVENTS.assign(y=EVENTS["y"].where(EVENTS["arm"] == 1, value))
    with pytest.raises(ts.SolveError, match=f"outcome {value} throughout arm 0. That is separ"):
        call(name, data, family=family)


def test_an_outcome_model_without_the_arm_is_not_separated_by_it():
    data = EVENTS.assign(y=EVENTS["y"] * EVENTS["arm"])
    fit = ts.aipw(data, propensity="arm ~ 1", outcome="y ~ age", family="binomial")
    model = smf.logit("y ~ age", data).fit(disp=0).predict()
    residuals = (data["y"] - model).groupby(data["arm"]).mean()
    assert fit.params["treatment"] == pytest.approx(residuals[1] - residuals[0])
