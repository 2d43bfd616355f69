"""How often `Fit.first_stage_test` rejects at 5%: its level where the first stage does not matter,
and its power where it does.

Exits non-zero if a level is over `LIMIT` Monte Carlo standard errors above 5%.
"""

import sys
from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
import pandas as pd

from benchmarks.designs import DESIGNS, trial
from twostage_jax.studies._scenarios import SCENARIOS, draw_historical, draw_trial

SIZES, REPLICATES = (100, 400, 2000), 2000
LIMIT = 3.0

_D5 = SCENARIOS["D-5"]
_PAPER = DESIGNS["PROCOVA"]._replace(
    draw=partial(draw_trial, linear=_D5["linear"], heterogeneous=_D5["heterogeneous"]),
    first_draw=partial(draw_historical, linear=_D5["linear"], b=_D5["b"], c=_D5["c"]),
)

# Each case's design, and whether the first stage matters for each term.
CASES = {
    "PROCOVA": (DESIGNS["PROCOVA"], {"treatment": False, "score": True}),
    "PROCOVA, scenario D-5": (_PAPER, {"treatment": False, "score": True}),
    "augmented": (DESIGNS["augmented"], {"treatment": False}),
    "AIPW, both models right": (DESIGNS["AIPW, both models right"], {"treatment": False}),
    "IPW, confounded": (DESIGNS["IPW, normalised"], {"treatment": True}),
    "IPW, randomised": (DESIGNS["IPW, normalised"]._replace(draw=trial), {"treatment": True}),
}


def rejections(
    case: str, n: int, replicates: int, variances: Sequence[str] = ("est", "fix")
) -> pd.Series:
    """The share of replicates that reject, by variance and term. Both samples have `n` rows."""
    design, matters = CASES[case]
    draws = [jax.jit(partial(d, n=n)) for d in (design.draw, design.first_draw) if d is not None]

    def p_values(replicate: int) -> pd.Series:
        keys = jax.random.split(jax.random.key(replicate), len(draws))
        fit = design.spec.fit(*(draw(key) for draw, key in zip(draws, keys, strict=True)))
        fit = fit.contrast(list(matters))
        return pd.concat({v: fit.first_stage_test(v)["p"] for v in variances})

    return (pd.DataFrame(map(p_values, range(replicates))) < 0.05).mean()


def main() -> int:
    highest, kept = 0.05 + LIMIT * np.sqrt(0.05 * 0.95 / REPLICATES), True
    for case, (_, matters) in CASES.items():
        table = pd.DataFrame({n: rejections(case, n, REPLICATES) for n in SIZES})
        for (variance, term), row in table.iterrows():
            rates = "  ".join(f"n={n}: {rate:.4f}" for n, rate in row.items())
            kind = "power" if matters[term] else "level"
            print(f"{case}, {term}, {variance}: {kind} {rates}", flush=True)
            kept &= matters[term] or row.max() < highest
    return 0 if kept else 1


if __name__ == "__main__":
    sys.exit(main())
