"""Estimators that are plain Python functions."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import twostage_jax as ts
from tests.simulation.trials import (
    MEAN,
    UNADJUSTED,
    assert_as_fitted,
    draw,
    drawn,
    frame,
    of,
    past_frame,
    simulate,
    truth,
)

ONE_CELL = {"grid": {"n": [40]}, "truth": {"mean": 1}}


def mean(data):
    return {"term": "mean", "estimate": data["y"].mean(), "se": np.std(data["y"]) / 40**0.5}


def test_statsmodels_stands_beside_the_same_estimator_compiled():
    def ols(data):
        return smf.ols("y ~ a", data).fit(cov_type="HC0", use_t=True)

    study = simulate(
        {
            "compiled": ts.Method(UNADJUSTED, contrast="treatment"),
            "statsmodels": ts.Method(ols, contrast="a", names=["treatment"]),
        },
        frame,
        grid={"n": [40], "effect": [0.0, 0.5]},
        truth=truth,
    )
    pd.testing.assert_frame_equal(of(study, "statsmodels"), of(study, "compiled"), rtol=1e-9)
    assert_allclose(study.compare("compiled")["relative_efficiency"], 1)


def test_a_function_reads_a_jax_draw_as_numpy_arrays():
    def checked(data):
        assert (type(data["y"]), data["a"].dtype) == (np.ndarray, bool)
        return mean(data)

    study = simulate({"compiled": MEAN, "python": ts.Method(checked, df=39)}, draw, **ONE_CELL)
    pd.testing.assert_frame_equal(of(study, "python"), of(study, "compiled"), rtol=1e-9)


def test_a_recipe_gets_both_samples_and_keeps_both_variances():
    def recipe(trial, history):
        return ts.procova(trial, history, prognostic="y ~ x", treatment="a")

    study = simulate({"recipe": recipe}, frame, past_frame, replicates=2, truth=truth)
    assert_as_fitted(of(study, "recipe"), lambda row: recipe(*drawn(row, frame, past_frame)))


def test_a_function_takes_grid_columns_and_a_generator_that_repeats():
    def jittered(data, scale, rng):
        return {"term": "mean", "estimate": scale * rng.random(), "se": 1}

    options = {"grid": {"n": [40], "scale": [1, 3]}, "truth": {"mean": 0}}
    runs = [simulate({"a": jittered}, frame, workers=w, **options).replicates for w in (1, 2)]
    pd.testing.assert_frame_equal(*runs, check_exact=True)
    once, thrice = runs[0]["estimate"].to_numpy().reshape(2, 12)
    assert len(set(once)) == 12
    assert_allclose(thrice, 3 * once)


def test_what_a_function_changes_reaches_no_other():
    def centring(data):
        data["y"] -= data["y"].mean()
        return mean(data)

    study = simulate({"centring": centring, "python": mean, "compiled": MEAN}, frame, **ONE_CELL)
    assert_allclose(of(study, "centring")["estimate"], 0, atol=1e-12)
    assert_allclose(of(study, "python")["estimate"], of(study, "compiled")["estimate"])


def test_errors_and_unsound_results_are_failures_of_that_estimator_alone():
    def fragile(data):
        if data["x"][0] > 0.5:
            raise np.linalg.LinAlgError("Singular matrix")
        return mean(data) | ({"se": np.nan} if data["x"][0] < -0.5 else {})

    def first_x(data):
        return mean(data) | {"estimate": data["x"][0]}

    with pytest.warns(UserWarning, match="raised an error") as caught:
        study = simulate({"fragile": fragile, "x": first_x}, frame, replicates=30, **ONE_CELL)
    x = of(study, "x")["estimate"]
    expected = np.select([x > 0.5, x < -0.5], [ts.Status.RAISED, ts.Status.NON_FINITE], 0)
    assert len(set(expected)) == 3
    assert of(study, "fragile")["status"].tolist() == expected.tolist()
    for part in (f"in {sum(x > 0.5)} replicates", f"replicate {np.argmax(x > 0.5)} of", "Singular"):
        assert part in str(caught[0].message)


@pytest.mark.filterwarnings("ignore:Maximum Likelihood optimization failed")
def test_a_statsmodels_fit_that_did_not_converge_is_a_failure():
    def hasty(data):
        return smf.logit("a ~ y", data).fit(maxiter=1, disp=False)

    with pytest.warns(UserWarning, match="most often as NOT_CONVERGED"):
        study = simulate({"hasty": hasty}, frame, grid={"n": [40]}, replicates=2, truth={"y": 0})
    assert set(study.replicates["status"]) == {ts.Status.NOT_CONVERGED}


@pytest.mark.parametrize(
    "form",
    [
        lambda b, s: pd.DataFrame({"estimate": [b], "se": [s]}, index=["mean"]),
        lambda b, s: pd.DataFrame({"term": ["mean"], "se": [s], "estimate": [b]}),
        lambda b, s: {"estimate": {"mean": b}, "se": {"mean": s}},
        lambda b, s: pd.Series({"term": "mean", "estimate": b, "se": s}),
    ],
)
def test_forms_of_table(form):
    study = simulate({"a": lambda data: form(2.0, 0.5)}, frame, replicates=1, **ONE_CELL)
    row = study.replicates.iloc[0]
    assert row[["term", "estimate", "se_fix", "se_est"]].tolist() == ["mean", 2, 0.5, 0.5]
    assert_allclose(row["upper_est"], 2 + 0.5 * 1.959964)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda data: data["why"], "Estimator 'a'.*first 20 replicates.*KeyError"),
        (lambda data: (1.0, 0.5), "tuple that it returned"),
        (lambda data: {"estimate": 1.0, "sd": 0.5}, '"estimate" and "se"'),
        (lambda data, ridge: mean(data), "takes 'ridge'"),
        (ts.Method(mean, contrast=[[2.0]]), "has no covariances"),
    ],
)
def test_bad_functions_are_refused(function, message):
    with pytest.raises(ts.SpecError, match=message):
        simulate({"a": function}, frame, **ONE_CELL)


def test_what_partial_fixes_is_not_replaced_by_the_grid():
    def constant(data, effect):
        return {"term": "treatment", "estimate": effect, "se": 1}

    found = simulate(
        {"fixed": partial(constant, effect=7), "grid": constant}, truth={"treatment": 0}
    )
    assert set(of(found, "fixed")["estimate"]) == {7}
    assert set(of(found, "grid")["estimate"]) == {0, 0.5}


def test_limits_of_its_own_and_coefficients_as_ratios_are_refused():
    with pytest.raises(ts.SpecError, match="'lower', which would be ignored"):
        simulate({"own": lambda data: {"estimate": 0, "se": 1, "lower": -9}})
    method = ts.Method(lambda data: smf.ols("y ~ 1", data).fit(), ratios=["Intercept"])
    with pytest.raises(ts.SpecError, match="a coefficient is not"):
        simulate(method, frame, **ONE_CELL)
