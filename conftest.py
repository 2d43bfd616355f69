"""For the tests and the docstrings' examples alike."""

import os
import sys
from collections.abc import Iterator

import pytest

os.environ["MPLBACKEND"] = "agg"
os.environ["TWOSTAGE_CACHE"] = "off"  # subprocesses and notebooks inherit it


@pytest.fixture(autouse=True)
def _close_figures() -> Iterator[None]:
    yield
    if plt := sys.modules.get("matplotlib.pyplot"):
        plt.close("all")
