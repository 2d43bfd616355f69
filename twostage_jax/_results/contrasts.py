"""Linear contrasts."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from twostage_jax._errors import SpecError, listing
from twostage_jax._layout import Layout, check_distinct, flatten
from twostage_jax._options import check_among
from twostage_jax._results.inference import Inference


def linear(before: Inference, weights: Any, names: Sequence[str] | None) -> Inference:
    matrix, layout = as_matrix(before.layout, weights, names)
    reported = np.array(before.layout.reported)
    value, basis = matrix @ before.reported, matrix @ before.reported_basis
    return before.then(lambda flat, _: matrix @ flat[reported], value, layout, basis)


def as_matrix(
    before: Layout, weights: Any, names: Sequence[str] | None
) -> tuple[np.ndarray, Layout]:
    """A row for each contrast and a column for each reported term, and the contrasts' layout."""
    if chosen := _term_names(weights):
        matrix = np.array([_weights({term: 1.0}, before.terms) for term in chosen])
        check_distinct(chosen, "The terms of a contrast")
    else:
        matrix = _weights(weights, before.terms)
    layout = flatten(np.zeros(matrix.shape[:-1]), "contrast", names)[1]
    if chosen and names is None:
        layout = replace(layout, labels=tuple(chosen))
    matrix = np.atleast_2d(matrix)
    # A ratio that is only selected is still a ratio.
    selects = (np.count_nonzero(matrix, axis=1) == 1) & (matrix @ before.is_ratio == 1)
    return matrix, replace(layout, ratios=tuple(itertools.compress(layout.labels, selects)))


def with_ratios(inference: Inference, ratios: tuple[str, ...] | None) -> Inference:
    if ratios is None:
        return inference
    values = dict(zip(inference.layout.labels, inference.value, strict=True))
    for term in ratios:
        check_among("ratios=", term, values)
        if values[term] <= 0:
            raise SpecError(f"The ratio {term!r} is {values[term]:.3g}, which has no logarithm.")
    return replace(inference, layout=replace(inference.layout, ratios=ratios))


def _term_names(weights: Any) -> list[str]:
    if isinstance(weights, str):
        return [weights]
    is_list = isinstance(weights, list | tuple | pd.Index)
    return list(weights) if is_list and all(isinstance(item, str) for item in weights) else []


def _weights(weights: Any, terms: list[str]) -> np.ndarray:
    if isinstance(weights, pd.Series) and not isinstance(weights.index, pd.RangeIndex):
        weights = weights.to_dict()
    if isinstance(weights, Mapping):
        for term in weights:
            check_among("The contrast", term, terms)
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
