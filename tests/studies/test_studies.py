import numpy as np
import pandas as pd
import pytest

import twostage_jax as ts
from benchmarks.coverage import LIMIT, compare, read_cells


@pytest.mark.parametrize("wanted", [("D-5", 100, 100), ("A-1", 40, 10), ("B-1", 40, 400)])
@pytest.mark.long(keep=1)
def test_coverage_matches_a_separate_program(data_folder, wanted):
    (cell,) = (
        c for c in read_cells(data_folder) if (c["scenario"], c["n"], c["n_first"]) == wanted
    )
    # In B-1, ANHECOVA would cover 65% if the mean score were taken as known.
    table = compare(cell, replicates=10_000, anhecova=wanted[0] == "B-1", hc3=wanted[0] == "A-1")
    assert (table["z"].abs() < LIMIT).all(), table


def test_the_default_grid_is_the_papers(monkeypatch):
    monkeypatch.setattr(ts, "simulate", lambda *functions, grid, **options: grid)
    grid = ts.studies.procova_simulation()
    assert len(grid.drop_duplicates(["scenario", "n", "n_first"])) == len(grid) == 1944
    assert grid[["scenario", "n", "n_first"]].nunique().tolist() == [36, 9, 32]
    assert ts.studies.procova_simulation("C-9", 60)["n_first"].tolist() == [
        15,
        30,
        60,
        120,
        240,
        600,
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((["E-1"],), "no scenario 'E-1'"), (([],), "no cells"), (("A-1", ["9"]), "whole numbers")],
)
def test_bad_scenarios_and_sizes(arguments, message):
    with pytest.raises(ts.SpecError, match=message):
        ts.studies.procova_simulation(*arguments)


def test_actg175_matches_the_papers_table_in_distribution(actg):
    paper = pd.DataFrame(
        {
            "estimate": [60.05, 58.73, 47.52, 71.92, 70.87, 71.11, 0.79, 0.81, 0.83],
            "se_fix": [35.68, 36.02, 36.76, 17.34, 17.21, 17.17, 0.11, 0.11, 0.11],
            "se_est": [39.88, 42.38, 46.00, 17.35, 17.23, 17.21, 0.12, 0.13, 0.13],
        }
    )
    tables = [ts.studies.actg175(actg, seed=seed) for seed in range(30)]
    assert tables[0]["term"].tolist() == ["Intercept"] * 3 + ["treatment"] * 3 + ["score"] * 3
    assert tables[0]["n_first"].tolist() == [400, 200, 100] * 3
    values = np.array([table[list(paper)] for table in tables])
    assert (abs(paper - values.mean(axis=0)) < 3 * values.std(axis=0)).all(axis=None)
    pd.testing.assert_frame_equal(ts.studies.actg175(actg), tables[0])


@pytest.mark.parametrize(
    ("table", "message"),
    [(pd.DataFrame({"arm": [0]}), "column 'arms'"), (pd.DataFrame({"arms": [0, 1]}), "needs 500")],
)
def test_actg175_refuses_other_tables(table, message):
    with pytest.raises(ts.DataError, match=message):
        ts.studies.actg175(table)
