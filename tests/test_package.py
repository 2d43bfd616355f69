"""The installed command, and the public names."""

import inspect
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


@pytest.mark.parametrize("arguments", [["--version"], ["--help"], ["procova", "--help"]])
def test_help_does_not_import_jax(arguments):
    command = [sys.executable, "-X", "importtime", COMMAND, *arguments]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "argparse" in imported
    assert imported.isdisjoint({"jax", "numpy", "pandas"})


def test_importing_the_package_loads_no_extra():
    code = "import sys, twostage_jax; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    extras = {"matplotlib", "sklearn", "openpyxl", "pyreadstat", "polars", "distributed", "optax"}
    assert extras.isdisjoint(loaded)


def test_imports_point_one_way():
    """Down the table in docs/contributing.md. Specs may use the public names defined below them."""
    layout = (Path(__file__).parents[1] / "docs" / "contributing.md").read_text(encoding="utf-8")
    rows = re.findall(
        r"^\| (`.*?) \|", layout.partition("## Layout")[2].partition("## Adding")[0], re.MULTILINE
    )
    depth = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    root = Path(ts.__file__).parent
    for path in set(root.rglob("*.py")) - {root / "__init__.py"}:
        own = path.relative_to(root).parts[0].removesuffix(".py")
        for other in re.findall(r"(?:from|import) twostage_jax\.(\w+)", path.read_text("utf-8")):
            assert depth[other] >= depth[own], (path, other)


@pytest.mark.parametrize("module", [ts, ts.random, ts.specs, ts.studies])
def test_every_function_has_an_example(module):
    functions = [f for name in module.__all__ if inspect.isfunction(f := getattr(module, name))]
    assert [f.__name__ for f in functions if ">>>" not in f.__doc__] == []


@pytest.mark.parametrize("module", [ts, ts.random, ts.specs, ts.studies])
def test_nothing_is_public_by_accident(module):
    assert {name for name in vars(module) if not name.startswith("_")} == set(module.__all__)
