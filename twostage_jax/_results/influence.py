"""Each unit's influence on the reported terms, as a table."""

from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from twostage_jax._compile.compiled import call_compiled
from twostage_jax._core.influence import influence_on
from twostage_jax._core.stage import StageInput
from twostage_jax._results.inference import Inference
from twostage_jax._results.source import Source, StageSource
from twostage_jax._solve.root import Stage


def influence_table(source: Source, inference: Inference, variance: str) -> pd.DataFrame:
    terms = pd.Index(inference.layout.terms, name="term")

    def part(stage: StageSource, theta: Any, to_terms: np.ndarray) -> pd.DataFrame:
        values = np.asarray(call_compiled(_influences, stage.input, stage.solved, theta))
        own = to_terms[:, : values.shape[1]]
        return pd.DataFrame(values[: len(stage.units)] @ own.T, stage.units, terms)

    second = part(source.stages[-1], source.theta, inference.reported_basis)
    if inference.theta is None:
        return second
    transfer = inference.reported_basis @ inference.along_theta
    first = part(source.stages[0], np.zeros(0), transfer * (variance == "est"))
    if source.shared:
        return second + first.to_numpy()
    parts = [table.set_axis(table.index.to_flat_index()) for table in (second, first)]
    return pd.concat(parts, keys=["second", "first"], names=["stage", "unit"])


def _influences(given: StageInput, stage: Stage, theta: Array) -> Array:
    return influence_on(stage, given, given.equations().given(theta))[0].values()
