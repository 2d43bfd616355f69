"""`twostage reproduce`."""

import io
import re
import sys

import pandas as pd
import pytest

import twostage_jax as ts
from _twostage_command import main
from twostage_jax._simulation import tasks
from twostage_jax.studies import _procova_simulation

pytestmark = pytest.mark.filterwarnings("default::UserWarning")


def test_the_command_reproduces_a_scenario_and_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_procova_simulation, "TRIAL_SIZES", (100, 1000))
    monkeypatch.setattr(_procova_simulation, "HISTORICAL_RATIOS", (10,))
    command = ["reproduce", "simulation", "--scenario", "D-5", "--out", str(tmp_path)]
    assert main(command) == 0
    first = capsys.readouterr()
    assert "2000/2000" in first.err
    summary = pd.read_csv(tmp_path / "summary.csv")
    pd.testing.assert_frame_equal(summary, ts.Study.load(tmp_path).summary())
    names = ["1_coverage", "2_variance_ratio", "3_coverage_n100", "4_coverage_n1000"]
    assert sorted(p.name for p in (tmp_path / "figures").iterdir()) == [
        f"D-5_{n}.png" for n in names
    ]
    worst = summary.query("term == 'treatment' and variance == 'fix'")["coverage"].min()
    assert re.search(rf"fix +D-5 +\d+ +\d+ +{worst:.3f}", first.out)
    # The paper's main finding: with ñ = 10n, only V_est covers the score's coefficient.
    row = summary.query("n == 1000 and term == 'score'").set_index("variance")
    z = (row["coverage"] - 0.95) / row["coverage_mcse"]
    assert z["fix"] < -3 < z["est"] < 3

    monkeypatch.setattr(tasks, "fit_replicates", None)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    assert main(command) == 0
    again = capsys.readouterr()
    assert again.out == first.out
    assert "No figure was drawn" in again.err
    assert main([*command, "--seed", "1"]) == 1
    assert capsys.readouterr().err.count("\n") == 1


def test_actg175(actg, data_folder, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command = ["reproduce", "actg175", str(data_folder / "actg175.csv"), "--seed", "4"]
    assert main([*command, "--format", "csv"]) == 0
    expected = ts.studies.actg175(actg, seed=4)
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(capsys.readouterr().out)), expected)
    assert (tmp_path / "actg175_variance_ratio.png").read_bytes().startswith(b"\x89PNG")
    assert main([*command, "--out", "paper", "--figures", "pdf"]) == 0
    assert f"{expected['estimate'][3]:.2f}" in capsys.readouterr().out
    assert (tmp_path / "paper" / "actg175_variance_ratio.pdf").read_bytes().startswith(b"%PDF")
