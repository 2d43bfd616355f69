"""Estimates with their covariances, and the delta method."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from twostage_jax._engine.stage import from_basis
from twostage_jax._errors import SpecError, listing, suggestion
from twostage_jax._explain import check_indices, explained
from twostage_jax._layout import Layout, flatten
from twostage_jax._tracing.traced import trace


@dataclass(frozen=True, eq=False)
class Inference:
    """A flat estimate whose errors are `basis` times errors with the covariances given here.

    A contrast only changes the basis. Multiplying out first would lose digits when terms are
    nearly collinear.
    """

    value: Any
    layout: Layout
    basis: Any
    cov_fix: Any
    cov_est: Any
    sensitivity: Any

    @property
    def reported(self) -> np.ndarray:
        return self.value[list(self.layout.reported)]

    @property
    def reported_basis(self) -> np.ndarray:
        return self.basis[list(self.layout.reported)]

    def covariance(self, variance: str) -> Any:
        return from_basis(self.reported_basis, self.cov_fix if variance == "fix" else self.cov_est)

    def linear(self, weights: Any, names: Sequence[str] | None) -> "Inference":
        matrix = _weights(weights, self.layout.terms)
        value, layout = flatten(matrix @ self.reported, "contrast", names)
        return replace(
            self, value=value, layout=layout, basis=np.atleast_2d(matrix) @ self.reported_basis
        )

    def transformed(
        self, function: Callable[[Any], Any], names: Sequence[str] | None
    ) -> "Inference":
        def of_flat(flat: Any) -> Any:
            return function(self.layout.unflatten(flat))

        subject = "The contrast's function"
        shapes = jax.tree.map(np.shape, self.layout.unflatten(self.value))
        with explained(subject, f"It is called on fit.beta, whose shape is {shapes}."):
            traced, _ = trace(of_flat, self.value)
            check_indices(subject, traced)
            value, layout = flatten(traced(self.value), "contrast", names)
            gradient = np.asarray(
                jax.jacfwd(lambda x: flatten(traced(x), "contrast")[0])(self.value)
            )
        if not (np.isfinite(value).all() and np.isfinite(gradient).all()):
            raise SpecError("The contrast or its derivative is not finite at the estimate.")
        if flat_terms := [
            t for t, row in zip(layout.labels, gradient, strict=True) if not row.any()
        ]:
            raise SpecError(
                f"The derivative of {listing(flat_terms)} is zero at the estimate, so the delta "
                "method gives no variance. Use a smooth function of the parameters."
            )
        return replace(self, value=value, layout=layout, basis=gradient @ self.basis)


def _weights(weights: Any, terms: list[str]) -> np.ndarray:
    if isinstance(weights, pd.Series) and not isinstance(weights.index, pd.RangeIndex):
        weights = weights.to_dict()
    if isinstance(weights, Mapping):
        for term in weights:
            if term not in terms:
                raise SpecError(
                    f"The contrast names {term!r}, which is no term. {suggestion(term, terms)}"
                )
        weights = [weights.get(term, 0.0) for term in terms]
    elif isinstance(weights, pd.DataFrame) and not isinstance(weights.columns, pd.RangeIndex):
        weights = [_weights(row, terms) for _, row in weights.iterrows()]
    try:
        matrix = np.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        matrix = np.zeros(())
    if matrix.ndim not in (1, 2) or matrix.shape[-1] != len(terms) or not np.isfinite(matrix).all():
        raise SpecError(
            f"A contrast needs a finite weight for each of the {len(terms)} terms "
            f"({listing(terms)}), a mapping from term to weight, or a function of beta."
        )
    return matrix
