"""The labelled result of a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from twostage_jax._errors import SpecError
from twostage_jax._layout import as_labels
from twostage_jax._options import check_choice
from twostage_jax._results import display
from twostage_jax._results.inference import Inference
from twostage_jax._results.intervals import VARIANCES, critical_value, p_value, quotient


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates with two variances: "fix" takes θ as known, and "est" accounts for estimating it.

    A `Fit` comes from `TwoStage.fit`, `m_estimate` or a recipe. It is immutable, holds no data and
    pickles. The paper's matrices are NumPy arrays on its scale, so `cov("est")` is `V_est / n`.

    Attributes:
        n: The rows that the second (or only) stage used.
        n_dropped: The rows it lost to `missing="drop"`.
        df: Degrees of freedom of the t intervals and tests.
        correction: The small-sample correction of the sandwich.
        first_stage: A `Fit` for θ, or None with one stage.
    """

    _inference: Inference
    _matrices: Mapping[str, Any]
    _design: str
    _: KW_ONLY
    n: int
    n_dropped: int
    df: float
    correction: str
    first_stage: "Fit | None"

    @property
    def params(self) -> pd.Series:
        """The estimates, by term."""
        return pd.Series(self._inference.reported, index=self._terms, name="estimate")

    @property
    def beta(self) -> Any:
        """β̂ as a pytree shaped like `beta_init`, nuisance parameters included."""
        return self._inference.layout.unflatten(np.array(self._inference.value))

    @property
    def theta(self) -> Any:
        """θ̂ as a pytree shaped like `theta_init`, or None with one stage."""
        return self.first_stage and self.first_stage.beta

    @property
    def n_first(self) -> int | None:
        """The rows that the first stage used, or None with one stage."""
        return None if self.first_stage is None else self.first_stage.n

    def cov(self, variance: str | None = None) -> pd.DataFrame:
        """The covariance of the estimates. `variance` is "fix" or, by default, "est"."""
        variance = "est" if variance is None else variance
        check_choice("variance", variance, VARIANCES)
        return pd.DataFrame(self._inference.covariance(variance), self._terms, self._terms)

    def se(self, variance: str | None = None) -> pd.Series:
        """Standard errors, by term."""
        # Rounding can leave a variance of exactly zero slightly negative.
        variances = np.abs(np.diag(self.cov(variance)))
        return pd.Series(np.sqrt(variances), index=self._terms, name="se")

    def conf_int(self, variance: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """The `lower` and `upper` limits of estimate ± t · se, by term."""
        half_width = critical_value(level, self.df) * self.se(variance)
        return pd.DataFrame({"lower": self.params - half_width, "upper": self.params + half_width})

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row per term: the estimate, inference under each variance, and V_est / V_fix."""
        found = {v: self.conf_int(v, level).assign(se=self.se(v)) for v in VARIANCES}
        for table in found.values():
            table["p"] = p_value(self._inference.reported, table["se"].to_numpy(), self.df)
        columns = {"estimate": self.params}
        for name in ("se", "lower", "upper", "p"):
            columns |= {f"{name}_{variance}": found[variance][name] for variance in VARIANCES}
        columns["variance_ratio"] = quotient(columns["se_est"], columns["se_fix"]) ** 2
        return pd.DataFrame(columns)

    def contrast(self, e_or_function: Any, *, names: Sequence[str] | None = None) -> "Fit":
        """A `Fit` for eᵀβ, or for a function of β by the delta method.

        Args:
            e_or_function: A weight for each term, a mapping from term to weight, a matrix with a
                row per contrast, or a JAX function of the pytree `beta`.
            names: Labels for the new terms.

        Example:
            >>> import jax.numpy as jnp, twostage_jax as ts
            >>> fit = ts.m_estimate(lambda y, mean: y - mean, 0.0, jnp.array([1, 3, 1, 3]))
            >>> print(fit.se().item(), fit.contrast(jnp.log).se().item())
            0.5 0.25
        """
        method = Inference.transformed if callable(e_or_function) else Inference.linear
        changed = method(self._inference, e_or_function, as_labels("names", names))
        return replace(self, _inference=changed)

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
        return self.n * self._inference.covariance("est")

    @property
    def kappa(self) -> float:
        """κ = n / n_first."""
        return self.n / self._first("kappa").n

    @property
    def _terms(self) -> pd.Index:
        return pd.Index(self._inference.layout.terms, name="term")

    def _first(self, member: str) -> "Fit":
        if self.first_stage is None:
            raise _NoFirstStage(f"This fit has a single stage, so it has no {member}.")
        return self.first_stage

    def __repr__(self) -> str:
        return display.as_text(self, self._design)

    def _repr_html_(self) -> str:
        return display.as_html(self, self._design)


class _NoFirstStage(SpecError, AttributeError):
    """Also an AttributeError, so that `hasattr` and editors' inspection work."""
