"""The installed command, and the public names."""

import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

import twostage_jax as ts

COMMAND = Path(sys.executable).with_name("twostage")


def run(*arguments, cwd):
    return subprocess.run([COMMAND, *arguments], cwd=cwd, capture_output=True, text=True)


def test_demo(tmp_path):
    result = run("demo", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    fit, coverage = result.stdout.split("scenario D-5")
    effect, se_fix, se_est = map(float, re.search(r"treatment +(\S+) +(\S+) +(\S+)", fit).groups())
    assert abs(effect - 2) < 3 * se_fix <= 3 * se_est
    truth, *_, covered, error, failed = map(
        float, re.search("treatment fix(.*)", coverage)[1].split()
    )
    assert (truth, failed) == (0.836, 0)
    assert abs(covered - 0.9442) < 3 * error  # from 20,000 replicates of a closed-form program


def test_version_and_usage(tmp_path):
    assert run("--version", cwd=tmp_path).stdout == f"twostage {version('twostage-jax')}\n"
    result = run("dmeo", cwd=tmp_path)
    assert (result.returncode, result.stdout) == (2, "")
    assert "demo" in result.stderr
    assert "Traceback" not in result.stderr


@pytest.mark.parametrize("module", [ts, ts.random, ts.specs, ts.studies])
def test_nothing_is_public_by_accident(module):
    assert {name for name in vars(module) if not name.startswith("_")} == set(module.__all__)
