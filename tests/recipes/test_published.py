"""A `Known` as a recipe's first table, against statsmodels and against the fit from the rows."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import twostage_jax as ts
from tests.recipes import cases


def extended(table, seed):
    rng = np.random.default_rng(seed)
    year, other = rng.integers(2010, 2022, len(table)), rng.normal(size=len(table))
    return table.assign(
        y=table["y"] + (year - 2010) / 5,
        year=year,
        date=20240000 + 100 * (year - 2009),
        event=1 * (table["y"] + 2 * other > table["y"].median()),
        iv2=other,
        x2=other + table["iv"] / 2 + rng.normal(size=len(table)),
    )


TRIAL, HISTORY = extended(cases.TABLE, 3), extended(cases.OTHER, 4)
FORMULA = "y ~ age + C(site)"


def published(formula=FORMULA, table=HISTORY):
    model = smf.ols(formula, table).fit(cov_type="HC0")
    return ts.Known(model.params[::-1], model.cov_params())


def first_stage_of(fit):
    return ts.Known(fit.first_stage.params[::-1], fit.first_stage.cov())


def procova(first, formula=FORMULA, trial=TRIAL, **options):
    return ts.procova(trial, first, prognostic=formula, treatment="arm", **options)


def assert_same(fit, expected, tolerance=1e-10):
    assert list(fit.params.index) == list(expected.params.index)
    assert_allclose(fit.params, expected.params, rtol=tolerance)
    for variance in ("fix", "est"):
        scale = np.outer(expected.se(variance), expected.se(variance))
        assert_allclose(fit.cov(variance) / scale, expected.cov(variance) / scale, 0, tolerance)


def test_a_statsmodels_fit_stands_for_the_history():
    known, rows = published(), procova(HISTORY)
    fit, terms = procova(known), rows.first_stage.params.index
    assert_same(fit, rows)
    assert_same(
        procova(ts.Known(known.value[terms].values, known.cov.loc[terms, terms].values)), rows
    )
    assert_same(fit.first_stage, rows.first_stage)
    assert (fit.n_first, fit.diagnostics.shift) == (None, None)
    assert_allclose(fit.diagnostics.gain, rows.diagnostics.gain)
    assert_allclose(fit.first_stage_test()["share"], rows.first_stage_test()["share"])
    assert_allclose(fit.influence().T @ fit.influence(), rows.cov())
    assert_allclose(fit.bootstrap(400).se(), rows.se(), rtol=0.2)
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)
    assert "estimated elsewhere" in repr(fit)
    assert "reference levels: 'east' of site" in repr(fit)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (
            "y ~ age + site",
            {
                "model": "anhecova",
                "strata": "site",
                "covariates": "center(iv)",
                "correction": "HC3",
            },
        ),
        ("event ~ age + iv", {"family": "binomial", "effect": "odds_ratio", "cluster": "clinic"}),
    ],
)
@pytest.mark.long(keep=1)
def test_options_apply_to_the_trial(formula, options):
    rows = procova(HISTORY, formula, **options)
    assert_same(procova(first_stage_of(rows), formula, **options), rows)


@pytest.mark.parametrize(("name", "tolerance"), [("year", 1e-9), ("date", 1e-5)])
def test_a_covariate_far_from_zero(name, tolerance):
    formula = f"y ~ {name} + site"
    rows = procova(HISTORY, formula)
    fit = procova(first_stage_of(rows), formula)
    assert_same(fit, rows, tolerance)
    assert_same(fit.first_stage, rows.first_stage)


def test_a_score_far_from_zero():
    trial = TRIAL.assign(age=TRIAL["age"] + 1e7)
    assert_same(procova(published(), trial=trial), procova(HISTORY, trial=trial), 1e-8)


def test_a_covariance_that_rounding_has_spoiled():
    """At the year 2015 this covariance, given to three digits, implies a variance of 20."""
    with pytest.warns(UserWarning, match="too few digits"):
        procova(ts.Known([-400, 0.2], [[4060, -2.01], [-2.01, 1e-3]]), "y ~ year")


@pytest.mark.parametrize("sites", [["north", "west"], ["east", "west"], ["west"]])
def test_a_trial_that_lacks_levels_must_state_them(sites):
    trial = TRIAL.assign(site=np.resize(sites, len(TRIAL)))
    with pytest.raises(ts.SpecError, match=r"it has .*C\(site\)\[T.north\].*levels=.*Categorical"):
        procova(published(), trial=trial)
    rows, levels = procova(HISTORY, trial=trial), ["east", "north", "west"]
    assert_same(procova(published(), f"y ~ age + C(site, levels={levels})", trial), rows)
    stated = trial.assign(site=pd.Categorical(trial["site"], levels))
    assert_same(procova(published(), trial=stated), rows)


def test_levels_that_the_model_lacks():
    unused = TRIAL.astype({"site": pd.CategoricalDtype(["away", "east", "north", "west"])})
    assert_same(procova(published(), trial=unused), procova(HISTORY))
    trial = TRIAL.replace({"site": {"east": "south"}})
    with pytest.raises(ts.SpecError, match=r"it lacks 'C\(site\)\[T.south\]'"):
        procova(published(), trial=trial)
    with pytest.raises(ts.DataError, match="does not know: 'south'"):
        procova(published(), "y ~ age + C(site, levels=['east', 'north', 'west'])", trial)


@pytest.mark.parametrize(
    "formula",
    [
        *("y ~ center(age)", "scale(y) ~ age", "y ~ I(age - age.mean())", "y ~ I(age - age[0])"),
        *("y ~ I(age / np.sqrt(age @ age))", "y ~ C(age > age.describe()['50%'])"),
        *("y ~ np.sort(age)", "I(y - y.iloc[7]) ~ age", "y ~ C(site, contr.helmert)"),
    ],
)
def test_a_formula_that_learns_from_rows_is_refused(formula):
    with pytest.raises(ts.SpecError, match="estimated elsewhere, but prognostic= learns"):
        procova(ts.Known([1, 2], np.eye(2)), formula)


def test_a_formula_that_states_its_constants_is_not():
    formula = (
        "y ~ scale(year, center=2015, scale=3) + poly(iv, 2, raw=True) + C(iv2 > 0) + "
        "bs(age, knots=[50], lower_bound=0, upper_bound=99)"
    )
    rows = procova(HISTORY, formula)
    assert_same(procova(first_stage_of(rows), formula), rows)


@pytest.mark.parametrize(
    ("contrast", "levels"),
    [
        ("contr.sum", ""),
        ("contr.treatment('west')", ""),
        ("contr.poly", ", levels=['east', 'north', 'west']"),
    ],
)
def test_other_contrasts(contrast, levels):
    rows = procova(HISTORY, f"y ~ age + C(site, {contrast})")
    assert_same(procova(first_stage_of(rows), f"y ~ age + C(site, {contrast}{levels})"), rows)


def test_refusals():
    known = published()
    for call, message in [
        (lambda: procova(known, learner=ts.NeuralLearner()), "learner= is trained on"),
        (lambda: procova(ts.Known([1, 2], np.eye(2))), "2 estimates, but prognostic= has 4 terms"),
        (lambda: procova(ts.Known({"a": 1, "b": 2}, np.eye(2))), "as a Series"),
        (lambda: procova(ts.Known([1, 0], np.eye(2)), "y ~ age"), "score is constant"),
        (lambda: procova(ts.Sample(known)), "without Sample"),
        (lambda: procova(HISTORY, trial=known, cluster="clinic"), "cannot be a Known"),
        (lambda: ts.procova_cross_validate(known, prognostic=FORMULA), "cannot be a Known"),
        (lambda: ts.procova_power(known, effect=1, sd=1, correlation=0), "Known"),
        (lambda: ts.procova_sample_size(effect=1, sd=1, correlation=known), "Known"),
        (lambda: ts.plot_power(effect=1, sd=1, correlation=known), "Known"),
    ]:
        with pytest.raises(ts.TwoStageError, match=message):
            call()
    for name in ("augmented", "ipw", "gformula", "aipw", "external", "tsls"):
        with pytest.raises(ts.DataError, match="cannot be a Known"):
            cases.call(name, known)


@pytest.mark.parametrize("name", ["external", "two_sample_tsls"])
def test_predicted_regressors(name):
    main = TRIAL.drop(columns="x")
    rows = cases.call(name, main, HISTORY)
    assert_same(cases.call(name, main, published("x ~ iv + age + site")), rows)
    far = HISTORY.assign(x=HISTORY["x"] + 1e6)
    rows = cases.call(name, main, far, "date + site")
    fit = cases.call(name, main, first_stage_of(rows), "date + site")
    assert_same(fit, rows, 1e-5)
    assert_same(fit.first_stage, rows.first_stage)


def test_several_regressors_have_prefixed_labels():
    formulas = {"first": ["x ~ iv + iv2", "x2 ~ iv + iv2"], "outcome": "y ~ x + x2"}
    rows = ts.tsls(TRIAL, HISTORY, **formulas)
    assert_same(ts.tsls(TRIAL, first_stage_of(rows), **formulas), rows)
    value = rows.first_stage.params
    with pytest.warns(UserWarning, match="weak: the conditional first-stage F"):
        ts.tsls(TRIAL, ts.Known(value, 100 * rows.first_stage.cov()), **formulas)


def test_weak_instruments_are_judged_by_the_wald_statistic():
    formulas = {"first": "x ~ iv2 + count + age + site", "outcome": "y ~ x + age + site"}
    model = smf.ols(formulas["first"], HISTORY).fit(cov_type="HC0")
    expected = f"covariance is {float(model.f_test('iv2 = 0, count = 0').fvalue):.2f}, below 10"
    with pytest.warns(UserWarning, match=re.escape(expected)):
        ts.tsls(TRIAL, ts.Known(model.params, model.cov_params()), **formulas)
    with pytest.warns(UserWarning, match="cannot be judged"):
        ts.tsls(TRIAL, ts.Known(model.params, 0 * model.cov_params()), **formulas)
