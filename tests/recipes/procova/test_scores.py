"""Learned and ready-made scores, and the diagnostics of any score."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import twostage_jax as ts
from tests.recipes.procova.by_hand import HISTORY, TRIAL, standardised


def procova(trial=TRIAL, history=HISTORY, prognostic="y ~ x + site", **options):
    return ts.procova(trial, history, prognostic=prognostic, treatment="arm", **options)


def given(trial=TRIAL, **options):
    return ts.procova(trial, **{"treatment": "arm", "score": "x", "outcome": "y"} | options)


class Returns:
    """A learner that owes nothing to scikit-learn."""

    def __init__(self, predict, log=print):
        self.predict, self.log = predict, log

    def fit(self, x, y):
        self.log((x, y))


def test_a_learner_gets_only_history_and_no_intercept():
    seen = []
    procova(learner=Returns(lambda x: x["x"], lambda call: seen.append(call)))
    ((x, y),) = seen
    assert [*x.columns] == ["x", "site[T.north]", "site[T.west]"]
    assert_allclose((x["x"], y), (HISTORY["x"], HISTORY["y"]))


@pytest.mark.parametrize("option", [None, "weights", "frequencies"])
def test_least_squares_as_a_learner_gives_the_formulas_v_fix(option):
    design = {option: 1 + np.arange(150) % 3} if option else {}
    history = ts.Sample(HISTORY, **design)
    fit = procova(history=history, learner=make_pipeline(StandardScaler(), LinearRegression()))
    expected = procova(history=history)
    assert_allclose((fit.params, fit.se()), (expected.params, expected.se("fix")), rtol=1e-9)
    assert fit.n_first == expected.n_first


@pytest.mark.parametrize("make", [given, lambda: procova(learner=LinearRegression())])
def test_there_is_no_v_est(make):
    fit = make()
    asks = [lambda f: f.se("est"), lambda f: f.V_est, lambda f: f.first_stage_test()]
    asks += [lambda f: f.contrast("treatment").conf_int("est"), lambda f: f.sensitivity]
    for ask in asks:
        for either in (fit, pickle.loads(pickle.dumps(fit))):
            with pytest.raises(ts.SpecError, match=r"no V_est.*valid only for the treatment"):
                ask(either)
    summary = fit.summary()
    assert summary.filter(regex="_est|ratio").isna().all(axis=None)
    assert_allclose(summary["se_fix"], fit.se())
    for text in (str(fit), fit._repr_html_(), summary.attrs["note"], str(summary)):
        assert "no V_est" in text


def test_a_ready_score_drops_and_counts_incomplete_rows():
    trial = TRIAL.assign(x=TRIAL["x"].where(TRIAL.index % 60 > 0))
    fit = given(trial, missing="drop", correction="HC2")
    expected = smf.ols("y ~ arm + x", trial).fit(cov_type="HC2")
    assert_allclose((fit.params, fit.se()), (expected.params, expected.bse), rtol=1e-9)
    assert (fit.n, fit.n_dropped, fit.n_first, fit.diagnostics.shift) == (177, 3, None, None)


def test_certain_predictions_are_moved_in_with_a_warning():
    learner = KNeighborsClassifier(5)
    with pytest.warns(UserWarning, match="exactly 0 or 1 .* moved in by at most 0.0033"):
        fit = procova(prognostic="event ~ x", family="binomial", learner=learner)
    p = learner.fit(HISTORY[["x"]], HISTORY["event"]).predict_proba(TRIAL[["x"]])[:, 1]
    score = special.logit(p.clip(1 / 300, 299 / 300))
    assert_allclose(fit.params, standardised(TRIAL["event"], TRIAL["arm"], score, "binomial")[0])


def test_certainty_beside_a_tiny_probability():
    learner = Returns(lambda x: np.r_[1e-60, 1, special.expit(x["x"][2:])], lambda call: None)
    with pytest.warns(UserWarning, match="exactly 0 or 1 for 1 rows"):
        fit = procova(prognostic="event ~ x", family="binomial", learner=learner)
    score = np.r_[special.logit([1e-60, 299 / 300]), TRIAL["x"][2:]]
    assert_allclose(fit.params, standardised(TRIAL["event"], TRIAL["arm"], score, "binomial")[0])


def test_a_learner_must_not_have_seen_the_trial():
    with pytest.raises(ts.DataError, match="same data"):
        procova(history=TRIAL, learner=LinearRegression())
    with pytest.warns(UserWarning, match="5 rows of the trial are also in the history"):
        procova(history=pd.concat([HISTORY, TRIAL[:10:2]]), learner=LinearRegression())
    assert procova(prognostic="event ~ site", learner=LinearRegression()).n == 180  # by chance


BINARY = {"prognostic": "event ~ x", "family": "binomial"}


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (
            {"learner": Returns(lambda x: x["x"].mask(x.index < 2))},
            ts.SolveError,
            "NaN .* 2 of 180",
        ),
        ({"learner": DummyRegressor()}, ts.SolveError, "score is constant.*one value"),
        ({"learner": Returns(lambda x: x)}, ts.SpecError, r"shape \(180, 3\)"),
        ({"learner": Returns(lambda x: 1 / 0)}, ts.SpecError, "Returns raised ZeroDivisionError"),
        ({"learner": LinearRegression}, ts.SpecError, "not a class"),
        ({"learner": "forest"}, ts.SpecError, "fit and predict"),
        ({"learner": LogisticRegression()}, ts.SpecError, "needs a 0/1 outcome"),
        ({"learner": SVC(), **BINARY}, ts.SpecError, "predict_proba"),
        ({"learner": LinearRegression(), **BINARY}, ts.SpecError, "outside the range"),
        (
            {"learner": KNeighborsRegressor(), "history": ts.Sample(HISTORY, weights=np.ones(150))},
            ts.SpecError,
            "takes no sample_weight",
        ),
        ({"outcome": "y"}, ts.SpecError, "outcome= goes with score="),
        ({"score": "x", "outcome": "y"}, ts.SpecError, "historical= would not be used"),
    ],
)
def test_bad_learners(options, error, message):
    with pytest.raises(error, match=message):
        procova(**options)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"trial": TRIAL.assign(x=0.1)}, ts.SolveError, "score is constant.*column 'x'"),
        ({"score": "site"}, ts.DataError, "numbers in the score"),
        ({"score": TRIAL["x"]}, ts.SpecError, "name of a column"),
        ({"outcome": None}, ts.SpecError, "needs outcome="),
        ({"score": "y"}, ts.SpecError, "three different columns"),
        ({"family": "poisson"}, ts.DataError, "outside the range"),
    ],
)
def test_bad_ready_scores(options, error, message):
    with pytest.raises(error, match=message):
        given(**options)


def test_diagnostics():
    trial = TRIAL.assign(x=TRIAL["x"] + 1)
    fit = procova(trial)
    found = pickle.loads(pickle.dumps(fit)).diagnostics
    scored = trial.assign(score=smf.ols("y ~ x + site", HISTORY).fit().predict(trial))
    assert_allclose(found.correlation, [g["y"].corr(g["score"]) for _, g in scored.groupby("arm")])
    plain = smf.ols("y ~ arm", trial).fit(cov_type="HC0")
    ratio = (fit.se()["treatment"] / plain.bse["arm"]) ** 2
    expected = plain.params["arm"], plain.bse["arm"], fit.se()["treatment"], 1 - ratio
    assert_allclose(found.gain.loc["treatment"], [*expected, 180 / ratio - 180])
    now, past = trial["x"], HISTORY["x"]
    smd = (now.mean() - past.mean()) / np.sqrt((now.var(ddof=0) + past.var(ddof=0)) / 2)
    outside = 1 - now.between(past.min(), past.max()).mean()
    assert_allclose(found.shift.loc["x"], [now.mean(), past.mean(), smd, outside])
    assert f"{1 - ratio:.1%} less variance than unadjusted" in str(fit)


def test_a_ratios_gain_is_on_the_log_scale():
    fit = procova(**BINARY, effect="odds_ratio")
    cells = pd.crosstab(TRIAL["arm"], TRIAL["event"]).to_numpy()
    odds_ratio, woolf = cells[0, 0] * cells[1, 1] / cells[0, 1] / cells[1, 0], (1 / cells).sum()
    gain = fit.diagnostics.gain.loc["treatment"]
    assert_allclose(gain[["unadjusted", "se_unadjusted"]], [odds_ratio, odds_ratio * woolf**0.5])
    log_se = fit.se()["treatment"] / fit.params["treatment"]
    assert_allclose(gain["variance_reduction"], 1 - log_se**2 / woolf)


def test_users_text_is_escaped_in_the_notebook():
    names = {"x": "<script>x"}
    trial = TRIAL.rename(columns=names).assign(arm=TRIAL["arm"].map({0: "<b>", 1: "<i>"}))
    history = HISTORY.rename(columns=names).drop(columns="arm")
    fit = procova(trial, history, "y ~ `<script>x` + site", control="<b>")
    for shown in (fit, fit.diagnostics, fit.first_stage):
        assert not any(tag in shown._repr_html_() for tag in ("<script>", "<b>", "<i>"))


def test_treated_patients_in_history():
    with pytest.warns(UserWarning, match="treated patients: 50 have 1 in column 'arm'"):
        procova(history=HISTORY.assign(arm=[0, 1, None] * 50))
