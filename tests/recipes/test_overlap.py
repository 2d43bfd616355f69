"""Patients who are in both tables, though some column was rounded or derived anew."""

import numpy as np
import pandas as pd
import pytest

import twostage_jax as ts


def patients(seed, first=1):
    rng = np.random.default_rng(seed)
    age, base, y = rng.integers(50, 85, 60), *rng.normal(25, 6, (2, 60))
    rows = np.arange(60)
    return pd.DataFrame({"id": first + rows, "AGE": age, "BASE": base, "y": y, "arm": rows % 2})


TRIAL = patients(0)
CONTROLS = TRIAL[TRIAL["arm"] == 0]


def procova(history, name):
    tables = (table.rename(columns={"id": name}) for table in (TRIAL, history.assign(arm=0)))
    return ts.procova(*tables, prognostic="y ~ BASE + AGE", treatment="arm")


@pytest.mark.parametrize("name", ["USUBJID", "id"])
@pytest.mark.parametrize(
    "copy",
    [
        CONTROLS.assign(AGE=CONTROLS["AGE"] + 1),
        CONTROLS.assign(BASE=CONTROLS["BASE"].round()),
        CONTROLS.astype({"BASE": "float32", "y": "float32"}),
    ],
)
def test_shared_patients_with_a_column_that_differs(name, copy):
    with pytest.warns(UserWarning, match="^30 rows of the trial are also in the history"):
        procova(pd.concat([patients(1, first=100), copy], ignore_index=True), name)


@pytest.mark.parametrize("name", ["USUBJID", "id"])
def test_row_numbers_and_one_shared_covariate_are_no_sign(name):
    procova(patients(1).assign(AGE=TRIAL["AGE"]), name)
