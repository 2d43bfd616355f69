"""`ts.read_table` against `pandas.read_csv` on clean files, on one core: time and peak memory.

The peak is that of a new process, beyond what it held after reading a small file of the same kind.
"""

from benchmarks.speed.timing import interleaved, pin_to_one_core, report

pin_to_one_core()

# ruff: noqa: E402
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import twostage_jax as ts
from benchmarks.speed.timing import peak_memory

CELLS = 4_000_000


def tables(cells: int) -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    """Each kind of file, its table, and the options of `to_csv`."""
    rng = np.random.default_rng(0)

    def numbers(width: int) -> pd.DataFrame:
        return pd.DataFrame(rng.normal(50, 10, (cells // width, width))).add_prefix("x")

    def labels(*levels: Any) -> np.ndarray:
        return rng.choice(levels, cells // 10)

    mixed = numbers(10).iloc[:, :4].round(2)
    mixed = mixed.assign(
        subject=[f"01-701-{i:07}" for i in range(len(mixed))],
        arm=labels("Placebo", "Low dose", "High dose"),
        site=labels("Zürich", "Oslo, east", "Kraków"),
        flag=labels("Y", "N"),
        day=labels(*pd.date_range("2020-01-01", periods=900).strftime("%Y-%m-%d")),
        age=labels(*range(18, 90)),
    )
    yield "numbers", numbers(20), {}
    yield "rounded", numbers(20), {"float_format": "%.3f"}
    yield "small integers", (numbers(20) % 5).astype(int), {}
    yield "mixed", mixed, {}
    yield "text", mixed.iloc[:, 4:9], {}
    yield "quoted", mixed, {"quoting": 1, "lineterminator": "\r\n"}
    yield "missing", mixed.mask(rng.random(mixed.shape) < 0.2), {"na_rep": "NA"}
    yield "decimal commas", mixed, {"sep": ";", "decimal": ","}
    yield "tall", numbers(2).round(4), {}
    yield "wide", numbers(5000).round(4), {}
    yield "wide text", (numbers(2000) % 3).astype(int).map(["AA", "AG", "GG"].__getitem__), {}


def readers(name: str) -> dict[str, Callable[[Any], pd.DataFrame]]:
    told = {"sep": ";", "decimal": ","} if name == "decimal commas" else {}
    return {"ours": ts.read_table, "pandas": partial(pd.read_csv, **told)}


def growth(name: str, reader: str, small: str, large: str) -> int:
    read = readers(name)[reader]
    read(small)
    before = _peak()
    read(large)
    return _peak() - before


def _peak() -> int:
    """On Linux, `peak_memory` starts from the parent's peak, which would hide this one's."""
    status = Path("/proc/self/status")
    if not status.exists():
        return peak_memory()
    return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])


def main() -> None:
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small.csv"), Path(folder, "large.csv")
        for name, table, style in tables(CELLS):
            table.iloc[:20, :20].to_csv(small, index=False, **style)
            table.to_csv(large, index=False, **style)
            both = readers(name)
            pd.testing.assert_frame_equal(*(read(large) for read in both.values()))
            seconds = interleaved({k: (lambda _, r=read: r(large), 1) for k, read in both.items()})
            command = [sys.executable, "-m", __spec__.name, name]
            peaks = {k: int(subprocess.check_output([*command, k, small, large])) for k in both}
            rows[name] = {
                "file (MB)": large.stat().st_size / 1e6,
                "time (s)": seconds["ours"],
                "time / pandas": seconds["ours"] / seconds["pandas"],
                "peak (MB)": peaks["ours"] / 1e6,
                "peak / pandas": peaks["ours"] / peaks["pandas"],
            }
    report(f"Reading a clean CSV file, against pandas {pd.__version__}", rows)


if __name__ == "__main__":
    print(growth(*sys.argv[1:])) if sys.argv[1:] else main()
