"""`twostage procova` on files as trials produce them: long tables, flags and coded labels."""

import csv
import io
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from twostage_jax._cli.output import as_csv
from twostage_jax._cli.wording import as_flags

pytestmark = pytest.mark.filterwarnings("default::UserWarning")

RNG = np.random.default_rng(3)
SUBJECTS = pd.DataFrame(
    {
        "USUBJID": [f"A-{i:03}" for i in range(24)],
        "ARM": ["Sham", "Drug"] * 12,
        "BASE": RNG.normal(size=24).round(4),
        "EVENT": [1, 0, 0, 0, 1, 1] * 4,
    }
)
VISITS = pd.concat(
    [
        SUBJECTS.assign(AVISIT=f"Week {n}", AVISITN=float(n), AVAL=RNG.normal(n, size=24).round(4))
        for n in (4, 8, 12)
    ],
    ignore_index=True,
)
WEEK_8 = VISITS[VISITS["AVISITN"] == 8]
ARMS = "--treatment", "ARM", "--control", "Sham"
SCORE = "--score", "BASE", "--outcome", "AVAL", *ARMS


def where(*conditions):
    return [part for condition in conditions for part in ("--where", condition)]


def assert_effect(out, outcome, table):
    expected = smf.ols(f"{outcome} ~ I(1 * (ARM == 'Drug')) + BASE", table).fit(cov_type="HC0")
    found = json.loads(out)[1]
    assert_allclose(
        [found["estimate"], found["se_fix"]], [expected.params.iloc[1], expected.bse.iloc[1]]
    )


def test_one_visit_of_a_long_table(run):
    flags = *SCORE, *where("AVISIT=Week 8")
    status, out, err = run([VISITS], *flags, "--format", "json", suffix="xpt")
    assert status == 0, err
    assert_effect(out, "AVAL", WEEK_8)
    assert "--where kept 24 of 72 rows of the trial." in err
    assert "--where kept 24 of 72 rows of the trial." in run([VISITS], *flags)[1]


@pytest.mark.parametrize("suffix", ["csv", "xpt"])
@pytest.mark.parametrize(
    ("conditions", "rows"),
    [
        (["avisit = WEEK 8"], range(24, 48)),
        (["AVISITN=8"], range(24, 48)),
        (["AVISITN=08.00"], range(24, 48)),
        (["AVISITN=4", "AVISITN=8", "USUBJID=A-002"], [2, 26]),
        (["DTYPE="], range(2, 72)),
        (["trial:DTYPE=a=b"], [0, 1]),
    ],
)
def test_which_rows_match(passed, suffix, conditions, rows):
    table = VISITS.assign(DTYPE=["a=b"] * 2 + [""] * 70)
    (trial,), _, _ = passed([table], *SCORE, *where(*conditions), suffix=suffix)
    assert_allclose(trial["AVAL"], VISITS["AVAL"][rows])
    assert trial["USUBJID"].tolist() == VISITS["USUBJID"][rows].tolist()
    assert set(trial) == set(table)


def test_a_value_label_or_its_code_matches(passed):
    labels = {"AVISITN": {4: "Early", 8: "Middle", 12: "Late"}}
    for value in ("Middle", "8"):
        flags = *SCORE, *where(f"AVISITN={value}")
        (trial,), _, _ = passed([VISITS], *flags, suffix="sav", variable_value_labels=labels)
        assert_allclose(trial["AVAL"], WEEK_8["AVAL"])


def test_rows_that_nearly_match_are_told(passed):
    table = WEEK_8.assign(SITE=["1.1"] * 20 + ["1.10"] * 4, ITTFL=["y"] + ["Y"] * 23)
    (trial,), _, err = passed([table], *SCORE, *where("SITE=1.1", "ITTFL=Y"))
    assert len(trial) == 19
    assert "'SITE' is '1.10'" in err
    assert "'ITTFL' is 'y'" in err


def test_text_in_the_rows_left_out_is_no_obstacle(passed):
    table = VISITS.assign(AVAL=VISITS["AVAL"].astype(object).where(VISITS["AVISITN"] > 4, "<0.1"))
    (trial,), _, _ = passed([table], *SCORE, *where("AVISITN=8"))
    assert_allclose(trial["AVAL"], WEEK_8["AVAL"])


