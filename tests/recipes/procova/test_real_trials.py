"""ACTG 175 and the OPT trial, against statsmodels and scikit-learn."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import twostage_jax as ts
from tests.recipes.procova.by_hand import FAMILIES, standardised

COLUMNS = ["cd40", "age", "karnof", "strat"]
TERMS = " + ".join(COLUMNS)
EFFECTS = ["treatment[1]", "treatment[2]", "treatment[3]"]


@pytest.fixture(scope="module")
def four_arms(actg):
    rows = actg.assign(rose=1 * (actg["cd420"] > actg["cd40"]))
    history = rows[rows["arms"] == 0].iloc[:300]
    return rows.drop(history.index), history


@pytest.fixture(scope="module")
def opt(data_folder):
    names = {"V5.PD.avg": "depth", "BL.PD.avg": "baseline"}
    return pd.read_csv(data_folder / "opt.csv").rename(columns=names)


def test_four_arms_with_covariates_and_strata(four_arms):
    trial, history = four_arms
    options = {"treatment": "arms", "control": 0, "covariates": "wtkg", "strata": "strat"}
    fit = ts.procova(trial, history, prognostic=f"cd420 ~ {TERMS}", **options)
    scored = trial.assign(score=smf.ols(f"cd420 ~ {TERMS}", history).fit().predict(trial))
    expected = smf.ols("cd420 ~ C(arms) + score + wtkg + C(strat)", scored).fit(cov_type="HC0")
    order = [0, 1, 2, 3, 6, 7, 4, 5]
    assert [*fit.params.index] == [
        "Intercept",
        *EFFECTS,
        "score",
        "wtkg",
        "strat[T.2]",
        "strat[T.3]",
    ]
    assert_allclose(fit.params, expected.params.iloc[order], rtol=1e-8)
    assert_allclose(fit.cov("fix"), expected.cov_params().iloc[order, order], rtol=1e-7)
    assert fit.df == expected.df_resid


@pytest.mark.parametrize(
    ("outcome", "family", "effect", "model"),
    [
        ("rose", "binomial", "odds_ratio", "anhecova"),
        ("rose", "probit", "difference", "ancova"),
        ("cd420", "poisson", "ratio", "ancova"),
    ],
)
def test_four_arms_by_standardisation(four_arms, outcome, family, effect, model):
    (trial, history), formula = four_arms, f"{outcome} ~ {TERMS}"
    options = {"family": family, "effect": effect, "model": model}
    fit = ts.procova(trial, history, prognostic=formula, treatment="arms", control=0, **options)
    first = smf.glm(formula, history, family=FAMILIES[family]).fit(tol=1e-14)
    score = first.predict(trial, which="linear")
    estimate, cov = standardised(
        trial[outcome], trial["arms"], score, family, effect, model == "anhecova"
    )
    means = ["mean_control", "mean_treated[1]", "mean_treated[2]", "mean_treated[3]"]
    assert [*fit.params.index] == [*EFFECTS, *means]
    assert_allclose(fit.params, estimate, rtol=1e-7)
    assert_allclose(fit.se("fix"), np.sqrt(np.diag(cov)), rtol=1e-6)
    assert_allclose(fit.cov("fix").iloc[:3, :3], cov[:3, :3], rtol=1e-6)


def test_a_boosted_score(four_arms):
    trial, history = four_arms
    learner = GradientBoostingRegressor(n_estimators=30, random_state=0)
    options = {"treatment": "arms", "control": 0, "learner": learner}
    fit = ts.procova(trial, history, prognostic=f"cd420 ~ {TERMS}", **options)
    assert not hasattr(learner, "estimators_")
    score = learner.fit(history[COLUMNS], history["cd420"]).predict(trial[COLUMNS])
    expected = smf.ols("cd420 ~ C(arms) + score", trial.assign(score=score)).fit(cov_type="HC0")
    assert_allclose((fit.params, fit.se()), (expected.params, expected.bse), rtol=1e-8)


def test_a_pipelines_probability_enters_as_its_logit(four_arms):
    trial, history = four_arms
    learner = make_pipeline(StandardScaler(), LogisticRegression())
    options = {"treatment": "arms", "control": 0, "family": "binomial", "effect": "ratio"}
    fit = ts.procova(trial, history, prognostic=f"rose ~ {TERMS}", learner=learner, **options)
    score = learner.fit(history[COLUMNS], history["rose"]).decision_function(trial[COLUMNS])
    estimate, cov = standardised(trial["rose"], trial["arms"], score, "binomial", "ratio")
    assert_allclose((fit.params, fit.se()), (estimate, np.sqrt(np.diag(cov))), rtol=1e-6)


def test_stratified_anhecova_on_opt(opt, references):
    options = {"treatment": "Group", "control": "C", "strata": "Clinic", "missing": "drop"}
    fit = ts.procova(opt, score="baseline", outcome="depth", model="anhecova", **options)
    assert (fit.n, fit.n_dropped) == (659, len(opt) - 659)
    assert_allclose(fit.params, references["opt_lin_strata"]["estimate"], rtol=1e-8)
    rows = opt.dropna(subset="depth")
    baseline = np.column_stack([rows["baseline"], pd.get_dummies(rows["Clinic"], drop_first=True)])
    _, cov = standardised(rows["depth"], 1 * (rows["Group"] == "T"), baseline, interacted=True)
    assert_allclose(fit.se()[["treatment", "Intercept"]], np.sqrt(np.diag(cov))[:2], rtol=1e-7)


def test_a_linear_score_on_opt(opt):
    rows = opt.dropna(subset="depth")
    history = rows[rows["Group"] == "C"].iloc[::3]
    trial, formula = rows.drop(history.index), "depth ~ baseline + Age"
    options = {"treatment": "Group", "control": "C", "strata": "Clinic", "correction": "HC3"}
    fit = ts.procova(trial, history, prognostic=formula, **options)
    scored = trial.assign(score=smf.ols(formula, history).fit().predict(trial))
    expected = smf.ols("depth ~ Group + score + Clinic", scored).fit(cov_type="HC3")
    order = [0, 1, 5, 2, 3, 4]
    assert_allclose(fit.params, expected.params.iloc[order], rtol=1e-8)
    assert_allclose(fit.se("fix"), expected.bse.iloc[order], rtol=1e-8)
