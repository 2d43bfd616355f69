"""Estimates with their covariances."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from twostage_jax._engine.sandwich import SecondStage
from twostage_jax._engine.stage import Stage, from_basis
from twostage_jax._layout import Layout


@dataclass(frozen=True, eq=False)
class Inference:
    """A flat estimate whose errors are `basis` times errors with the covariances given here.

    Those are the errors of β̂ and then of θ̂, each in its stage's basis, and `sensitivity` is their
    derivative in θ. A contrast only changes `basis`: multiplying out first would lose digits when
    terms are nearly collinear.

    Each column of `lone` is a direction of the errors that one row or cluster alone determines.
    Nothing measures the noise in it, so a term that moves along one has no variance.
    """

    value: Any
    layout: Layout
    basis: Any
    cov_fix: Any
    cov_est: Any
    sensitivity: Any = None
    theta: "Inference | None" = None
    lone: np.ndarray | None = None

    @classmethod
    def of_one_stage(cls, stage: Stage, layout: Layout, lone: np.ndarray) -> "Inference":
        value, basis, cov, _ = stage.estimate
        return cls(value, layout, basis, cov, cov, lone=lone)

    @classmethod
    def of_two_stages(
        cls, first: Stage, theta: "Inference", second: SecondStage, layout: Layout, lone: np.ndarray
    ) -> "Inference":
        beta, cross = second.stage.estimate, np.asarray(second.cov_with_theta)
        return cls(
            beta.value,
            layout,
            np.hstack([beta.basis, np.zeros_like(cross)]),
            block_diag(beta.cov, np.zeros_like(theta.cov_est)),
            np.block([[second.cov_est, cross], [cross.T, theta.cov_est]]),
            np.vstack([second.sensitivity, first.point.linear.basis.inverse]),
            theta,
            block_diag(lone, theta.lone),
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

    def unsupported(self, variance: str, basis: np.ndarray | None = None) -> np.ndarray:
        """True for each reported term that could not be estimated without some one unit."""
        basis = self.reported_basis if basis is None else basis
        lone = np.zeros((basis.shape[1], 0)) if self.lone is None else self.lone
        if variance == "fix" and self.theta is not None:
            lone = lone[:, ~lone[-len(self.theta.basis) :].any(axis=0)]
        return np.any(np.abs(basis @ lone) > 1e-6 * np.abs(basis) @ np.abs(lone), axis=1)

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
