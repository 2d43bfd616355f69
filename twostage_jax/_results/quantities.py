"""The members of a `Fit` that are the paper's quantities, as NumPy arrays on its scale."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from twostage_jax._errors import SpecError
from twostage_jax._options import check_choice
from twostage_jax._results.inference import Inference
from twostage_jax._results.intervals import VARIANCES
from twostage_jax._results.learned import LearnedStage


class Quantities:
    """With a sampling design, means are weighted, and Ω and Q3 are the meats that it calls for."""

    _inference: Inference
    _matrices: Mapping[str, Any]
    _learned: LearnedStage | None
    n: int
    first_stage: "Quantities | None"

    @property
    def sensitivity(self) -> np.ndarray:
        """∂β̂/∂θᵀ = −Q0⁻¹Q1: a row per term, and a column per term of `first_stage`."""
        self._first("sensitivity")
        return self._inference.reported_basis @ self._inference.sensitivity

    @property
    def Q0(self) -> np.ndarray:
        """The mean of ∂ψ/∂βᵀ, over all of β."""
        return np.array(self._matrices["Q0"])

    @property
    def Q1(self) -> np.ndarray:
        """The mean of ∂ψ/∂θᵀ."""
        self._first("Q1")
        return np.array(self._matrices["Q1"])

    @property
    def Q2(self) -> np.ndarray:
        """The mean of ∂φ/∂θᵀ."""
        return self._first("Q2").Q0

    @property
    def Q3(self) -> np.ndarray:
        """The mean of φφᵀ."""
        return self._first("Q3").Omega

    @property
    def Omega(self) -> np.ndarray:
        """The mean of ψψᵀ."""
        return np.array(self._matrices["Omega"])

    @property
    def V_theta(self) -> np.ndarray:
        """Q2⁻¹ Q3 Q2⁻ᵀ: `n_first` times the covariance of θ̂."""
        return self._first("V_theta").V_fix

    @property
    def V_fix(self) -> np.ndarray:
        """Q0⁻¹ Ω Q0⁻ᵀ, for the reported terms."""
        return self.n * self._inference.covariance("fix")

    @property
    def V_est(self) -> np.ndarray:
        """V_fix + κ Q0⁻¹ Q1 V_θ Q1ᵀ Q0⁻ᵀ, plus the covariance between stages that share rows."""
        return self.n * self._inference.covariance(self._variance("est"))

    @property
    def kappa(self) -> float:
        """κ = n / n_first."""
        return self.n / self._first("kappa").n

    def _variance(self, variance: str | None) -> str:
        if variance is None:
            return "est" if self._learned is None else "fix"
        check_choice("variance", variance, VARIANCES)
        if variance == "est" and self._learned is not None:
            raise _NoFirstStage(self._learned.note)
        return variance

    def _first(self, member: str) -> "Quantities":
        if self._learned is not None:
            raise _NoFirstStage(f"This fit has no {member}. {self._learned.note}")
        if self.first_stage is None:
            raise _NoFirstStage(f"This fit has a single stage, so it has no {member}.")
        return self.first_stage


class _NoFirstStage(SpecError, AttributeError):
    """Also an AttributeError, so that `hasattr` and editors' inspection work."""