def test_where_in_two_files(passed):
    table = VISITS.drop(columns=["USUBJID", "AVISITN", "EVENT"])
    flags = "--prognostic", "AVAL ~ .", *ARMS
    tables, _, _ = passed([table, table], *flags, *where("AVISIT=Week 8", "historical:ARM=Sham"))
    assert [len(each) for each in tables] == [24, 12]
    assert [set(each) for each in tables] == [{"ARM", "BASE", "AVAL"}] * 2
    tables, _, _ = passed([table, table[["AVAL", "BASE"]]], *flags, *where("AVISIT=Week 8"))
    assert [len(each) for each in tables] == [24, 72]


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        (["AVISIT=Week 9"], "holds 'Week 12', 'Week 4', 'Week 8'."),
        (["AVISITN=8", "AVISITN=9"], "'AVISITN=9' matches no row"),
        (["AVISITN=4", "AVISIT=Week 8"], "other conditions keep. There the column holds 'Week 4'."),
        (["VISIT=8"], "Did you mean 'AVISIT'? The columns are 'USUBJID', 'ARM',"),
        (["AVISITN"], "one equals sign"),
        (["AVISITN!=8"], "one equals sign"),
        (["AVISITN >= 8"], "one equals sign"),
        (["AVISITN==8"], "one equals sign"),
        (["historical:AVISITN=8"], "there is none"),
    ],
)
def test_a_bad_condition_gets_one_message(run, conditions, message):
    status, out, err = run([VISITS], *SCORE, *where(*conditions))
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err


def flagged(yes, no):
    return SUBJECTS.assign(AVAL=np.where(SUBJECTS["EVENT"], yes, no))


@pytest.mark.parametrize(("yes", "no"), [("Y", "N"), ("Y", ""), ("yes", "no")])
def test_a_flag_as_the_outcome(run, yes, no):
    status, out, err = run([flagged(yes, no)], *SCORE, "--format", "json", suffix="xpt")
    assert status == 0, err
    assert_effect(out, "EVENT", SUBJECTS)
    assert f"'AVAL' is 1 for {yes} and 0 for {no or 'N'}" in err
    assert ("12 blanks are taken as N" in err) == (no == "")


@pytest.mark.parametrize("more", [[], ["--text", "AVAL"]])
def test_a_flag_in_a_formula(passed, more):
    flags = "--prognostic", "I(AVAL == 'Y') ~ BASE", *ARMS, *more
    tables, _, _ = passed([flagged("Y", ""), flagged("Y", "N")], *flags)
    for table in tables:
        assert table["AVAL"].tolist() == flagged("Y", "N")["AVAL"].tolist()


def test_a_blank_beside_n_is_missing(run, passed):
    table = flagged("Y", "").assign(PART=[1] * 23 + [2])
    table.loc[23, "AVAL"] = "N"
    assert "--missing drop" in run([table], *SCORE)[2]
    assert "holds 'U' beside yes or no" in run([flagged("Y", "U")], *SCORE)[2]
    (trial,), _, _ = passed([table], *SCORE, *where("PART=1"))
    assert trial["AVAL"].isna().sum() == 12


@pytest.mark.parametrize("option", ["--cluster", "--strata"])
@pytest.mark.parametrize(
    "labels",
    [
        ["3.1", "3.2", "3.10"],
        ["7", "07", "8"],
        ["007", "008", "012"],
        ["1E2", "100", "5"],
        ["1", "2", "1,2"],
        [str(2**53), str(2**53 + 1), "5"],
    ],
)
def test_labels_stay_as_written(passed, option, labels):
    (trial,), _, _ = passed([WEEK_8.assign(SITE=labels * 8)], *SCORE, option, "SITE")
    assert trial["SITE"].tolist() == labels * 8


def test_labels_in_a_formula_agree_between_files(passed):
    tables = [WEEK_8.assign(SITE=labels * 12) for labels in (["3.10", "3.2"], ["3.1", "3.10"])]
    (trial, _), _, _ = passed(tables, "--prognostic", "AVAL ~ C(SITE)", *ARMS)
    assert trial["SITE"].tolist() == ["3.10", "3.2"] * 12


@pytest.mark.parametrize(
    ("arms", "given", "label"),
    [(["1.1", "1.10"], "1.10", "1.10"), (["01", "02"], "2", "02"), (["1", "2.0"], "2", 2)],
)
def test_the_control_is_found_among_coded_arms(passed, arms, given, label):
    _, options, _ = passed([WEEK_8.assign(ARM=arms * 12)], *SCORE[:-1], given)
    assert options["control"] == label


