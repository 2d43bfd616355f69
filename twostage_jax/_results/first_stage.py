"""Does the first stage matter? Sensitivities with standard errors, and a test that they vanish."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from twostage_jax._compile.compiled import call_compiled
from twostage_jax._core.sensitivity import has_kinks, sensitivity_covariance
from twostage_jax._core.stage import Problem, StageInput
from twostage_jax._errors import SpecError
from twostage_jax._results.change import Restated
from twostage_jax._results.inference import Inference, square_root
from twostage_jax._results.intervals import quotient
from twostage_jax._results.joint import sum_of_squares_tail
from twostage_jax._results.source import Source
from twostage_jax._solve.root import from_basis

_ROUNDING = 1e-14
"""A variance this far below the term's own is taken for zero."""


def sensitivity_table(source: Source, inference: Inference, variance: str) -> pd.DataFrame:
    solved = inference.solved if isinstance(inference, Restated) else inference
    assert solved.theta is not None
    to_theta = np.asarray(source.stages[0].solved.point.linear.basis.inverse.T)
    factors = np.array(
        [to_theta @ square_root(cov) for cov in _covariances(source, inference, variance)]
    )
    estimate, se = inference.reported_basis @ solved.sensitivity, np.linalg.norm(factors, axis=2)
    # An entry that is zero by construction has rounding error for both, which can look significant.
    passed_on = (estimate**2 + se**2) * _variances(solved.theta)
    real = passed_on >= 1e-20 * _variances(inference)[:, None]
    real |= np.abs(estimate) > 1e6 * se  # known exactly, even if θ̂ has no variance
    estimate, factors = np.where(real, estimate, 0), np.where(real[:, :, None], factors, 0)
    if isinstance(inference, Restated):
        inverse = inference.theta_change.inverse
        estimate, factors = estimate @ inverse, inverse.T @ factors
    factors[inference.unsupported(variance)] = np.nan
    terms = inference.layout.terms, solved.theta.layout.terms
    return pd.DataFrame(
        {"estimate": estimate.ravel(), "se": np.linalg.norm(factors, axis=2).ravel()},
        pd.MultiIndex.from_product(terms, names=["term", "first_term"]),
    )


def first_stage_table(
    source: Source, inference: Inference, variance: str, df: float
) -> pd.DataFrame:
    """Test D = 0 by D V_θ Dᵀ, the variance that θ̂ passes on, rather than by a Wald statistic.

    That would invert D's covariance, whose rank is unclear: a direction that is zero by
    construction can depend on the data, and then has a small variance rather than none. Here such
    a direction just gets a small weight.
    """
    assert inference.theta is not None
    fix, est = (np.abs(np.diag(inference.covariance(v))) for v in ("fix", "est"))
    whiten = square_root(inference.theta.cov_est)
    passed_on = np.sum((inference.reported_basis @ inference.along_theta @ whiten) ** 2, axis=1)
    tests = [
        _test(value, np.linalg.eigvalsh(whiten.T @ cov @ whiten), _ROUNDING * (value + own), df)
        for value, own, cov in zip(
            passed_on, fix, _covariances(source, inference, variance), strict=True
        )
    ]
    terms = pd.Index(inference.layout.terms, name="term")
    table = pd.DataFrame(tests, terms, ["statistic", "df", "p"])
    table.insert(0, "share", 1 - quotient(fix, est))
    table.loc[np.isnan(est)] = np.nan
    return table


def _variances(inference: Inference) -> np.ndarray:
    """The sandwich's diagonal, even for the terms that it does not support."""
    return np.diag(from_basis(inference.reported_basis, inference.cov_est))


def _test(value: float, weights: np.ndarray, rounding: float, df: float) -> tuple[float, ...]:
    weights = weights[weights > max(rounding, _ROUNDING * weights.max())]
    if len(weights) == 0:  # the sensitivity is known exactly
        return (np.inf, 0.0, 0.0) if value > 100 * rounding else (0.0, 0.0, 1.0)
    shares = weights / weights.sum()
    statistic = value / weights.sum()
    return statistic, 1 / np.sum(shares**2), sum_of_squares_tail(statistic, shares, df)


def _covariances(source: Source, inference: Inference, variance: str) -> Iterator[np.ndarray]:
    """The covariance of each reported term's sensitivity, in θ's basis."""
    first, second = source.stages
    problem = Problem(_unlevered(first.input), _unlevered(second.input), source.shared)
    solved = problem, first.solved, second.solved
    if second.input.function.kinked and call_compiled(has_kinks, *solved):
        raise SpecError(
            "Second stage: the derivative of psi jumps, as that of Huber's function or of a "
            "clipped weight does, so the sensitivity has no standard error by autodiff. "
            "fit.sensitivity and the variances themselves are valid."
        )
    along = inference.along_theta
    for gradient, curvature in zip(
        inference.reported_basis, _curvatures(source, inference), strict=True
    ):
        both = call_compiled(sensitivity_covariance, *solved, along, gradient, curvature)
        cov = np.asarray(both[variance])
        if not np.isfinite(cov).all():
            raise SpecError(
                "Second stage: the second derivative of psi or of the contrast is NaN or infinite "
                "at the estimates, so the sensitivity has no standard error."
            )
        yield cov


def _unlevered(given: StageInput) -> StageInput:
    """Leverage corrects scores and not their derivatives, so HC2 and HC3 become HC1."""
    return given if given.correction == "HC0" else replace(given, correction="HC1")


def _curvatures(source: Source, inference: Inference) -> np.ndarray:
    """Eᵀ∇²g for each reported term g (see `_core.sensitivity`)."""
    along, reported = inference.along_theta, list(inference.layout.reported)
    if not source.curved:
        return np.zeros((len(reported), *along.T.shape))
    theta, beta = (stage.solved.estimate for stage in source.stages)
    size = len(beta.value)

    def terms(z: Any) -> Any:
        return source.terms(
            beta.value + beta.basis @ z[:size], theta.value + theta.basis @ z[size:]
        )

    hessians = jax.jit(jax.jacfwd(jax.jacfwd(terms)))(np.zeros(len(along)))
    return along.T @ np.asarray(hessians)[reported]
