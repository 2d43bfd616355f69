"""The result of a simulation."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from twostage_jax._results.intervals import VARIANCES
from twostage_jax._simulation.measures import MEASURES, measures
from twostage_jax._simulation.sweep import Outcomes
from twostage_jax._simulation.truth import Truth

RESULT_COLUMNS = (
    *("replicate", "term", "estimate", "se_fix", "se_est", "status", "variance", "failed"),
    *MEASURES,
    *(f"{name}_mcse" for name in MEASURES),
)


class CellResult(NamedTuple):
    terms: list[str]
    outcomes: Outcomes
    truth: Truth


class Study:
    """The replicates of a simulation, and their summary. It comes from `simulate`, and pickles."""

    def __init__(self, grid: pd.DataFrame, cells: Sequence[CellResult], df: float | None) -> None:
        self._grid, self._cells, self._df = grid, cells, df

    @functools.cached_property
    def replicates(self) -> pd.DataFrame:
        """A row per cell, replicate and term. A failed replicate has a nonzero `status` and NaN."""

        def rows(cell: CellResult) -> dict[str, Any]:
            outcomes = cell.outcomes
            count, terms = outcomes.estimate.shape
            return {
                "replicate": np.repeat(np.arange(count), terms),
                "term": np.tile(np.array(cell.terms, dtype=object), count),
                "estimate": outcomes.estimate.ravel(),
                "se_fix": outcomes.se_fix.ravel(),
                "se_est": outcomes.se_est.ravel(),
                "status": np.repeat(outcomes.status, terms),
            }

        return self._with_grid(map(rows, self._cells))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row per cell, term and variance, over the replicates that succeeded.

        `coverage` is that of `level` intervals, and `power` is how often they exclude zero.
        `model_se` is the root of the mean variance, and `variance_ratio` the mean of V_est / V_fix.
        `failed` counts the other replicates. Each `*_mcse` is a Monte Carlo standard error.
        """

        def rows(cell: CellResult) -> dict[str, Any]:
            df = cell.outcomes.df
            df = df if self._df is None else np.full(len(df), self._df)
            found = [measures(cell.outcomes, cell.truth, v, df, level) for v in VARIANCES]

            def interleaved(name: str, part: int) -> np.ndarray:
                return np.column_stack([by_name[name][part] for by_name in found]).ravel()

            terms = np.repeat(np.array(cell.terms, dtype=object), len(VARIANCES))
            return {
                "term": terms,
                "variance": np.tile(np.array(VARIANCES, dtype=object), len(cell.terms)),
                **{name: interleaved(name, 0) for name in MEASURES},
                "failed": np.full(len(terms), np.count_nonzero(cell.outcomes.status)),
                **{f"{name}_mcse": interleaved(name, 1) for name in MEASURES},
            }

        return self._with_grid(map(rows, self._cells))

    def _with_grid(self, by_cell: Iterable[dict[str, Any]]) -> pd.DataFrame:
        parts = list(by_cell)
        owners = np.repeat(np.arange(len(parts)), [len(part["term"]) for part in parts])
        table = self._grid.take(owners).reset_index(drop=True)
        for name in parts[0]:
            table[name] = np.concatenate([part[name] for part in parts])
        return table

    def __repr__(self) -> str:
        failed = sum(np.count_nonzero(cell.outcomes.status) for cell in self._cells)
        count = len(self._cells[0].outcomes.status)
        return f"Study(cells={len(self._cells)}, replicates={count}, failed={failed})"