def test_declared_text_is_not_taken_for_a_measure(run):
    table = WEEK_8.assign(AGE=[*map(str, range(40, 63)), "lost"])
    assert "row 24 holds 'lost'" in run([table], *SCORE, "--covariates", "AGE", suffix="xpt")[2]


@pytest.mark.parametrize("end", ["\r", "\n", "\r\n"])
def test_a_line_break_in_a_label_starts_no_row(end):
    terms = [f'site["a{end}=1+1]', "b"]
    text = as_csv(pd.DataFrame({"term": terms, "x": [1, 2]}))
    assert [row[0] for row in csv.reader(io.StringIO(text, newline=""))] == ["term", *terms]
    assert text.endswith(",1\nb,2\n")


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ('Pass cluster="USUBJID", or not.', "Pass --cluster USUBJID, or not."),
        ('Pass cluster="Patient no".', "Pass --cluster 'Patient no'."),
        ("The arms' 'a (cluster=b)' need control=.", "The arms' 'a (cluster=b)' need --control."),
        (
            """Arm "it's labels=False" needs labels=False""",
            """Arm "it's labels=False" needs --codes""",
        ),
        ("control='x control=y' is neither", "--control 'x control=y' is neither"),
        ("Cannot read in/cluster=1/t.csv.", "Cannot read in/cluster=1/t.csv."),
    ],
)
def test_messages_name_flags_and_leave_labels_alone(message, expected):
    options = {"cluster": None, "control": None, "trial": "in/cluster=1/t.csv"}
    assert as_flags(message, options) == expected


@pytest.mark.parametrize("suffix", ["csv", "xpt"])
def test_na_in_a_flag_leaves_its_blanks_alone(passed, suffix):
    table = WEEK_8.assign(FL=["NA", "Y", ""] + ["Y"] * 21)
    (trial,), _, _ = passed([table], *SCORE, "--covariates", "FL", suffix=suffix)
    assert trial["FL"][:3].fillna("missing").tolist() == ["missing", "Y", "N"]


@pytest.mark.parametrize(
    ("suffix", "told", "gaps"),
    [("csv", "NA is read as missing", 12), ("xpt", "kept as a label", 0)],
)
def test_na_among_the_labels_of_a_used_column(passed, suffix, told, gaps):
    table = WEEK_8.assign(SALT=["NA", "Potassium"] * 12, DOSE=["NA"] + ["1"] * 23)
    (trial,), _, err = passed([table], *SCORE, "--strata", "SALT", suffix=suffix)
    assert trial["SALT"].isna().sum() == gaps
    assert told in err


def test_repeated_options(passed):
    flags = "--covariates", "EVENT", "--covariates", "AVISITN", "--control", "Drug", *ARMS[:2]
    _, options, err = passed([VISITS], *SCORE, *flags)
    assert (options["covariates"], options["control"]) == ("EVENT + AVISITN", "Drug")
    assert err == "twostage: warning: --control takes one value, so 'Drug' replaces 'Sham'.\n"


PADDED = WEEK_8.assign(SITE=["001", "002", "010"] * 8)


@pytest.mark.parametrize("sites", [["001", "002", "010"], [1, 2, 10]])
def test_padded_codes_match_declared_text(passed, tmp_path, sites):
    PADDED.assign(SITE=sites * 8).to_csv(past := tmp_path / "past.csv", index=False)
    tables, _, err = passed(
        [PADDED], str(past), "--prognostic", "AVAL ~ C(SITE)", *ARMS, suffix="xpt"
    )
    assert [table["SITE"].tolist() for table in tables] == [PADDED["SITE"].tolist()] * 2
    assert not err


@pytest.mark.parametrize(
    ("term", "label"),
    [("C(SITE, Treatment('002'))", "002"), ("C(SITE, Treatment(2))", 2), ("SITE", 2)],
)
def test_padded_codes_in_a_formula(passed, term, label):
    tables, _, err = passed([PADDED, PADDED], "--prognostic", f"AVAL ~ {term}", *ARMS)
    assert [table["SITE"][1] for table in tables] == [label] * 2
    assert ("zeros in front" in err and "--text" in err) == (term == "SITE")
