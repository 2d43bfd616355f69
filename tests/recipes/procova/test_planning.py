"""Power and sample size, and the inputs to them."""

import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import PredefinedSplit, cross_val_predict

import twostage_jax as ts
from tests.recipes.procova.by_hand import HISTORY

PLAN = {"effect": 0.3, "sd": 1.0, "correlation": 0.6}


def random_plans(count):
    rng = np.random.default_rng(0)
    ranges = {"effect": (0.1, 2), "sd": (0.5, 2), "correlation": (0, 0.9), "alpha": (0.001, 0.2)}
    ranges |= {
        "allocation": (0.2, 0.8),
        "sd_inflation": (1, 1.3),
        "correlation_deflation": (0.5, 1),
    }
    return [{name: rng.uniform(*ends) for name, ends in ranges.items()} for _ in range(count)]


@pytest.mark.parametrize(
    ("plan", "n"), [*zip(random_plans(5), [5, 12, 40, 150, 9000], strict=True)]
)
def test_power_by_integrating_over_the_variance_estimate(plan, n):
    r = plan["correlation"] * plan["correlation_deflation"]
    sigma = plan["sd"] * plan["sd_inflation"] * math.sqrt(1 - r**2)
    shift = plan["effect"] / sigma * math.sqrt(n * plan["allocation"] * (1 - plan["allocation"]))

    def rejects(quantile):
        limit = (
            stats.t.isf(plan["alpha"] / 2, n - 3)
            * (stats.chi2.ppf(quantile, n - 3) / (n - 3)) ** 0.5
        )
        return stats.norm.sf(limit - shift) + stats.norm.sf(limit + shift)

    assert_allclose(ts.procova_power(n, **plan), integrate.quad(rejects, 0, 1)[0], atol=1e-7)


def test_power_at_its_extremes():
    assert ts.procova_power(100, **PLAN | {"effect": 0}) == pytest.approx(0.05)
    assert ts.procova_power(100, **PLAN | {"effect": -0.3}) == ts.procova_power(100, **PLAN)
    assert ts.procova_power(125, **PLAN, dropout=0.2) == ts.procova_power(100, **PLAN)
    for n in 10.0 ** np.arange(1, 13):
        for effect in 10.0 ** np.arange(-8, 12):
            assert 0.05 <= ts.procova_power(n, **PLAN | {"effect": effect}) <= 1


def test_sample_sizes_are_just_enough():
    for plan in random_plans(50):
        found = ts.procova_sample_size(**plan, power=0.9)
        assert found.n == found.n_control + found.n_treated <= found.n_unadjusted
        assert ts.procova_power(found.n, **plan) >= 0.9
        assert found.n < 8 or ts.procova_power(found.n - 2, **plan) < 0.9
        assert abs(found.n_treated - plan["allocation"] * found.n) <= 1 or found.n < 10
        exact = ts.procova_power(found.n, **plan | {"allocation": found.n_treated / found.n})
        assert found.power == pytest.approx(exact)


def test_a_textbook_sample_size_and_dropout():
    """R's power.t.test(delta = 0.5, power = 0.8) gives 63.77 in each arm."""
    plan = {"effect": 0.5, "sd": 1, "correlation": 0}
    assert ts.procova_sample_size(**plan).n_control == 64
    assert [ts.procova_sample_size(**plan, dropout=d).n for d in (0.2, 0.1, 0.36)] == [
        160,
        144,
        200,
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"correlation": 1}, "predicts the outcome exactly"),
        ({"correlation": 60}, "correlation=60 must be"),
        ({"effect": 0}, "effect=0 cannot be detected"),
        ({"effect": 1e-9}, "same units"),
        ({"effect": math.nan}, "finite number"),
        ({"power": 0.04}, "not above alpha"),
        ({"power": 80}, "power=80 must be"),
        ({"sd": 0}, "sd=0 must be a number above 0"),
        ({"allocation": 2}, "share of patients treated"),
        ({"dropout": 1}, "dropout=1 must be"),
        ({"sd_inflation": 0.1}, "at least 1"),
        ({"correlation_deflation": 1.1}, "at most 1"),
        ({"alpha": "5%"}, "alpha='5%' must be"),
    ],
)
def test_impossible_plans(change, message):
    with pytest.raises(ts.SpecError, match=message):
        ts.procova_sample_size(**PLAN | change)


def test_too_few_patients():
    with pytest.raises(ts.SpecError, match="need four"):
        ts.procova_power(3, **PLAN)


@pytest.mark.parametrize("learner", [None, Ridge(50)])
def test_cross_validation_matches_scikit_learn(learner):
    found = ts.procova_cross_validate(HISTORY, prognostic="y ~ x + z", learner=learner)
    x, y, folds = HISTORY[["x", "z"]], HISTORY["y"], found.predictions["fold"]
    expected = cross_val_predict(learner or LinearRegression(), x, y, cv=PredefinedSplit(folds))
    assert folds.value_counts().tolist() == [15] * 10
    assert_allclose(found.predictions["prediction"], expected, rtol=1e-6)
    assert_allclose((found.sd, found.correlation), (y.std(), np.corrcoef(y, expected)[0, 1]), 1e-7)


def test_cross_validation_predicts_a_binary_outcomes_probability():
    found = ts.procova_cross_validate(HISTORY, prognostic="event ~ x + z", family="binomial")
    for _, rows in found.predictions.groupby("fold"):
        model = smf.logit("event ~ x + z", HISTORY.drop(rows.index)).fit(disp=False)
        assert_allclose(rows["prediction"], model.predict(HISTORY.loc[rows.index]), rtol=1e-6)


def test_cross_validation_keeps_clusters_whole():
    options = {"prognostic": "y ~ x + z", "cluster": "site"}
    folds = ts.procova_cross_validate(HISTORY, **options, folds=3).predictions["fold"]
    assert folds.groupby(HISTORY["site"]).unique().map(tuple).sort_values().tolist() == [
        (0,),
        (1,),
        (2,),
    ]
    with pytest.raises(ts.DataError, match="3 clusters, which is too few for folds=10"):
        ts.procova_cross_validate(HISTORY, **options)


def test_cross_validation_takes_frequencies_as_repeated_rows():
    counted = HISTORY[["event", "site"]].value_counts().reset_index()
    repeated = counted.loc[counted.index.repeat(counted["count"])]
    found = ts.procova_cross_validate(counted, prognostic="event ~ site", frequencies="count")
    expected = ts.procova_cross_validate(repeated, prognostic="event ~ site")
    assert_allclose((found.sd, found.correlation), (expected.sd, expected.correlation))


def test_differences_between_studies_do_not_flatter_the_score():
    rng, study = np.random.default_rng(0), np.arange(4000) % 4
    x, noise = rng.normal(size=(2, 4000))
    table = pd.DataFrame(
        {"study": study, "x": x + 5 * study, "y": 0.6 * x + 0.8 * noise + 9 * study}
    )
    found = ts.procova_cross_validate(table, prognostic="y ~ x", cluster="study", folds=4)
    assert_allclose((found.sd, found.correlation), (1, 0.6), atol=0.04)


def test_a_useless_score_is_not_mistaken_for_a_good_one():
    """y is exactly uncorrelated with x, so leaving a fold out tilts the fit against it."""
    table = HISTORY.assign(x=np.repeat([0, 1], 75), z=np.tile([0, 1], 75), y=np.tile([0, 1, 5], 50))
    with pytest.warns(UserWarning, match="Plan with 0"):
        assert ts.procova_cross_validate(table, prognostic="y ~ x + z").correlation < 0
