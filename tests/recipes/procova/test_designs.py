"""Families, effects, covariates, strata, arms, and the tests that a trial reports."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import twostage_jax as ts
from tests.models import assert_same_fit
from tests.recipes.procova.by_hand import HISTORY, TRIAL, glm, standardised, table


def procova(trial=TRIAL, history=HISTORY, prognostic="y ~ x", **options):
    return ts.procova(trial, history, prognostic=prognostic, treatment="arm", **options)


def with_constant(rows):
    return np.column_stack([np.ones(len(rows)), rows["x"]])


@pytest.fixture(scope="module")
def ratio():
    return procova(prognostic="event ~ x", family="binomial", effect="ratio")


@pytest.fixture(scope="module")
def difference():
    return procova()


def test_both_variances_of_a_marginal_ratio():
    """V_est from how the estimate moves with θ, and statsmodels' covariance of θ̂."""
    fit = procova(prognostic="event ~ x + z", family="binomial", effect="ratio")
    past, present = (np.column_stack([with_constant(t), t["z"]]) for t in (HISTORY, TRIAL))
    first = glm("binomial", HISTORY["event"], past).model.fit(cov_type="HC0", tol=1e-14)

    def at(theta):
        return standardised(TRIAL["event"], TRIAL["arm"], present @ theta, "binomial", "ratio")

    estimate, fix = at(first.params)
    steps = 1e-5 * np.eye(3)
    slope = np.array([at(first.params + h)[0] - at(first.params - h)[0] for h in steps]).T / 2e-5
    assert [*fit.params.index] == ["treatment", "mean_control", "mean_treated"]
    assert_allclose(fit.params, estimate, rtol=1e-8)
    assert_allclose(fit.cov("fix"), fix, rtol=1e-6)
    assert_allclose(fit.cov() - fit.cov("fix"), slope @ first.cov_params() @ slope.T, rtol=1e-4)


def test_a_ratios_intervals_and_tests_are_on_the_log_scale(ratio):
    row, t = ratio.summary(0.9).loc["treatment"], stats.t(177)
    log, se = np.log(row["estimate"]), row["se_est"] / row["estimate"]
    assert_allclose(row[["lower_est", "upper_est"]], np.exp(log + se * t.ppf([0.05, 0.95])))
    assert_allclose(row["p_est"], 2 * t.sf(log / se))
    selected = ratio.contrast("treatment")
    assert_allclose(selected.summary(0.9).iloc[0], row)
    assert_allclose(selected.conf_int(simultaneous=True), selected.conf_int(), rtol=1e-9)
    assert_allclose(ratio.wald_test("treatment").p, row["p_est"])
    assert_allclose(
        ratio.summary().loc["mean_control", ["lower_est", "upper_est"]].mean(),
        ratio.params["mean_control"],
    )
    assert "log scale" in str(ratio)
    with pytest.raises(ts.SpecError, match="positive for a ratio"):
        ratio.t_test("treatment", null=0)


@pytest.mark.parametrize(("alternative", "sign"), [("greater", 1), ("less", -1)])
def test_one_sided_tests(difference, alternative, sign):
    row = difference.t_test("treatment", null=0.7, alternative=alternative).iloc[0]
    t, estimate, se = stats.t(177), difference.params["treatment"], difference.se()["treatment"]
    assert_allclose(row["p"], t.sf(sign * (estimate - 0.7) / se))
    bound = estimate - sign * t.ppf(0.95) * se
    assert_allclose(row[["lower", "upper"]], sorted([bound, sign * np.inf]))


def test_noninferiority_turns_at_the_confidence_limit(difference, ratio):
    upper = difference.conf_int().loc["treatment", "upper"]
    upper_ratio = ratio.conf_int().loc["treatment", "upper"]
    for factor in (0.999, 1.001):
        for fit, limit in ((difference, upper), (ratio, upper_ratio)):
            found = fit.noninferiority_test(limit * factor, better="lower")
            assert found["noninferior"].to_dict() == {"treatment": factor > 1}
    higher = difference.noninferiority_test(0.2, better="higher").iloc[0]
    assert (higher["null"], higher["upper"], higher["noninferior"]) == (-0.2, np.inf, True)
    assert ratio.noninferiority_test(0.8, better="higher")["null"].item() == 0.8


def test_margins_on_the_wrong_side(difference, ratio):
    for fit, margin, better in (
        (difference, -1, "higher"),
        (ratio, 1.2, "higher"),
        (ratio, 0.8, "lower"),
    ):
        with pytest.raises(ts.SpecError, match=r"margin=.* must be the"):
            fit.noninferiority_test(margin, better=better)
    with pytest.raises(ts.SpecError, match="None of the terms"):
        difference.first_stage.noninferiority_test(1, better="higher")


def test_three_arms_in_any_labels():
    trial = table(3, 180, arms=3)
    fit = procova(trial, control=0, model="anhecova", strata="site")
    baseline = np.column_stack([trial["x"], trial["site"] == "east", trial["site"] == "west"])
    estimate, cov = standardised(trial["y"], trial["arm"], baseline, interacted=True)
    effects = ["treatment[1]", "treatment[2]"]
    assert_allclose(fit.params[effects], estimate[:2], rtol=1e-8)
    assert_allclose(fit.cov("fix").loc[effects, effects], cov[:2, :2], rtol=1e-6)
    assert [*fit.noninferiority_test(1, better="higher").index] == effects

    options = {"model": "anhecova", "strata": "site", "history": HISTORY.drop(columns="arm")}
    named = trial.assign(arm=trial["arm"].map({0: "placebo", 1: "low", 2: "high"}))
    other = procova(named, control="placebo", **options)
    assert_allclose(
        other.summary().loc[["treatment[low]", "treatment[high]"]],
        fit.summary().loc[effects],
        rtol=1e-7,
    )
    assert_same_fit(procova(trial.astype({"arm": float}), control=0, **options), fit)


