"""Estimates with their covariances."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from twostage_jax._core.sandwich import SecondStage
from twostage_jax._layout import Layout
from twostage_jax._solve.root import Stage, from_basis


class Lone(NamedTuple):
    """The errors that one row or cluster alone determines, which the sandwich cannot see.

    Each column of `directions` is one such error, at a rough guess of its size. `fixed_effects` is
    True if there are no more clusters than parameters.
    """

    directions: np.ndarray
    fixed_effects: bool


@dataclass(frozen=True, eq=False)
class Inference:
    """A flat estimate whose errors are `basis` times errors with the covariances given here.

    Those are the errors of β̂ and then of θ̂, each in its stage's basis, and `sensitivity` is their
    derivative in θ. A contrast only changes `basis`: multiplying out first would lose digits when
    terms are nearly collinear.
    """

    value: Any
    layout: Layout
    basis: Any
    cov_fix: Any
    cov_est: Any
    lone: Lone
    sensitivity: Any = None
    theta: "Inference | None" = None

    @classmethod
    def of_one_stage(cls, stage: Stage, layout: Layout, lone: Lone) -> "Inference":
        value, basis, cov, _ = stage.estimate
        return cls(value, layout, basis, cov, cov, lone)

    @classmethod
    def of_two_stages(
        cls, first: Stage, theta: "Inference", second: SecondStage, layout: Layout, lone: Lone
    ) -> "Inference":
        beta, cross = second.stage.estimate, np.asarray(second.cov_with_theta)
        return cls(
            beta.value,
            layout,
            np.hstack([beta.basis, np.zeros_like(cross)]),
            block_diag(beta.cov, np.zeros_like(theta.cov_est)),
            np.block([[second.cov_est, cross], [cross.T, theta.cov_est]]),
            lone._replace(directions=block_diag(lone.directions, theta.lone.directions)),
            np.vstack([second.sensitivity, first.point.linear.basis.inverse]),
            theta,
        )

    @property
    def reported(self) -> np.ndarray:
        return self.value[list(self.layout.reported)]

    @property
    def reported_basis(self) -> np.ndarray:
        return self.basis[list(self.layout.reported)]

    @property
    def theta_basis(self) -> np.ndarray:
        """What `basis` would be for θ̂; it has no rows with one stage."""
        own = np.zeros((0, 0)) if self.theta is None else self.theta.basis
        return np.pad(own, ((0, 0), (self.basis.shape[1] - len(own), 0)))

    @property
    def along_theta(self) -> np.ndarray:
        """How all the errors follow the errors of θ̂."""
        assert self.theta is not None
        size = len(self.theta.basis)
        return np.vstack([self.sensitivity[:-size] @ self.theta.basis, np.eye(size)])

    def errors(self, variance: str) -> Any:
        return self.cov_fix if variance == "fix" else self.cov_est

    def covariance(self, variance: str) -> Any:
        return self.covariance_of(self.reported_basis, variance)

    def covariance_of(self, basis: np.ndarray, variance: str) -> np.ndarray:
        """The covariance of the terms with this `basis`, with NaN for those that have none."""
        lacking = self.unsupported(variance, basis)
        return np.where(
            lacking | lacking[:, None], np.nan, from_basis(basis, self.errors(variance))
        )

    def missing_variance(self, variance: str, basis: np.ndarray | None = None) -> np.ndarray:
        """A guess at what each reported term's variance lacks, because some errors are `lone`."""
        basis, lone = self.reported_basis if basis is None else basis, self.lone.directions
        if variance == "fix" and self.theta is not None:
            lone = lone[:, ~lone[-len(self.theta.basis) :].any(axis=0)]
        moves = basis @ lone
        return np.sum(moves**2, axis=1, where=np.abs(moves) > 1e-6 * np.abs(basis) @ np.abs(lone))

    def unsupported(self, variance: str, basis: np.ndarray | None = None) -> np.ndarray:
        """True for each term that lacks most of its variance; with fixed effects, any of it."""
        basis = self.reported_basis if basis is None else basis
        if not self.lone.directions.size:
            return np.zeros(len(basis), bool)
        measured = np.abs(np.sum(basis @ self.cov_est * basis, axis=1))
        limit = 1e-10 if self.lone.fixed_effects else 1
        return self.missing_variance(variance, basis) > limit * measured

    def factor(self, variance: str) -> np.ndarray:
        """A matrix F with FFᵀ the covariance, which keeps the digits that the product loses.

        The rows of unsupported terms are zero.
        """
        supported = ~self.unsupported(variance)[:, None]
        return supported * self.reported_basis @ square_root(self.errors(variance))

    def changed(self, value: Any, layout: Layout, basis: Any) -> "Inference":
        return replace(self, value=value, layout=layout, basis=basis)


def square_root(cov: np.ndarray) -> np.ndarray:
    """F with FFᵀ = `cov`. Directions whose variance is rounding error get exactly none."""
    scale = np.sqrt(np.abs(np.diag(cov)))
    divisor = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(cov / divisor / divisor[:, None])
    return scale[:, None] * vectors * np.sqrt(np.where(values > 1e-14 * len(cov), values, 0.0))
