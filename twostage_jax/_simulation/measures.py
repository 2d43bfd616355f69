"""Performance measures of one cell with their Monte Carlo standard errors, a block at a time.

The formulas are those of Morris, White and Crowther (2019), Statistics in Medicine 38, 2074.
"""

from typing import Any

import numpy as np

from twostage_jax._results.intervals import (
    VARIANCES,
    critical_value,
    on_test_scale,
    quotient,
    se_on_test_scale,
)
from twostage_jax._simulation.outcomes import Extent, Outcomes
from twostage_jax._simulation.truth import Truth

MEASURES = ("truth", "bias", "empirical_se", "model_se", "coverage", "power", "variance_ratio")

_AVERAGED = ("estimate", "ratio", "variance", "covered", "rejected")


class Tally:
    """Running totals over the replicates that succeeded, by term and variance."""

    def __init__(self, extent: Extent, truth: Truth, level: float, df: float | None) -> None:
        self._is_ratio = np.isin(extent.terms, extent.ratios)[:, None, None]
        self._truth, self._level, self._df = truth, level, df
        self._count, self.failed = 0, 0
        self._total, self._squares = np.zeros((2, len(_AVERAGED), len(truth.value), len(VARIANCES)))

    @np.errstate(invalid="ignore")  # a variance ratio is infinite where V_fix is zero
    def add(self, outcomes: Outcomes) -> None:
        ok = outcomes.status == 0
        before, count = self._count, int(ok.sum())
        self.failed += len(ok) - count
        if not count:
            return
        values = self._values(Outcomes(*(field[ok] for field in outcomes)))
        total = values.sum(axis=-1)
        self._squares += ((values - total[..., None] / count) ** 2).sum(axis=-1)
        if before:  # Chan, Golub and LeVeque's update
            gap = total / count - self._total / before
            self._squares += gap**2 * (before * count / (before + count))
        self._total += total
        self._count += count

    def _values(self, outcomes: Outcomes) -> np.ndarray:
        """The quantities in `_AVERAGED`, by term, variance and replicate."""
        df = outcomes.df if self._df is None else np.full(len(outcomes.df), self._df)
        distinct_df, position = np.unique(df, return_inverse=True)
        estimate, truth = outcomes.estimate.T[:, None], self._truth.value[:, None, None]
        se = np.stack([outcomes.se_fix.T, outcomes.se_est.T], axis=1)
        critical = critical_value(self._level, distinct_df)[position]
        half_width = critical * se_on_test_scale(se, estimate, self._is_ratio)
        centre, target = (on_test_scale(value, self._is_ratio) for value in (estimate, truth))
        covered = np.where(np.isnan(truth + se), np.nan, np.abs(centre - target) <= half_width)
        rejected = np.where(np.isnan(se), np.nan, np.abs(centre) > half_width)
        ratio = quotient(se[:, 1:], se[:, :1]) ** 2
        parts = estimate, ratio, se**2, covered, rejected
        return np.array(np.broadcast_arrays(*parts), float)

    @np.errstate(invalid="ignore")
    def measures(self) -> dict[str, tuple[Any, Any]]:
        """Each measure and its error, by term (axis 0) and variance (axis 1)."""
        count, freedom = self._count, max(self._count - 1, 0)
        means = dict(zip(_AVERAGED, quotient(self._total, count), strict=True))
        spreads = dict(zip(_AVERAGED, np.sqrt(quotient(self._squares, freedom)), strict=True))
        errors = {name: quotient(spread, np.sqrt(count)) for name, spread in spreads.items()}
        truth, truth_mcse = (np.repeat(part[:, None], len(VARIANCES), 1) for part in self._truth)
        spread, model_se = spreads["estimate"], np.sqrt(means["variance"])

        def proportion(share: np.ndarray) -> tuple[Any, Any]:
            return share, np.sqrt(quotient(share * (1 - share), count))

        return {
            "truth": (truth, truth_mcse),
            "bias": (means["estimate"] - truth, np.hypot(errors["estimate"], truth_mcse)),
            "empirical_se": (spread, quotient(spread, np.sqrt(2 * freedom))),
            "model_se": (model_se, quotient(errors["variance"], 2 * model_se)),
            "coverage": proportion(means["covered"]),
            "power": proportion(means["rejected"]),
            "variance_ratio": (means["ratio"], errors["ratio"]),
        }
