"""Agreement with other software and with the paper's closed forms."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from causaldata import cps_mixtape, nhefs, nsw_mixtape
from formulaic import model_matrix

import twostage_jax as ts
from tests.models import IPW, PROCOVA, closed_forms, design, logistic, ols, patients, zeros
from tests.references import ONE_STAGE, assert_matches

ACTG_COVARIATES = ["cd40", "age", "karnof", "strat"]
NSW_COVARIATES = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]
ACTG_CASES = [
    ("procova_actg_h100", 100, "ancova"),
    ("procova_actg_h400", 400, "ancova"),
    ("procova_actg_h400_centered", 400, "centered"),
    ("procova_actg_h400_anhecova", 400, "anhecova"),
]


def by_hand(outcome, arm, covariates, model):
    """PROCOVA on the columns of a DataFrame, independently of `ts.specs`."""

    def w(obs):
        return jnp.array([1.0, *(obs[name] for name in covariates)])

    def phi(obs, theta):
        return (obs[outcome] - w(obs) @ theta) * w(obs)

    size = 4 if model == "anhecova" else 3

    def psi(obs, beta, theta):
        slopes, centre = beta
        score = w(obs) @ theta - centre
        x = jnp.array([1.0, obs[arm], score, obs[arm] * score])[:size]
        return (obs[outcome] - x @ slopes) * x, centre if model == "ancova" else score

    report = [f"beta[0][{index}]" for index in range(size)]
    return ts.TwoStage(
        phi, psi, jnp.zeros(len(covariates) + 1), (jnp.zeros(size), 0), report=report
    )


@pytest.mark.parametrize(("case", "size", "model"), ACTG_CASES)
def test_actg_recipe(split, case, size, model):
    formula = "cd420 ~ cd40 + age + karnof + strat"
    fit = ts.procova(*split(size), prognostic=formula, treatment="arms", model=model)
    assert_matches(fit, case)
    terms = ["Intercept", "treatment", "score"] + ["treatment:score"] * (model == "anhecova")
    assert list(fit.params.index) == terms
    assert (fit.n, fit.n_first, fit.df) == (200, size, 200 - len(terms))
    assert list(fit.first_stage.params.index) == ["Intercept", *ACTG_COVARIATES]
    if size == 400:
        found = fit.first_stage.params, fit.first_stage.se()
        np.testing.assert_allclose(found, ONE_STAGE["procova_actg_h400"], rtol=1e-8)


@pytest.mark.parametrize(("case", "size", "model"), ACTG_CASES)
def test_actg_by_hand(split, case, size, model):
    assert_matches(by_hand("cd420", "arms", ACTG_COVARIATES, model).fit(*split(size)), case)


def test_nsw_with_its_int8_and_float32_columns():
    trial, history = nsw_mixtape.load_pandas().data, cps_mixtape.load_pandas().data
    assert {"int8", "float32"} <= set(map(str, trial.dtypes))
    formula = "re78 ~ age + educ + black + hisp + marr + nodegree + re74 + re75"
    assert_matches(
        ts.procova(trial, history, prognostic=formula, treatment="treat"), "procova_nsw_cps"
    )
    spec = by_hand("re78", "treat", NSW_COVARIATES, "ancova")
    assert_matches(spec.fit(trial, first_data=history), "procova_nsw_cps")


def test_one_sample_ipw():
    table = nhefs.load_pandas().data.dropna(subset="wt82")
    factors = ["sex", "race", "education", "exercise", "active"]
    numbers = ["age", "smokeintensity", "smokeyrs", "wt71"]
    table = table[["qsmk", "wt82_71", *factors, *numbers]].astype(float)
    w = model_matrix(
        "sex + race + age + I(age**2) + C(education) + smokeintensity + I(smokeintensity**2)"
        "+ smokeyrs + I(smokeyrs**2) + C(exercise) + C(active) + wt71 + I(wt71**2)",
        table,
    )
    fit = IPW.fit({"w": w, "a": table["qsmk"], "y": table["wt82_71"]})
    assert_matches(fit, "nhefs_ipw_msm")
    assert "one sample" in str(fit)


def test_overlapping_rows_with_gaps_where_a_stage_does_not_look(data_folder):
    table = pd.read_csv(data_folder / "vat.csv")

    def regressors(obs, first):
        return jnp.array([1.0, first, obs["sex"], obs["age"], obs["tbf"]])

    def phi(obs, theta):
        w = regressors(obs, obs["wc"])
        return (obs["vat"] - w @ theta) * w

    def psi(obs, beta, theta):
        x = regressors(obs, regressors(obs, obs["wc"]) @ theta)
        return (obs["ir_ln"] - x @ beta) * x

    fit = ts.TwoStage(phi, psi, jnp.zeros(5), jnp.zeros(5)).fit(
        table, first_rows=table["vat"].notna()
    )
    assert_matches(fit, "vat_regcal_internal")
    assert (fit.n, fit.n_first, fit.n_dropped) == (650, 275, 0)
    assert "overlapping rows" in str(fit)


@pytest.mark.parametrize("start", [0, 1])
def test_logistic_regression(actg, start):
    rows = actg[actg["arms"] <= 1]
    data = {"w": design(rows[["arms", *ACTG_COVARIATES]]), "y": rows["cd420"] > rows["cd40"]}
    fit = ts.m_estimate(logistic, np.full(6, start), data)
    np.testing.assert_allclose((fit.params, fit.se()), ONE_STAGE["actg_logit"], rtol=1e-8)


@pytest.mark.parametrize(("n", "n_first"), [(120, 120), (20_011, 50_003)], ids=["small", "blocks"])
def test_the_papers_closed_forms(n, n_first):
    trial, history = patients(1, n), patients(2, n_first)
    fit = PROCOVA.fit(trial, first_data=history)
    for name, expected in closed_forms(trial, history).items():
        np.testing.assert_allclose(
            getattr(fit, name), expected, rtol=1e-9, atol=1e-12, err_msg=name
        )
    np.testing.assert_allclose(fit.cov("est"), fit.V_est / n)


def test_asymmetric_jacobians_give_the_instrumental_variables_sandwich():
    data = patients(3)
    data["z"] = data["w"] @ np.triu(np.ones((4, 4))) + np.random.default_rng(0).normal(
        size=(120, 4)
    )
    fit = ts.m_estimate(lambda obs, b: (obs["y"] - obs["w"] @ b) * obs["z"], zeros, data)
    bread = np.linalg.inv(data["z"].T @ data["w"])
    beta = bread @ data["z"].T @ data["y"]
    scores = data["z"] * (data["y"] - data["w"] @ beta)[:, None]
    np.testing.assert_allclose(fit.params, beta, rtol=1e-9)
    np.testing.assert_allclose(fit.cov(), bread @ scores.T @ scores @ bread.T, rtol=1e-9)


@pytest.mark.parametrize("n", [120, 70_001], ids=["small", "blocks"])
def test_shared_rows_equal_the_stacked_equations(n):
    data = patients(4, n)
    data["first"], data["second"] = np.arange(n) % 3 > 0, np.arange(n) % 4 > 0

    def stacked(obs, both):
        beta, theta = both
        return obs["second"] * PROCOVA.psi(obs, beta, theta), obs["first"] * ols(obs, theta)

    fit = PROCOVA.fit(data, first_rows="first", second_rows="second")
    one_stage = ts.m_estimate(stacked, (np.ones(3), np.ones(4)), data)
    np.testing.assert_allclose(fit.cov("est"), one_stage.cov().iloc[:3, :3], rtol=1e-8)
