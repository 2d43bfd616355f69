"""A fit that was solved in other parameters than the user's, restated in the user's own."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import block_diag

from twostage_jax._results.inference import Inference

if TYPE_CHECKING:
    from twostage_jax._results.fit import Fit


@dataclass(frozen=True, eq=False)
class Change:
    """The user's parameter is `matrix` times the one solved for, plus `shift`.

    The user's equations are `equations` times those that were solved. The `inverse` of `matrix` is
    given because inverting it numerically would lose digits.
    """

    matrix: np.ndarray
    inverse: np.ndarray
    equations: np.ndarray
    shift: np.ndarray

    @classmethod
    def of_columns(cls, matrix: np.ndarray, inverse: np.ndarray) -> "Change":
        """The change for a regression that was solved on the columns X · `matrix`."""
        return cls(matrix, inverse, inverse.T, np.zeros(len(matrix)))

    @classmethod
    def none(cls, size: int) -> "Change":
        eye = np.eye(size)
        return cls.of_columns(eye, eye)

    @classmethod
    def joined(cls, parts: Sequence["Change"]) -> "Change":
        """The change of a parameter whose flat vector holds the `parts` one after another."""
        if not any(part.matters for part in parts):
            return cls.none(sum(len(part.shift) for part in parts))
        blocks = zip(*((part.matrix, part.inverse, part.equations) for part in parts), strict=True)
        matrix, inverse, equations = (block_diag(*block) for block in blocks)
        return cls(matrix, inverse, equations, np.concatenate([part.shift for part in parts]))

    @property
    def matters(self) -> bool:
        """True unless it leaves the parameter as it is. The diagonal always holds ones."""
        return bool(np.count_nonzero(self.matrix) > len(self.matrix) or self.shift.any())

    def __call__(self, solved: Any) -> Any:
        return self.matrix @ solved + self.shift


@dataclass(frozen=True, eq=False)
class Restated(Inference):
    """Inference in the user's terms, which keeps the inference as `solved` and the change of θ.

    A product that goes into the user's θ and out again cancels, so it is taken from `solved`.
    """

    solved: Inference = field(kw_only=True)
    theta_change: Change = field(kw_only=True)

    @property
    def along_theta(self) -> np.ndarray:
        return self.solved.along_theta


def restated(fit: "Fit", theta: Change | None, beta: Change | None = None) -> "Fit":
    """`fit` after a change of each stage's parameter. None leaves that stage's as it is."""
    if not any(change is not None and change.matters for change in (theta, beta)):
        return fit
    assert fit._source is not None
    solved, first = fit._inference, fit.first_stage
    beta = beta or Change.none(len(solved.value))
    inference = replace(solved, value=beta(solved.value), basis=beta.matrix @ solved.basis)
    matrices = {
        "Q0": beta.equations @ fit._matrices["Q0"] @ beta.inverse,
        "Omega": beta.equations @ fit._matrices["Omega"] @ beta.equations.T,
    }
    changes = [beta]
    if first is not None:
        theta = theta or Change.none(len(first._inference.value))
        sensitivity = _without_rounding(solved.sensitivity, first._matrices["Q0"]) @ theta.inverse
        first, changes = restated(first, None, theta), [theta, beta]
        matrices["Q1"] = beta.equations @ fit._matrices["Q1"] @ theta.inverse
        parts = {part.name: getattr(inference, part.name) for part in fields(inference)}
        parts |= {"sensitivity": sensitivity, "theta": first._inference}
        inference = Restated(**parts, solved=solved, theta_change=theta)
    return replace(
        fit,
        _inference=inference,
        _matrices={**fit._matrices, **matrices},
        _source=replace(fit._source, changes=tuple(changes)),
        first_stage=first,
    )


def _without_rounding(sensitivity: np.ndarray, q2: np.ndarray) -> np.ndarray:
    """Set to zero the entries that are only rounding error, which a change of θ would magnify."""
    size = np.abs(sensitivity) / np.sqrt(np.abs(np.diag(q2)))
    return np.where(size < 1e-13 * size.max(axis=1, keepdims=True), 0.0, sensitivity)
