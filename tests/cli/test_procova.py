"""`twostage procova`, on files."""

import io
import json

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from _twostage_command import main
from tests.recipes.procova import by_hand

pytestmark = pytest.mark.filterwarnings("default::UserWarning")

ARMS = {0: "Placebo", 1: "Drug"}
TRIAL, HISTORY = (
    t[["y", "x", "site"]].assign(arm=t["arm"].map(ARMS)) for t in (by_hand.TRIAL, by_hand.HISTORY)
)
SCORED = by_hand.TRIAL.assign(score=smf.ols("y ~ x + site", HISTORY).fit().predict(TRIAL))
EXPECTED = smf.ols("y ~ arm + score", SCORED).fit(cov_type="HC0")


@pytest.fixture
def run(tmp_path, capsys):
    def ran(
        *more, trial=TRIAL, history=HISTORY, formula="y ~ x + site", control="Placebo", **style
    ):
        paths = [str(tmp_path / name) for name in ("trial.csv", "history.csv")]
        for table, path in zip((trial, history), paths, strict=True):
            table.to_csv(path, index=False, **style)
        flags = ["--treatment", "arm", *(["--control", control] if control else [])]
        inputs = [*paths, "--prognostic", formula] if formula else paths[:1]
        return main(["procova", *inputs, *flags, *more]), *capsys.readouterr()

    return ran


def assert_expected(result):
    status, out, err = result
    assert status == 0, err
    table = pd.read_csv(io.StringIO(out))
    assert [*table.columns[:4]] == ["term", "estimate", "se_fix", "se_est"]
    assert_allclose(table[["estimate", "se_fix"]].T, (EXPECTED.params, EXPECTED.bse), rtol=1e-9)
    return err


def test_the_three_formats(run):
    assert assert_expected(run("--format", "csv")) == ""
    records = json.loads(run("--format", "json")[1])
    assert_allclose([row["estimate"] for row in records], EXPECTED.params, rtol=1e-12)
    assert f"{EXPECTED.params['arm']:.4f}" in run()[1]


@pytest.mark.parametrize("formula", ["y ~ x + site", "y ~ .", "Y ~ center(x) + C(SITE)"])
def test_case_and_local_habits_change_nothing(run, formula):
    trial = TRIAL.assign(arm=TRIAL["arm"].mask(TRIAL.index < 9, TRIAL["arm"].str.upper()))
    trial = trial.assign(site=TRIAL["site"].str.title(), notes=[1, 2, "see file"] * 60)
    tables = {
        "trial": trial.rename(columns=str.title),
        "history": HISTORY.rename(columns=str.upper),
    }
    style = {"sep": ";", "decimal": ",", "encoding": "utf-16"}
    err = assert_expected(
        run("--format", "csv", formula=formula, control="placebo", **tables, **style)
    )
    assert "differ only in case are taken as one" in err
    assert err.count("\n") == 1


def test_names_in_any_script_and_numbered_arms(run):
    names = {"y": "結果", "x": "возраст (лет)"}
    trial = TRIAL.rename(columns=names).assign(arm=2.0 - by_hand.TRIAL["arm"])
    history, formula = HISTORY.rename(columns=names).assign(arm=2), "結果 ~ `возраст (лет)` + site"
    assert_expected(
        run("--format", "csv", trial=trial, history=history, formula=formula, control="2")
    )


def test_text_is_never_a_formula_in_csv(run):
    trial = TRIAL.assign(**{"=cmd": by_hand.TRIAL["z"]})
    out = run("--format", "csv", "--covariates", "`=cmd`", trial=trial)[1]
    assert pd.read_csv(io.StringIO(out))["term"].tolist()[-1] == "'=cmd"


def test_what_csv_cannot_say_goes_to_standard_error(run):
    trial = TRIAL.assign(y=TRIAL["y"].mask(TRIAL.index < 2))
    flags = "--score", "x", "--outcome", "y", "--missing", "drop", "--format", "json"
    status, out, err = run(*flags, trial=trial, formula=None)
    assert (status, json.loads(out)[0]["se_est"]) == (0, None)
    assert "dropped: 2 from the trial" in err
    assert "no V_est" in err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ x + sight"}, "trial.csv has no column 'sight'. Did you mean 'site'?"),
        ({"control": None}, "Say which is the control arm with --control."),
        ({"control": "Plasebo"}, "--control 'Plasebo' is neither"),
        ({"formula": None}, "HISTORICAL file and --prognostic"),
        ({"formula": "y ~ x + ARM"}, "'arm' and 'ARM' are one column"),
        ({"formula": "y ~ x + Y"}, "'y' and 'Y' are one column"),
        ({"formula": "y ~ age at entry"}, "backticks"),
        ({"formula": "y ~ (x"}, "--prognostic must be a formula"),
        ({"trial": TRIAL.assign(x=[None, 1] * 90)}, "pass --missing drop"),
        ({"trial": TRIAL.assign(x=[*range(179), "?"])}, "row 181 holds '?'"),
    ],
)
def test_bad_input_gets_one_message(run, options, message):
    status, out, err = run(**options)
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err
