"""Long tables as a row for each group."""

import datetime
import pickle

import jax
import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest

import twostage_jax as ts
from tests.data.test_chosen import given
from twostage_jax._data.missing import rows_to_drop
from twostage_jax._data.table import as_table

SMALL = pd.DataFrame({"id": [*"babac"], "t": [2, 1, 1, 0, 0], "y": [1.0, 2, 3, 4, 5]})


def visits(seed, groups=12):
    """Shuffled rows under a duplicated index. `site`, `w` and `use` are constant within `id`."""
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(groups), rng.integers(1, 6, groups))
    n = len(unit)
    data = {"id": 7 * unit + 3, "t": rng.permutation(n), "y": rng.normal(size=n)}
    data |= {"site": np.array([*"uvwx"])[unit % 4], "w": 1 + unit % 3, "use": unit % 5 > 0}
    return pd.DataFrame(data, rng.integers(0, 5, n)).iloc[rng.permutation(n)]


def mean(obs, beta):
    return obs["present"] @ (obs["y"] - beta)


@pytest.mark.parametrize("seed", range(8))
def test_groups_are_those_of_pandas(seed):
    data = visits(seed)
    by, order = ["id", ["site", "w"]][seed % 2], [None, "t", ["use", "t"]][seed % 3]
    found = ts.grouped(data, by, order)
    expected = list((data if order is None else data.sort_values(order)).groupby(by))
    length = max(len(rows) for _, rows in expected)
    assert found["y"].shape == (len(expected), length)
    assert as_table(found, "data").units.tolist() == [label for label, _ in expected]
    for index, (_, rows) in enumerate(expected):
        padding = (0, length - len(rows))
        assert found["y"][index].tolist() == np.pad(rows["y"], padding, "edge").tolist()
        assert found["present"][index].tolist() == np.pad([1] * len(rows), padding).tolist()


@pytest.mark.parametrize("form", [dict, pl.DataFrame, pa.table])
def test_forms_of_one_table(form):
    found = ts.grouped(form(SMALL.to_dict("list")), "id", "t")
    found = pickle.loads(pickle.dumps(found))
    assert found["y"].tolist() == [[4, 2], [3, 1], [5, 5]]
    assert (list(found), repr(found)) == (["t", "y", "present"], "Grouped(shape=(3, 2), 4 columns)")
    assert given({"w": "~ 0 + id"}, found).entries()["w"][:, 0].tolist() == np.eye(3).tolist()


def test_only_padded_data_is_ragged():
    forms = ts.grouped(SMALL, "id"), ts.grouped(SMALL[:4], "id"), SMALL
    assert [as_table(data, "data").ragged for data in forms] == [True, False, False]


def test_labels_are_kept_exactly():
    data = {"a": ["x y", "x"], "b": ["z", "y z"], "id": [2**60, 2**60 + 1], "m": np.eye(2)}
    assert ts.grouped(data, ["a", "b"])["m"].shape == ts.grouped(data, "id")["m"].shape == (2, 1, 2)
    sample = ts.Sample(ts.grouped(data, "a"), cluster="id")
    assert as_table(sample, "data").units.tolist() == [2**60 + 1, 2**60]
    assert len(as_table(jax.tree.map(np.copy, sample), "data").units) == 2


@pytest.mark.parametrize(
    "times",
    [
        pd.Categorical(["post", "pre", "mid"], ["pre", "mid", "post"], ordered=True),
        pd.Categorical([10, -1, 2], [2, 10, -1]),
        pd.to_datetime(["2021-01-01", "2020-02-01", "2020-11-01"]),
        [datetime.date(2021, 1, 1), datetime.date(2020, 2, 1), datetime.date(2020, 11, 1)],
        ["2021-01-01", "2020-02-01", "2020-11-01"],
        ["visit10", "visit01", "visit02"],
        [2**60 + 2, 2**60, 2**60 + 1],
        pl.Series(["post", "pre", "mid"], dtype=pl.Enum(["pre", "mid", "post"])),
    ],
)
def test_orders(times):
    form = pl.DataFrame if isinstance(times, pl.Series) else pd.DataFrame
    data = form({"id": [0, 0, 0], "t": times, "y": [3, 1, 2]})
    assert ts.grouped(data, "id", "t")["y"].tolist() == [[1, 2, 3]]


@pytest.mark.parametrize("times", [["pre", "post"], ["02/01/2020", "01/02/2021"], ["-2", "-1"]])
def test_text_that_may_sort_wrongly_warns(times):
    with pytest.warns(UserWarning, match=f"sorted as {times[1]!r}, {times[0]!r}"):
        ts.grouped({"id": [0, 0], "t": times}, "id", "t")


@pytest.mark.parametrize(
    ("data", "by", "message"),
    [
        (SMALL.assign(id=["a", None, " ", "b", "b"]), "id", "by='id' in 2 of 5 rows"),
        (SMALL.assign(t=[1, 2, np.nan, 4, 5]), "id", "order='t' in 1 of 5 rows"),
        (SMALL.assign(t=[2, 1, 2, 0, 0]), "id", "in 1 rows, such as 2 in group 'b'"),
        (SMALL.assign(t=["v2", "v1", "v10", "v2", "v1"]), "id", "sort as 'v1', 'v10', 'v2'"),
        (SMALL.assign(t=pd.Categorical([*"xxyyx"], [*"yx"])), "id", "ordered categorical"),
        (SMALL.assign(t=[1, "2", 3, 4, 5]), "id", "mixes values"),
        (SMALL.assign(present="yes"), "id", "Rename the column"),
        (SMALL[:0], "id", "no rows"),
        (SMALL, "ID", "Did you mean 'id'"),
        (SMALL, [], "name of a column"),
        (SMALL, SMALL["id"], "name of a column"),
        (SMALL[["id", "id", "t"]], "id", "more than one column"),
        (ts.Sample(SMALL), "id", "Group first"),
        (ts.grouped(SMALL, "id"), "t", "already grouped"),
        (np.ones((3, 2)), 0, "not ndarray"),
    ],
)
def test_bad_tables(data, by, message):
    with pytest.raises(ts.TwoStageError, match=message):
        ts.grouped(data, by, "t")


