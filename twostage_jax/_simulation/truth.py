"""True values: the user's, or the population value β*(θ*) from a very large draw.

The draw is fitted in blocks whose estimates are averaged, which keeps memory bounded. That adds a
bias of order 1 / (rows in a block), far below the reported error.

A learned first stage has no θ*. Each block learns its own, from a sample of the cell's size, and a
term has a population value only if the blocks agree on it.
"""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from twostage_jax._errors import SpecError, TwoStageError, warn
from twostage_jax._explain import explained
from twostage_jax._options import check_among
from twostage_jax._simulation.grid import Cell
from twostage_jax._simulation.outcomes import REPLICATES_PER_BLOCK, Extent, Outcomes, Store, blocks
from twostage_jax._simulation.plan import Job, Planner

_LEAST_ROWS = 2**22
_ROWS_PER_CELL_ROW = 400  # so the truth's error is at most 1/20 of a replicate's standard error
_BLOCK_ROWS, _LEAST_BLOCK_ROWS = 2**18, 2**12
_LARGEST_ARRAY = 2**23

_ADVICE = "Give truth= for every term, so that no large draw is needed."
_FAILED = (
    "The fit to the large draw failed in the cell {cell}, so its bias and coverage are NaN. Check "
    "that the model is identified there, or give truth=."
)
_IMPRECISE = (
    "The true values from the large draw are imprecise in the cell {cell}, so its bias and "
    "coverage are unreliable. If a count in the draw does not grow with n, as for a validation "
    "subset of fixed size, give truth=."
)
_UNFINISHED = "The study is unfinished: some true values are missing, so bias and coverage are NaN."


class Truth(NamedTuple):
    """By term. NaN stands for a value that is not known."""

    value: np.ndarray
    mcse: np.ndarray


def given_truth(
    truth: Any, columns: Sequence[str], cell: Cell, terms: Sequence[str], all_terms: Sequence[str]
) -> np.ndarray:
    """What the user's `truth` says of one cell's terms; NaN where it is silent."""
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
        check_among("truth", term, all_terms)
        number = np.asarray(value).item() if np.ndim(value) == 0 else None
        if not (isinstance(number, Real) and math.isfinite(number)):
            raise SpecError(f"The truth of {term!r} must be a finite number, not {value!r}.")
    return np.array([truth.get(term, np.nan) for term in terms], float)


def large_draw(planner: Planner, job: Job) -> Job:
    """Its cell has only the columns that the draws read, so cells of any size can share it."""
    cell, draws = job.cell, planner.draws.values()
    sizes = ["n"] if planner.learned else [draw.size for draw in draws]
    needed = max(_LEAST_ROWS, _ROWS_PER_CELL_ROW * max((cell[s] for s in sizes), default=0))
    rows = 2 ** math.ceil(math.log2(needed))
    # A block as large as memory allows, but never smaller than the cell's own samples.
    room = max(_LARGEST_ARRAY, *(call.program.largest_array for call in job.calls))
    block = max(_BLOCK_ROWS, rows // 64)
    while block >= _LEAST_BLOCK_ROWS:
        read = (name for draw in draws for name in draw.depends_on)
        large_cell = {name: block if name in sizes else cell[name] for name in read}
        try:
            large = planner.job(large_cell, rows // block, large=True)
        except TwoStageError as error:
            raise SpecError(
                f"The large draw for the true values failed. {error} {_ADVICE}"
            ) from None
        if large.calls[-1].program.layout != job.calls[-1].program.layout:
            raise SpecError(f"The terms change with the sample size. {_ADVICE}")
        if all(call.program.largest_array <= room for call in large.calls):
            return large
        block //= 2
    raise SpecError(f"A draw large enough to give the true values needs too much memory. {_ADVICE}")


def completed_truths(
    grid: pd.DataFrame, numbers: Sequence[int], extents: Mapping[int, Extent], store: Store
) -> dict[int, Truth]:
    """Each cell's truth, with the terms that the user left out filled in from its large draw."""
    truths = {n: Truth(extents[n].truth, np.zeros(len(extents[n].terms))) for n in numbers}
    draws = [extents[number].large_draw for number in numbers]
    needy = {numbers[row]: (row, draw) for row, draw in enumerate(draws) if draw is not None}
    large = dict(blocks(store, {number: extents[number] for _, number in needy.values()}))
    own = {number: extents[number] for number in needy}
    for number, replicates in blocks(store, own, most=REPLICATES_PER_BLOCK):
        row, large_number = needy[number]
        problem: str | None = _UNFINISHED
        if len(large[large_number].status) == extents[large_number].replicates:
            fill = _filled_after_learning if extents[number].learned else _filled
            truths[number], problem = fill(truths[number].value, large[large_number], replicates)
        if problem:
            warn(problem.format(cell=grid.iloc[[row]].to_dict("records")[0]))
    return truths


def _filled(given: np.ndarray, large: Outcomes, replicates: Outcomes) -> tuple[Truth, str | None]:
    unknown = np.isnan(given)
    value = np.where(unknown, large.estimate.mean(axis=0), given)
    mcse = np.where(unknown, np.sqrt(np.mean(large.se_est**2, axis=0) / len(large.status)), 0.0)
    se = replicates.se_est[replicates.status == 0]
    problem = _FAILED if large.status.any() else None
    if len(se) and np.any(mcse > np.sqrt(np.mean(se**2, axis=0)) / 10 + 1e-10 * np.abs(value)):
        problem = _IMPRECISE
    return Truth(value, mcse), problem


def _filled_after_learning(
    given: np.ndarray, large: Outcomes, replicates: Outcomes
) -> tuple[Truth, str | None]:
    large, replicates = (part._replace(se_est=part.se_fix) for part in (large, replicates))
    truth, problem = _filled(given, large, replicates)
    # Chance gives 16 blocks four times the variance that they should have once in 4 million times.
    varies = np.isnan(given) & (large.estimate.var(0, ddof=1) > 4 * np.mean(large.se_fix**2, 0))
    return Truth(*(np.where(varies, np.nan, part) for part in truth)), problem
