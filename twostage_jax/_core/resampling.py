"""Refit the stages with each row counted as often as a bootstrap sample holds it."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from twostage_jax._core.stage import StageInput
from twostage_jax._equations.rows import Rows
from twostage_jax._solve.root import Estimate, nan_if_failed, solve_stage


def refit(stages: Sequence[StageInput], factors: Sequence[Array]) -> tuple[list[Array], Array]:
    """Each stage's estimates and the status, for each replicate on axis 0 of `factors`.

    A stage's `factors` multiply the weights of its rows, so no data is copied.
    """

    def replicate(factors: Sequence[Array]) -> tuple[list[Array], Array]:
        estimates: list[Estimate] = []
        for given, factor in zip(stages, factors, strict=True):
            equations = given.equations()
            weight = equations.rows.weight * factor
            # Scaled to the number of rows drawn, which decides whether there are enough.
            drawn = jnp.sign(weight) @ (given.sampling.repeats(given.size) * factor)
            rows = Rows(equations.rows.columns, weight * drawn / weight.sum())
            # The fit itself has been searched for jumps, over the range that replicates cover.
            function = replace(equations.function, piecewise=False)
            resampled = replace(equations, function=function, rows=rows)
            estimates.append(solve_stage(resampled, given.start, *estimates).estimate)
        status = estimates[-1].status
        return [nan_if_failed(estimate.value, status) for estimate in estimates], status

    return jax.vmap(replicate)(factors)
