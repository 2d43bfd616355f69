"""True values: the user's, or the population value β*(θ*) from a very large draw.

The draw is fitted in blocks whose estimates are averaged, which keeps memory bounded. That adds a
bias of order 1 / (rows in a block), far below the reported error.
"""

import math
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from twostage_jax._errors import SpecError, TwoStageError, suggestion
from twostage_jax._explain import explained
from twostage_jax._simulation.grid import Cell, identity
from twostage_jax._simulation.plan import Plan, Planner
from twostage_jax._simulation.sweep import Outcomes

_LEAST_ROWS = 2**22
_ROWS_PER_CELL_ROW = 400  # so the truth's error is at most 1/20 of a replicate's standard error
_BLOCK_ROWS, _LEAST_BLOCK_ROWS = 2**18, 2**12
_LARGEST_ARRAY = 2**23

_ADVICE = "Give truth= for every term, so that no large draw is needed."


class Truth(NamedTuple):
    """By term. NaN stands for a value that is not known."""

    value: np.ndarray
    mcse: np.ndarray


class LargeDraw(NamedTuple):
    """Equal `identity` means the same draw: cells that differ only in size share one."""

    identity: Hashable
    plan: Plan
    blocks: int


def given_truth(
    truth: Any, columns: Sequence[str], cell: Cell, terms: Sequence[str], all_terms: Sequence[str]
) -> Truth:
    """What the user's `truth` says of one cell's terms."""
    if callable(truth):
        with explained("truth", "It is called with the grid columns that it names."):
            truth = truth(**{name: cell[name] for name in columns})
    if isinstance(truth, pd.Series):
        truth = truth.to_dict()
    if truth is None:
        truth = {}
    if not isinstance(truth, Mapping):
        raise SpecError(
            "truth must be a mapping from term to value, or a function that returns one, not "
            f"{type(truth).__name__}."
        )
    for term, value in truth.items():
        if term not in all_terms:
            raise SpecError(
                f"truth names {term!r}, which is no term. {suggestion(term, all_terms)}"
            )
        number = np.asarray(value).item() if np.ndim(value) == 0 else None
        if not (isinstance(number, Real) and math.isfinite(number)):
            raise SpecError(f"The truth of {term!r} must be a finite number, not {value!r}.")
    return Truth(np.array([truth.get(term, np.nan) for term in terms], float), np.zeros(len(terms)))


def large_draw(planner: Planner, cell: Cell, plan: Plan) -> LargeDraw:
    planner = replace(planner, correction="HC0")  # no other is worth its time at this size
    sizes = [draw.size for draw in planner.draws]
    needed = max(_LEAST_ROWS, _ROWS_PER_CELL_ROW * max(cell[size] for size in sizes))
    rows = 2 ** math.ceil(math.log2(needed))
    # A block as large as memory allows, but never smaller than the cell's own samples.
    room = max(_LARGEST_ARRAY, *(call.largest_array for call in plan.calls))
    block = max(_BLOCK_ROWS, rows // 64)
    while block >= _LEAST_BLOCK_ROWS:
        large_cell = {**cell, **dict.fromkeys(sizes, block)}
        try:
            large = planner.plan(large_cell)
        except TwoStageError as error:
            raise SpecError(
                f"The large draw for the true values failed. {error} {_ADVICE}"
            ) from None
        if large.second.layout != plan.second.layout:
            raise SpecError(f"The terms change with the sample size. {_ADVICE}")
        if all(call.largest_array <= room for call in large.calls):
            columns = [name for draw in planner.draws for name in draw.depends_on]
            return LargeDraw((identity(large_cell, columns), rows), large, rows // block)
        block //= 2
    raise SpecError(f"A draw large enough to give the true values needs too much memory. {_ADVICE}")


def completed(given: Truth, blocks: Outcomes, replicates: Outcomes, cell: Cell) -> Truth:
    """Fill in the terms that the user left out."""
    if blocks.status.any():
        warnings.warn(
            f"The fit to the large draw failed in the cell {dict(cell)}, so its bias and coverage "
            "are NaN. Check that the model is identified there, or give truth=.",
            stacklevel=3,
        )
    unknown = np.isnan(given.value)
    value = np.where(unknown, blocks.estimate.mean(axis=0), given.value)
    mcse = np.where(unknown, np.sqrt(np.mean(blocks.se_est**2, axis=0) / len(blocks.status)), 0.0)
    se = replicates.se_est[replicates.status == 0]
    if len(se) and np.any(mcse > np.sqrt(np.mean(se**2, axis=0)) / 10 + 1e-10 * np.abs(value)):
        warnings.warn(
            f"The true values from the large draw are imprecise in the cell {dict(cell)}, so its "
            "bias and coverage are unreliable. If a count in the draw does not grow with n, as "
            "for a validation subset of fixed size, give truth=.",
            stacklevel=3,
        )
    return Truth(value, mcse)
