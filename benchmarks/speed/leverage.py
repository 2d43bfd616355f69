"""HC2 and HC3 against HC0, for a factor of many levels. Times are CPU seconds on one core.

Each correction runs in a new process, so that its first call compiles everything that it needs.
"""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from benchmarks.speed.timing import pin_to_one_core, report

ROWS, LEVELS = 20_000, 300
CASES = ("m_estimate linear", "m_estimate logistic", "procova linear")


def patients(seed: int, family: str) -> Any:
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(seed)
    x, a, site = rng.normal(size=ROWS), rng.integers(0, 2, ROWS), rng.integers(0, LEVELS, ROWS)
    y = (x + a + np.sin(site)) / 2 + rng.logistic(size=ROWS)
    return pd.DataFrame({"x": x, "a": a, "site": site, "y": y if family == "gaussian" else y > 0})


def fitter(case: str) -> Callable[..., Any]:
    import numpy as np

    import twostage_jax as ts

    family = "gaussian" if case.endswith("linear") else "binomial"
    trial = patients(0, family).astype({"y": float})
    if case.startswith("procova"):
        history = patients(1, family).astype({"y": float}).query("a == 0")
        model = {"prognostic": "y ~ x", "treatment": "a", "covariates": "C(site)"}
        return partial(ts.procova, trial, history, family=family, **model)

    def psi(obs: Any, beta: Any) -> Any:
        return ts.specs.glm_score(obs["y"], obs["w"], beta, family)

    w = np.column_stack([trial[["x", "a"]], np.eye(LEVELS)[trial["site"]]])
    return partial(ts.m_estimate, psi, np.zeros(w.shape[1]), {"w": w, "y": trial["y"].to_numpy()})


def measure(case: str, correction: str) -> dict[str, float]:
    fit, seconds = fitter(case), []
    for _ in range(2):
        start = time.process_time()
        fit(correction=correction).se()
        seconds.append(time.process_time() - start)
    return {"first (s)": seconds[0], "again (s)": seconds[1]}


def main() -> None:
    rows: dict[tuple[str, str], dict[str, float]] = {}
    for case in CASES:
        for correction in ("HC0", "HC2", "HC3"):
            command = [sys.executable, "-m", __spec__.name, case, correction]
            times = json.loads(subprocess.check_output(command))
            plain = rows.get((case, "HC0"), times)
            ratios = {
                f"{call} / HC0": times[f"{call} (s)"] / plain[f"{call} (s)"]
                for call in ("first", "again")
            }
            rows[case, correction] = times | ratios
    report(f"One fit to {ROWS:,} rows with a factor of {LEVELS} levels", rows)


if __name__ == "__main__":
    pin_to_one_core()
    print(json.dumps(measure(*sys.argv[1:]))) if sys.argv[1:] else main()
