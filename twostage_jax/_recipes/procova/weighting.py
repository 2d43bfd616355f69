"""Get sampling weights to the model inside a scikit-learn pipeline, search or ensemble."""

import functools
import inspect
import sys
from collections.abc import Iterator
from typing import Any

from twostage_jax._errors import SpecError


def weight_keyword(learner: Any, subject: str) -> str:
    """The keyword of `learner.fit` that takes the weights. It may change `learner`, a copy."""
    if "sklearn" in sys.modules and sys.modules["sklearn"].get_config()["enable_metadata_routing"]:
        return "sample_weight"  # The user's own requests say where they go.
    if steps := getattr(learner, "steps", None):
        name, last = steps[-1]
        return f"{name}__{weight_keyword(last, subject)}"
    parameters = inspect.signature(learner.fit).parameters
    if "sample_weight" not in parameters:
        if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
            raise SpecError(
                f"{subject} takes no sample_weight, so weights= cannot apply to it. Choose "
                "another, or pass the historical table as ts.Sample(table) to leave it unweighted."
            )
        # A wrapper, such as a search, hands its keywords to the model that it wraps.
        for inner in (getattr(learner, name, None) for name in ("estimator", "regressor")):
            if hasattr(inner, "fit"):
                weight_keyword(inner, subject)
    for pipeline in _pipelines(learner):
        pipeline.__class__ = _weighted(pipeline.__class__)
    return "sample_weight"


def _pipelines(node: Any) -> Iterator[Any]:
    """The outermost pipelines that predict, among an estimator's parameters and candidates."""
    if isinstance(node, dict | list | tuple):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _pipelines(child)
    elif getattr(node, "steps", None):
        if hasattr(node, "predict") or node.steps[-1][1] in (None, "passthrough"):
            yield node
    elif type(node).__name__.startswith("Bagging"):
        return  # It weights a pipeline by itself, in drawing its rows.
    elif hasattr(node, "get_params") and not isinstance(node, type):
        yield from _pipelines(node.get_params(deep=False))


@functools.cache
def _weighted(pipeline: Any) -> type:
    """A subclass whose `fit` takes `sample_weight`, as whatever wraps a model expects."""
    if "sample_weight" in inspect.signature(pipeline.fit).parameters:
        return pipeline

    def fit(self: Any, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Any:
        if sample_weight is not None:
            params[weight_keyword(self, "The last step of a pipeline")] = sample_weight
        return pipeline.fit(self, X, y, **params)

    return type(pipeline.__name__, (pipeline,), {"fit": fit})