def test_one_giant_group_is_refused_before_it_is_padded(monkeypatch):
    monkeypatch.setattr("twostage_jax._memory.total_memory", lambda: 10**7)
    with pytest.raises(ts.SpecError, match="1,001 groups to the 2,000 rows of group 0"):
        ts.grouped({"id": np.maximum(np.arange(3000) - 1999, 0)}, "id")


def test_a_missing_value_stays_in_its_row_and_drops_its_group():
    found = ts.grouped(SMALL.assign(y=[1, 2, 3, 4, np.nan]), "id")
    assert np.argwhere(~np.isfinite(found["y"])).tolist() == [[2, 0]]
    table = given({"w": "~ y"}, found)
    used = [table.labels.index("w")]
    with pytest.raises(ts.DataError, match=r"1 of 3 groups \(1 in 'y'\)"):
        rows_to_drop(table, used, "Stage", "raise")
    assert rows_to_drop(table, used, "Stage", "drop").tolist() == [False, False, True]


def test_a_formula_is_learned_on_the_real_rows_of_the_groups_in_use():
    data, formula = visits(0), "~ site + center(y)"
    groups = ts.grouped(data, "id", "t")
    kept = data[data["use"]].sort_values(["id", "t"]).reset_index(drop=True)
    data["y"] = 0.0  # A later change to the table must not reach the groups.
    table = given({"x": formula, "v": ["y", "t"]}, ts.Sample(groups, frequencies="w"), "use")
    design = patsy.dmatrix(formula, kept.loc[kept.index.repeat(kept["w"])]).design_info
    found = table.selected()
    assert table.terms["x"] == tuple(design.column_names)
    np.testing.assert_allclose(found["x"][found["present"] == 1], patsy.dmatrix(design, kept))
    np.testing.assert_array_equal(found["v"][found["present"] == 1], kept[["y", "t"]])
    assert np.isfinite(found["x"]).all()
    with pytest.raises(ts.SpecError, match="JAX transformation"):
        given({"x": formula}, jax.tree.map(np.negative, groups))
    with pytest.raises(ts.SpecError, match="cannot replace 'present'"):
        given({"present": "use"}, groups)


@pytest.mark.parametrize(
    ("design", "rows", "message"),
    [
        ({"cluster": "t"}, None, "cluster='t' of data varies within 2 of 3 groups.*group 'a'"),
        ({"cluster": "note"}, None, "varies within 1 of 3 groups, such as group 'b'"),
        ({"weights": "y"}, None, "weights='y' of data varies"),
        ({"weights": "id"}, None, "holds text"),
        ({"weights": "w"}, None, "no column 'w' for weights="),
        ({"weights": np.ones(5)}, None, "an entry for each group"),
        ({"weights": pd.Series([1, 2, 3], [*"abz"])}, None, "without the groups' labels"),
        ({}, "t", "rows='t' of data varies"),
        ({}, "note", "holds text"),
        ({}, [True] * 5, "each of the 3 groups"),
    ],
)
def test_designs_and_rows_apply_to_whole_groups(design, rows, message):
    groups = ts.grouped(SMALL.assign(note=[*"xyzyx"]), "id")
    with pytest.raises(ts.DataError, match=message):
        as_table(ts.Sample(groups, **design), "data").where(rows, "rows")


def test_a_cluster_label_missing_in_part_of_a_group_is_missing():
    groups = ts.grouped(SMALL.assign(site=["x", "y", None, "y", "z"]), "id")
    design = as_table(ts.Sample(groups, cluster="site"), "data").design
    assert design.sampling.cluster.tolist() == [0, -1, 1]


def test_fit_and_jitted_solve_give_the_clustered_mean():
    data = visits(1)
    kept = data[data["use"]]
    expected = np.average(kept["y"], weights=kept["w"])
    sums = (kept["w"] * (kept["y"] - expected)).groupby(kept["site"]).sum()
    variance = np.sum(sums**2) / kept["w"].sum() ** 2
    spec = ts.TwoStage(mean, lambda obs, beta, theta: mean(obs, beta), 0.0, 0.0)
    sample = ts.Sample(ts.grouped(data, "id"), cluster="site", weights="w")
    fit = spec.fit(sample, second_rows="use")
    assert (fit.beta, fit.se().item() ** 2) == pytest.approx((expected, variance))
    assert (fit.n, fit.n_clusters) == (kept["id"].nunique(), 4)
    solve = jax.jit(lambda sample: spec.solve(sample, second_rows="use"))
    solution = solve(sample)
    assert (solution.beta, solution.cov_est.item()) == pytest.approx((expected, variance))
    for name, values in {
        "w": data["t"] + 1,
        "use": data["t"] % 2,
        "site": data["t"].map(str),
    }.items():
        varying = ts.grouped(data.assign(**{name: values.to_numpy()}), "id")
        assert solve(ts.Sample(varying, cluster="site", weights="w")).status != 0
