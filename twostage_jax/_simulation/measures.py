"""Performance measures of one cell with their Monte Carlo standard errors.

The formulas are those of Morris, White and Crowther (2019), Statistics in Medicine 38, 2074.
"""

from typing import Any

import numpy as np

from twostage_jax._results.intervals import critical_value, quotient
from twostage_jax._simulation.sweep import Outcomes
from twostage_jax._simulation.truth import Truth

MEASURES = ("truth", "bias", "empirical_se", "model_se", "coverage", "power", "variance_ratio")


@np.errstate(invalid="ignore")  # a variance ratio is infinite where V_fix is zero
def measures(
    outcomes: Outcomes, truth: Truth, variance: str, df: np.ndarray, level: float
) -> dict[str, tuple[Any, Any]]:
    """Each measure and its error, by term, over the replicates that succeeded."""
    ok = outcomes.status == 0
    count = int(ok.sum())
    estimate, se = outcomes.estimate[ok], getattr(outcomes, f"se_{variance}")[ok]
    distinct_df, position = np.unique(df[ok], return_inverse=True)
    half_width = critical_value(level, distinct_df)[position, None] * se

    def mean(values: np.ndarray) -> tuple[Any, Any]:
        average = quotient(values.sum(axis=0), count)
        variance = quotient(((values - average) ** 2).sum(axis=0), max(count - 1, 0))
        return average, np.sqrt(quotient(variance, count))

    def proportion(hits: np.ndarray) -> tuple[Any, Any]:
        share = quotient(hits.sum(axis=0), count)
        return share, np.sqrt(quotient(share * (1 - share), count))

    average, average_mcse = mean(estimate)
    spread = average_mcse * np.sqrt(count)
    mean_variance, mean_variance_mcse = mean(se**2)
    model_se = np.sqrt(mean_variance)
    covered = np.where(np.isnan(truth.value), np.nan, np.abs(estimate - truth.value) <= half_width)
    return {
        "truth": truth,
        "bias": (average - truth.value, np.hypot(average_mcse, truth.mcse)),
        "empirical_se": (spread, quotient(spread, np.sqrt(2 * max(count - 1, 0)))),
        "model_se": (model_se, quotient(mean_variance_mcse, 2 * model_se)),
        "coverage": proportion(covered),
        "power": proportion(np.abs(estimate) > half_width),
        "variance_ratio": mean(quotient(outcomes.se_est[ok], outcomes.se_fix[ok]) ** 2),
    }
