import gc
import json
import os
from collections import Counter
from pathlib import Path

import jax
import pandas as pd
import pytest


def pytest_addoption(parser):
    parser.addoption(
        "--quick-compiler", action="store_true", help="skip XLA's optimisation, to compile faster"
    )
    parser.addoption("--short", action="store_true", help="leave out the tests marked long")


def pytest_collection_modifyitems(config, items):
    """The slowest file starts first, so that the workers finish together."""
    if config.getoption("--short"):
        kept, left_out, cases = [], [], Counter()
        for item in items:
            mark = item.get_closest_marker("long")
            cases[test := item.nodeid.partition("[")[0]] += 1
            (left_out if mark and cases[test] > mark.kwargs.get("keep", 0) else kept).append(item)
        config.hook.pytest_deselected(items=left_out)
        items[:] = kept
    items.sort(key=lambda item: item.path.name != "test_notebooks.py")


def pytest_configure(config):
    gc.set_threshold(100_000, 50, 100)  # tracing makes many objects, and few cycles
    if config.getoption("--quick-compiler"):
        flags = [os.environ.get("XLA_FLAGS", ""), "--xla_backend_optimization_level=0"]
        flags.append("--xla_cpu_parallel_codegen_split_count=1")  # the tests fill the cores
        if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it does not know
            flags.append("--xla_cpu_use_fusion_emitters=false")
        os.environ["XLA_FLAGS"] = " ".join(flags).strip()


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("TWOSTAGE_DATA")
    if not folder:
        pytest.skip("TWOSTAGE_DATA does not name a folder of reference data sets")
    return Path(folder)


@pytest.fixture(scope="session")
def actg(data_folder):
    return pd.read_csv(data_folder / "actg175.csv")


@pytest.fixture
def split(actg, data_folder):
    rows = actg.merge(pd.read_csv(data_folder / "actg175_split.csv"), on="pidnum")
    past = rows["role"] == "historical"
    return lambda size: (rows[~past], rows[past & (rows["order"] <= size)])


@pytest.fixture(scope="session")
def references(data_folder):
    """Answers from R and delicatessen on the data sets of that folder; each names its tool."""
    return json.loads((data_folder / "references.json").read_text())


@pytest.fixture
def compiles():
    """A list that grows by one name for each program that XLA compiles."""
    names = []

    def listener(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield names
    jax.monitoring.unregister_event_duration_listener(listener)
