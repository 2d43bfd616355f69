"""Linear contrasts, and functions of β and θ by the delta method."""

import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from twostage_jax._compile.derivatives import with_every_derivative
from twostage_jax._compile.indices import computes_indices
from twostage_jax._compile.traced import trace
from twostage_jax._errors import SpecError, listing
from twostage_jax._explain import check_indices, explained, run_checked
from twostage_jax._layout import check_distinct, flatten
from twostage_jax._options import check_among
from twostage_jax._results.inference import Inference
from twostage_jax._results.source import Step


def linear(before: Inference, weights: Any, names: Sequence[str] | None) -> tuple[Inference, Step]:
    terms, reported = before.layout.terms, np.array(before.layout.reported)
    if chosen := _term_names(weights):
        matrix = np.array([_weights({term: 1.0}, terms) for term in chosen])
        check_distinct(chosen, "The terms of a contrast")
        value, layout = flatten(matrix @ before.reported, "contrast", names)
        layout = replace(layout, labels=tuple(chosen)) if names is None else layout
    else:
        matrix = _weights(weights, terms)
        value, layout = flatten(matrix @ before.reported, "contrast", names)
    matrix = np.atleast_2d(matrix)
    # A ratio that is only selected is still a ratio.
    selects = (np.count_nonzero(matrix, axis=1) == 1) & (matrix @ before.layout.is_ratio == 1)
    layout = replace(layout, ratios=tuple(itertools.compress(layout.labels, selects)))
    after = before.changed(value, layout, matrix @ before.reported_basis)
    return after, lambda flat, theta: matrix @ flat[reported]


def transformed(
    before: Inference, function: Callable[..., Any], names: Sequence[str] | None
) -> tuple[Inference, Step]:
    subject, stages = "The contrast's function", [before]
    if _takes_theta(function):
        if before.theta is None:
            raise SpecError(f"{subject} takes (beta, theta), but this fit has a single stage.")
        stages.append(before.theta)

    def pytrees(*flat: Any) -> list[Any]:
        return [stage.layout.unflatten(x) for stage, x in zip(stages, flat, strict=False)]

    at = before.value, np.zeros(0) if before.theta is None else before.theta.value
    shapes = [jax.tree.map(np.shape, tree) for tree in pytrees(*at)]
    context = f"It is called on fit.beta, whose shape is {shapes[0]}"
    context += f", and fit.theta, whose shape is {shapes[1]}." if shapes[1:] else "."

    def step(flat: Any, theta: Any) -> Any:
        return flatten(traced(flat, theta), "contrast")[0]

    with explained(subject, context):
        traced, _ = trace(lambda *flat: function(*pytrees(*flat)), *at)
        check_indices(subject, traced)
        if computes_indices(traced):
            run_checked(subject, traced, *at)
        traced = with_every_derivative(traced, *at)
        value, layout = flatten(traced(*at), "contrast", names)
        in_beta = np.asarray(jax.jacfwd(step)(*at))
        in_theta = np.zeros((len(value), len(at[1])))
        if stages[1:]:
            in_theta = np.asarray(jax.jacfwd(step, argnums=1)(*at))
    gradient = np.hstack([in_beta, in_theta])
    if not (np.isfinite(value).all() and np.isfinite(gradient).all()):
        raise SpecError("The contrast or its derivative is not finite at the estimate.")
    if flat_terms := [t for t, row in zip(layout.labels, gradient, strict=True) if not row.any()]:
        raise SpecError(
            f"The derivative of {listing(flat_terms)} is zero at the estimate, so the delta "
            "method gives no variance. Use a smooth function of the parameters."
        )
    basis = in_beta @ before.basis + in_theta @ before.theta_basis
    return before.changed(value, layout, basis), step


def with_ratios(inference: Inference, ratios: tuple[str, ...] | None) -> Inference:
    if ratios is None:
        return inference
    values = dict(zip(inference.layout.labels, inference.value, strict=True))
    for term in ratios:
        check_among("ratios=", term, values)
        if values[term] <= 0:
            raise SpecError(f"The ratio {term!r} is {values[term]:.3g}, which has no logarithm.")
    return replace(inference, layout=replace(inference.layout, ratios=ratios))


def _takes_theta(function: Callable[..., Any]) -> bool:
    """Whether it needs two arguments. One with a default, as in `lambda b, k=2`, is not θ."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    needed = [
        p.name
        for p in parameters
        if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) and p.default is p.empty
    ]
    if needed == ["theta", "beta"]:
        raise SpecError("The contrast's function must take (beta, theta), in that order.")
    return len(needed) == 2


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
