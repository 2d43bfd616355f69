"""Wald intervals and tests on the t distribution, or the normal when `df` is infinite."""

from typing import Any

import numpy as np
from scipy import special

from twostage_jax._options import check_level

VARIANCES = ("fix", "est")


def default_df(units: Any, clustered: bool, terms: int) -> Any:
    """Clusters minus one, or else rows minus reported terms."""
    return units - (1 if clustered else terms)


def critical_value(level: float, df: Any) -> Any:
    check_level(level)
    tail = (1 - level) / 2
    return -np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(df, tail))


def p_value(estimate: np.ndarray, se: np.ndarray, df: float) -> np.ndarray:
    """Two-sided, for the hypothesis that the term is zero."""
    statistic = -np.abs(quotient(estimate, se))
    return 2 * (special.ndtr(statistic) if np.isinf(df) else special.stdtr(df, statistic))


def quotient(numerator: Any, denominator: Any) -> Any:
    """Division that gives NaN or infinity quietly: a perfect fit has standard errors of zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.divide(numerator, denominator)
