"""The PROCOVA recipe on tables as people have them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import twostage_jax as ts
from tests.models import assert_same_fit
from tests.recipes.cases import changed


def table(seed, n):
    rng = np.random.default_rng(seed)
    age, site = rng.integers(20, 80, n), rng.permutation(np.resize(["north", "east", "west"], n))
    arm = np.arange(n) % 2
    y = 0.002 * age**2 + 2.0 * (site == "west") + arm * (seed == 1) + rng.normal(size=n)
    return pd.DataFrame({"y": y, "age": age, "site": site, "arm": arm})


TRIAL, HISTORY = table(1, 60), table(2, 90).drop(columns="arm")
CODES = {"north": 2, "east": 1, "west": 3}


def procova(trial=TRIAL, history=HISTORY, prognostic="y ~ age + site", **options):
    return ts.procova(trial, history, prognostic=prognostic, **{"treatment": "arm"} | options)


def assert_matches_statsmodels(fit, trial, history, formula):
    score = smf.ols(formula, history).fit().predict(trial)
    expected = smf.ols("y ~ arm + score", trial.assign(score=score)).fit(cov_type="HC0")
    np.testing.assert_allclose((fit.params, fit.se("fix")), (expected.params, expected.bse), 1e-8)


@pytest.mark.parametrize(
    ("labels", "control"),
    [
        (("Placebo", "Drug"), "Placebo"),
        ((1, 2), 1),
        ((2, 1), 2),
        ((1, 0), 1),
        ((False, True), None),
    ],
)
@pytest.mark.parametrize("dtype", [None, object, "category"])
def test_relabelling_the_arms_changes_nothing(labels, control, dtype):
    arm = pd.Series([labels[a] for a in TRIAL["arm"]], dtype=dtype)
    assert_same_fit(procova(TRIAL.assign(arm=arm), control=control), procova())


@pytest.mark.parametrize(
    ("arm", "control", "message"),
    [
        (["Placebo", "Drug"], None, "'Drug', 'Placebo'.*control="),
        ([1, 2], None, "control="),
        (["0", "1"], None, "control="),
        (["Placebo", "Drug"], "placebo", "control='placebo' is neither"),
        ([1], None, "the other arm is empty"),
        ([0, 1, 2], None, "control="),
        (["a", "b", "B "], "a", "'B ' and 'b' differ only in case"),
        ([1] + [0] * 59, None, "arm 1 has one row"),
        ([0, 1, None], None, "20 in 'arm'"),
    ],
)
def test_bad_arms(arm, control, message):
    with pytest.raises(ts.DataError, match=f"Second stage: .*{message}"):
        procova(TRIAL.assign(arm=arm * (60 // len(arm))), control=control)


@pytest.mark.parametrize(
    "formula", ["y ~ age + site", "y ~ age + C(site)", "y ~ age + center(age):site"]
)
@pytest.mark.parametrize("dtype", [object, pd.CategoricalDtype(["east", "north", "south", "west"])])
def test_a_level_that_history_lacks(formula, dtype):
    trial = changed(TRIAL, "site", 4, "south").astype({"site": dtype})
    with pytest.raises(
        ts.DataError, match=r"'site' .*never saw: 'south'. It knows 'east', 'north'"
    ):
        procova(trial, HISTORY.astype({"site": dtype}), formula)


@pytest.mark.parametrize("formula", ["y ~ C(age)", "y ~ C(age // 100)"])
def test_a_numeric_level_that_history_lacks(formula):
    with pytest.raises(ts.DataError, match=r"levels .*\b(150|1)\b"):
        procova(changed(TRIAL, "age", 0, 150), prognostic=formula)


def test_a_level_missing_from_the_trial():
    trial = TRIAL.assign(site=TRIAL["site"].replace("east", "west"))
    assert_matches_statsmodels(procova(trial), trial, HISTORY, "y ~ age + site")


@pytest.mark.parametrize(
    ("in_trial", "in_history"),
    [
        (
            pd.CategoricalDtype(["west", "north", "east"]),
            pd.CategoricalDtype(["east", "west", "north"]),
        ),
        (pd.CategoricalDtype(["moon", "east", "north", "west"]), object),
        (object, pd.CategoricalDtype(["moon", "west", "north", "east"], ordered=True)),
        ("string", "string"),
    ],
)
def test_category_order_and_unused_categories_change_nothing(in_trial, in_history):
    fit = procova(TRIAL.astype({"site": in_trial}), HISTORY.astype({"site": in_history}))
    assert_same_fit(fit, procova())


@pytest.mark.parametrize("dtype", [np.int8, float, "Int64", "category"])
def test_numeric_codes_in_c(dtype):
    trial, history = (t.assign(site=t["site"].map(CODES)) for t in (TRIAL, HISTORY))
    fit = procova(trial.astype({"site": dtype}), history, "y ~ age + C(site)")
    assert_same_fit(fit, procova())
    assert "C(site)[T.3]" in fit.first_stage.params


def test_a_column_of_different_kinds_in_the_two_samples():
    coded = [t.assign(site=t["site"].map(CODES)) for t in (TRIAL, HISTORY)]
    for pair in (
        (coded[0], HISTORY),
        (TRIAL, coded[1]),
        (coded[0].astype({"site": "category"}), coded[1]),
    ):
        with pytest.raises(ts.DataError, match=r"in column 'site'.*same type in both"):
            procova(*pair)


@pytest.mark.parametrize(
    "term",
    [
        "center(age) + I(center(age) ** 2)",
        "scale(age) + site",
        "bs(age, df=3)",
        "cr(age, df=4) - 1",
    ],
)
def test_transforms_are_learned_from_history(term):
    trial = TRIAL.assign(age=30 + TRIAL["age"] // 3)
    formula = f"y ~ {term}"
    assert_matches_statsmodels(procova(trial, prognostic=formula), trial, HISTORY, formula)


@pytest.mark.parametrize(
    "term", ["I(age - age.mean())", "I(age / np.std(age))", "I(age > age.median())"]
)
def test_a_transform_that_would_be_relearned_in_the_trial(term):
    with pytest.raises(ts.SpecError, match=r"depends on other rows.*center\(\)"):
        procova(TRIAL.assign(age=TRIAL["age"] + 9), prognostic=f"y ~ {term}")


def test_powers_of_narrow_integers_do_not_overflow():
    formula = "y ~ I(age**2) + I(age**12) + C(age > 50)"
    fit = procova(TRIAL.astype({"age": np.int8}), HISTORY.astype({"age": np.uint8}), formula)
    assert_same_fit(fit, procova(*(t.astype({"age": float}) for t in (TRIAL, HISTORY)), formula))


@pytest.mark.parametrize(
    "formula", ["y ~ center(`âge (y)`) + C(scale)", "y ~ Q('âge (y)') + scale", "y ~ ."]
)
def test_awkward_column_names(formula):
    trial, history = (
        t.rename(columns={"age": "âge (y)", "site": "scale"}) for t in (TRIAL, HISTORY)
    )
    assert_same_fit(procova(trial, history.assign(arm=0), formula), procova())


def test_gaps_are_refused_with_counts():
    history = changed(changed(HISTORY, "site", 3, None), "y", 8, np.nan)
    with pytest.raises(
        ts.DataError, match=r"First stage: .*2 of 90 rows \(1 in 'y', 1 in 'site'\)"
    ):
        procova(history=history)


def test_dropped_rows_stay_aligned_under_a_shuffled_and_duplicated_index():
    trial = changed(changed(changed(TRIAL, "y", 0, np.nan), "arm", 5, None), "age", 11, np.nan)
    history = changed(HISTORY, "site", 3, None)
    formula = "y ~ center(age) + site"
    messy = [t.sample(frac=1, random_state=0).assign(unused=None) for t in (trial, history)]
    messy = [t.set_axis(np.arange(len(t)) % 7) for t in messy]
    before = messy[0].copy()
    fit = procova(*messy, formula, missing="drop")
    assert_same_fit(fit, procova(trial.dropna(), history.dropna(), formula))
    assert_matches_statsmodels(fit, trial.dropna(), history.dropna(), formula)
    assert "dropped: 3 from the second stage, 1 from the first" in str(fit)
    pd.testing.assert_frame_equal(messy[0], before)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"trial": changed(TRIAL, "y", 1, np.inf), "missing": "drop"}, "infinite values .1 in 'y'"),
        ({"trial": TRIAL.iloc[:0]}, "trial table has no rows"),
        ({"history": HISTORY.iloc[:0]}, "historical table has no rows"),
        ({"history": None}, "needs historical="),
        ({"trial": TRIAL.to_numpy()}, "must be a pandas DataFrame"),
        ({"trial": TRIAL.assign(y=np.nan), "missing": "drop"}, "no complete rows"),
        ({"trial": TRIAL.drop(columns="age")}, "trial table has no column 'age'"),
        ({"prognostic": "y ~ center(agee)"}, "Did you mean 'age'"),
        ({"treatment": "Arm"}, "Did you mean 'arm'"),
        ({"trial": pd.concat([TRIAL, TRIAL["age"]], axis=1)}, "more than one column"),
        ({"history": changed(HISTORY, "age", 7, "n/a")}, "row 7 holds 'n/a'"),
        ({"history": HISTORY.assign(age=pd.Timestamp(0))}, "Timestamp values in column 'age'"),
        ({"prognostic": "site ~ age"}, "numbers in the outcome 'site'"),
        ({"prognostic": "y ~ np.log(age - 50.5)", "missing": "drop"}, "gave NaN"),
        ({"prognostic": "y ~ np.log(age - age)"}, "infinite or NaN in 90 rows"),
        ({"trial": changed(TRIAL, "age", 0, 99), "prognostic": "y ~ bs(age, df=3)"}, "extrapolat"),
    ],
)
def test_bad_tables(arguments, message):
    with pytest.raises(ts.DataError, match=message):
        procova(**arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(
            ({"prognostic": f}, "one outcome")
            for f in ("age", "y + age ~ site", "y ~ age | site", None)
        ),
        ({"prognostic": "y ~ (age"}, "cannot be read"),
        ({"prognostic": "y ~ 1"}, "a column on each side"),
        ({"prognostic": "y ~ age + arm"}, "must not use the treatment column"),
        ({"prognostic": "y ~ age + np.exp(y)"}, "on both sides"),
        *(({"prognostic": f}, "Wrap arithmetic") for f in ("y - age ~ site", "y ~ age + age^2")),
        ({"model": "centred"}, "'centered'"),
        ({"correction": "HC9"}, "correction="),
        ({"missing": "skip"}, "missing="),
    ],
)
def test_bad_options(arguments, message):
    with pytest.raises(ts.SpecError, match=message):
        procova(**arguments)


def test_df_takes_effect():
    assert (procova().df, procova(df=12.5).df) == (57, 12.5)


def test_collinear_covariates_are_named():
    with pytest.raises(ts.SolveError, match=r"First stage: .*'age', 'I\(12 \* age\)' are linearly"):
        procova(prognostic="y ~ age + site + I(12 * age)")


@pytest.mark.parametrize("model", ["ancova", "centered", "anhecova"])
@pytest.mark.parametrize("value", [0.1, 3.3, 1e6 / 7])
@pytest.mark.long(keep=1)
def test_a_constant_score(model, value):
    for pair in ((TRIAL, HISTORY.assign(y=value)), (TRIAL.assign(age=value, site="east"), HISTORY)):
        with pytest.raises(ts.SolveError, match=r"Second stage: .*'score'.* linearly dependent"):
            procova(*pair, model=model)


def test_change_from_baseline():
    fit = procova(prognostic="I(y - age) ~ (age + site)**2")
    changes = [t.assign(y=t["y"] - t["age"]) for t in (TRIAL, HISTORY)]
    assert_matches_statsmodels(fit, *changes, "y ~ age * site")


@pytest.mark.parametrize("term", ["old + west", "I(old + west)", "C(old) + west"])
@pytest.mark.parametrize("types", [(bool, int), (int, bool), (bool, bool)])
def test_booleans_are_zero_and_one(term, types):
    tables = [
        t.assign(old=1.0 * (t["age"] > 50), west=1.0 * (t["site"] == "west"))
        for t in (TRIAL, HISTORY)
    ]
    typed = [t.astype({"old": k, "west": k}) for t, k in zip(tables, types, strict=True)]
    assert_matches_statsmodels(procova(*typed, f"y ~ {term}"), *tables, f"y ~ {term}")
