"""A first PROCOVA in a new process, imports included, against two OLS fits in statsmodels."""

import compileall
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.speed.timing import interleaved, report

SIZES = ((500, 400), (450, 16_000))  # about those of ACTG 175, and of NSW with CPS controls

DATA = """
import numpy as np, pandas as pd
rng, formula = np.random.default_rng(0), "y ~ " + " + ".join("bcdefghi")
trial, history = (pd.DataFrame(rng.normal(size=(n, 9)), columns=list("ybcdefghi")) for n in {})
trial["a"] = rng.integers(2, size=len(trial))
"""
ANALYSES = {
    "twostage_jax": """
import twostage_jax as ts
fit = ts.procova(trial, history, prognostic=formula, treatment="a")
fit.summary()
print(fit.params["treatment"], fit.se("fix")["treatment"])
""",
    "statsmodels": """
import statsmodels.formula.api as smf
trial["score"] = smf.ols(formula, history).fit().predict(trial)
fit = smf.ols("y ~ a + score", trial).fit(cov_type="HC0")
fit.summary()
print(fit.params["a"], fit.bse["a"])
""",
}


def analyse(name: str, sizes: tuple[int, int], times: int = 1) -> np.ndarray:
    command = [sys.executable, "-c", DATA.format(sizes) + ANALYSES[name]]
    return np.array([subprocess.check_output(command).split() for _ in range(times)], float)


def main() -> None:
    # As pip does on installing. A clone has no bytecode if Python is told not to write any.
    compileall.compile_dir(Path(__file__).parents[2] / "twostage_jax", quiet=1)
    rows = {}
    for sizes in SIZES:
        np.testing.assert_allclose(*(analyse(name, sizes) for name in ANALYSES), rtol=1e-8)
        ours, theirs = interleaved({n: (partial(analyse, n, sizes), 1) for n in ANALYSES}).values()
        rows[sizes] = {"twostage_jax (s)": ours, "statsmodels (s)": theirs, "ratio": ours / theirs}
    report("A first analysis in a new process, by n and n_first", rows)


if __name__ == "__main__":
    main()
