"""Polars and Arrow tables, wherever a DataFrame goes."""

import numpy as np
import polars as pl
import pyarrow as pa
import pytest

import twostage_jax as ts
from tests.models import assert_same_fit
from tests.recipes.cases import OTHER, TABLE, changed
from tests.simulation.means import GRID, simulate

KINDS = {"polars": pl.from_pandas, "lazy": lambda t: pl.from_pandas(t).lazy(), "arrow": pa.table}
TRIAL = changed(changed(TABLE, "site", 3, None), "age", 5, None).astype({"age": "Int16"})
HISTORY = OTHER.astype({"site": "category"})


@pytest.mark.parametrize("kind", KINDS)
def test_recipes_and_specs(kind):
    convert = KINDS[kind]
    options = {"prognostic": "y ~ age + site + seen", "treatment": "arm", "missing": "drop"}
    fit = ts.procova(convert(TRIAL), convert(HISTORY), cluster="clinic", **options)
    assert_same_fit(fit, ts.procova(TRIAL, HISTORY, cluster="clinic", **options))
    assert fit.n_dropped == 2
    with pytest.warns(UserWarning, match="same data|treated patients") as caught:
        ts.procova(same := convert(TRIAL), same, **options)
    assert "same data" in str(caught[0].message)

    sample = ts.Sample(convert(TRIAL), weights="weight")
    mean = ts.m_estimate(lambda obs, m: obs["y"] - m, 0.0, sample).beta
    assert mean == pytest.approx(np.average(TRIAL["y"], weights=TRIAL["weight"]))


@pytest.mark.parametrize(("table", "column"), [(pl.DataFrame, pl.Series), (pa.table, pa.array)])
def test_columns_and_grids(table, column):
    data = ts.Sample({"y": column([1, None, 3, 8])}, cluster=column([*"aabc"]))
    fit = ts.m_estimate(lambda obs, m: obs["y"] - m, 0.0, data, missing="drop")
    assert (fit.beta, fit.n_clusters) == (pytest.approx(4), 3)
    assert simulate(grid=table(GRID)).summary().equals(simulate().summary())


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table])
def test_long_cluster_labels_beside_a_null_stay_distinct(table):
    data = table({"y": [1, None, 3, 8], "id": [10**17, None, 10**17 + 1, 10**17 + 2]})
    fit = ts.m_estimate(lambda obs, m: obs["y"] - m, 0.0, ts.Sample(data, "id"), missing="drop")
    assert fit.influence().index.tolist() == [10**17, 10**17 + 1, 10**17 + 2]


def test_a_stray_cell_that_pandas_read_as_text_is_reported():
    trial = TABLE.assign(age=changed(TABLE.astype({"age": str}), "age", 7, "4O")["age"])
    with pytest.warns(UserWarning, match="'4O' in row 7"), pytest.raises(ts.DataError):
        ts.procova(trial, HISTORY, prognostic="y ~ age", treatment="arm")