def test_a_slip_in_a_label_is_pointed_out():
    with pytest.warns(UserWarning, match="arm 11 has only 2 patients"):
        procova(TRIAL.assign(arm=[11, 11, *TRIAL["arm"][2:]]), control=0)


def test_a_contrast_can_be_a_ratio(ratio):
    again = ratio.contrast(lambda b: b["mean_treated"] / b["mean_control"], ratios=["contrast"])
    assert_allclose(again.summary().iloc[0], ratio.summary().iloc[0], rtol=1e-7)
    with pytest.raises(ts.SpecError, match="no logarithm"):
        ratio.contrast({"treatment": -1}, ratios=["contrast"])


def test_an_arm_that_is_dropped_whole_is_reported():
    trial = table(3, 270, arms=3)
    with pytest.warns(UserWarning, match="no complete row in arm 2"):
        procova(trial.assign(y=trial["y"].where(trial["arm"] < 2)), missing="drop")


@pytest.mark.parametrize("covariates", ["z + C(site)", "0 + z + site", ["z", "site"]])
def test_covariates(covariates):
    expected = smf.ols("y ~ arm + x + z + site", TRIAL).fit(cov_type="HC0")
    fit = procova(covariates=covariates)
    assert_allclose(fit.params.iloc[[1, 3]], expected.params[["arm", "z"]], rtol=1e-8)
    assert_allclose(fit.se("fix").iloc[[1, 3]], expected.bse[["arm", "z"]], rtol=1e-8)


def test_listed_covariates_are_never_run():
    name = "z` + __import__('os').abort() + `z"
    assert name in procova(TRIAL.rename(columns={"z": name}), covariates=[name, "site"]).params


def test_strata_of_several_columns_are_tuples():
    parts = {"north": ("a_b", "c"), "east": ("a", "b_c"), "west": ("a", "c")}
    trial = TRIAL.assign(
        p=[parts[s][0] for s in TRIAL["site"]], q=[parts[s][1] for s in TRIAL["site"]]
    )
    fit, expected = procova(trial, strata=["p", "q"]), procova(strata="site")
    assert [*fit.params.index[3:]] == ["strata[T.('a', 'c')]", "strata[T.('a_b', 'c')]"]
    assert_allclose(fit.summary().iloc[1], expected.summary().iloc[1], rtol=1e-7)


def test_sparse_cells():
    lacking = (TRIAL["site"] == "west") & (TRIAL["arm"] == 1)
    trial = TRIAL.assign(site=TRIAL["site"].mask(lacking, "east"))
    with pytest.raises(ts.DataError, match="empty arm-by-stratum cell: arm 1 in stratum 'west'"):
        procova(trial, strata="site", model="anhecova")
    with pytest.warns(UserWarning, match="empty arm-by-stratum cell"):
        procova(trial, strata="site")
    trial.loc[lacking.idxmax(), "site"] = "west"
    with pytest.warns(UserWarning, match="single patient of arm 1 in stratum 'west'"):
        procova(trial, strata="site", model="anhecova")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"strata": "arm"}, ts.SpecError, "strata= must not use the arm"),
        ({"strata": "z"}, ts.DataError, "180 strata for 180 patients"),
        ({"strata": "Site"}, ts.DataError, "Did you mean 'site'"),
        ({"strata": TRIAL["site"]}, ts.SpecError, "name of a column"),
        ({"strata": "site", "covariates": "site"}, ts.SpecError, "in both strata= and cov"),
        ({"covariates": "z + y"}, ts.SpecError, "must not use the outcome"),
        ({"covariates": "z * arm"}, ts.SpecError, "must not use the treatment"),
        ({"covariates": "y ~ z"}, ts.SpecError, "right of a formula"),
        ({"covariates": "score", "trial": TRIAL.assign(score=1)}, ts.SpecError, "Rename"),
        ({"strata": "treatment", "trial": TRIAL.eval("treatment = site")}, ts.SpecError, "Rename"),
        (
            {"effect": "ratio", "trial": TRIAL.eval("y = y - 9")},
            ts.SolveError,
            "means are positive",
        ),
        ({"trial": TRIAL.assign(arm=["a", "b", " "] * 60), "control": "a"}, ts.DataError, "blank"),
        ({"effect": "hazard"}, ts.SpecError, "'odds_ratio'"),
        ({"effect": "odds_ratio"}, ts.DataError, "needs them from 0 to 1"),
        ({"family": "binomial"}, ts.DataError, "outside the range"),
        (
            {
                "family": "poisson",
                "prognostic": "count ~ x",
                "trial": TRIAL.eval("count = count * arm"),
            },
            ts.DataError,
            "outcome 0 throughout arm 0",
        ),
        ({"effect": "ratio", "trial": TRIAL.eval("y = y - 1.6")}, ts.SolveError, "no logarithm"),
    ],
)
def test_bad_designs(options, error, message):
    with pytest.raises(error, match=message):
        procova(**options)
