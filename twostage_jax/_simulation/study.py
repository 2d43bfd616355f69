"""The result of a simulation."""

import functools
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from twostage_jax._memory import check_memory
from twostage_jax._options import check_level
from twostage_jax._results.intervals import VARIANCES
from twostage_jax._simulation.measures import MEASURES, Tally
from twostage_jax._simulation.outcomes import (
    NOT_RUN,
    Extent,
    InMemory,
    Outcomes,
    Store,
    blocks,
    size_in_bytes,
)
from twostage_jax._simulation.plotting import plot_summary
from twostage_jax._simulation.saved.directory import open_saved
from twostage_jax._simulation.truth import completed_truths

RESULT_COLUMNS = (
    *("replicate", "term", "estimate", "se_fix", "se_est", "status", "variance", "failed"),
    *MEASURES,
    *(f"{name}_mcse" for name in MEASURES),
)

HELD_IN_MEMORY = 2**26
"""The most bytes of saved results that a study copies, so as not to depend on its directory."""


class Study:
    """The replicates of a simulation, and their summary. It comes from `simulate` or `load`."""

    def __init__(
        self,
        grid: pd.DataFrame,
        numbers: Sequence[int],
        extents: Mapping[int, Extent],
        store: Store,
        df: float | None,
    ) -> None:
        if not isinstance(store, InMemory) and size_in_bytes(extents) <= HELD_IN_MEMORY:
            store = InMemory(extents, store)
        self._grid, self._store, self._df = grid, store, df
        self._numbers = list(numbers)
        self._extents = {number: extents[number] for number in self._numbers}
        self._truths = completed_truths(grid, numbers, extents, store)

    @classmethod
    def load(cls, directory: str | os.PathLike[str]) -> "Study":
        """Open what `simulate(..., directory=)` saved, without running anything.

        It has every cell that was ever asked for there. If a run is unfinished, there is a warning,
        and the study has the replicates that are done.

        Raises:
            DataError: The directory holds no study, is damaged, or is from a later release.
        """
        return cls(*open_saved(directory))

    @functools.cached_property
    def replicates(self) -> pd.DataFrame:
        """A row per cell, replicate and term. A failed replicate has a nonzero `status` and NaN."""
        extents = [self._extents[number] for number in self._numbers]
        length = sum(extent.replicates * len(extent.terms) for extent in extents)
        check_memory(
            length * 8 * (self._grid.shape[1] + 16),
            f"A table of {length:,} rows",
            "Use summary(), or save the study with directory= and read its files in parts.",
        )
        found = self._store.read(self._extents, 0, max(extent.replicates for extent in extents))
        vectors = dict(zip(self._extents, found, strict=True))

        def rows(number: int) -> dict[str, Any]:
            (finished,) = np.nonzero(vectors[number][:, -1] != NOT_RUN)
            outcomes, terms = Outcomes.of(vectors[number][finished]), self._extents[number].terms
            return {
                "replicate": np.repeat(finished, len(terms)),
                "term": np.tile(np.array(terms, dtype=object), len(finished)),
                "estimate": outcomes.estimate.ravel(),
                "se_fix": outcomes.se_fix.ravel(),
                "se_est": outcomes.se_est.ravel(),
                "status": np.repeat(outcomes.status, len(terms)),
            }

        return self._with_grid(map(rows, self._numbers))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row per cell, term and variance, over the replicates that succeeded.

        `coverage` is that of `level` intervals, and `power` is how often they exclude zero, or
        1 for a ratio. `model_se` is the root of the mean variance, and `variance_ratio` the mean of
        V_est / V_fix. `failed` counts the other replicates. Each `*_mcse` is a Monte Carlo standard
        error. A `Learned` spec has no rows for "est".
        """
        check_level(level)
        tallies = {n: Tally(self._extents[n], t, level, self._df) for n, t in self._truths.items()}
        for number, outcomes in blocks(self._store, self._extents):
            tallies[number].add(outcomes)

        def rows(number: int) -> dict[str, Any]:
            found, terms = tallies[number].measures(), self._extents[number].terms
            count = 1 if self._extents[number].learned else len(VARIANCES)
            return {
                "term": np.repeat(np.array(terms, dtype=object), count),
                "variance": np.tile(np.array(VARIANCES[:count], dtype=object), len(terms)),
                **{name: found[name][0][:, :count].ravel() for name in MEASURES},
                "failed": np.full(len(terms) * count, tallies[number].failed),
                **{f"{name}_mcse": found[name][1][:, :count].ravel() for name in MEASURES},
            }

        return self._with_grid(map(rows, self._numbers))

    def plot(
        self,
        measure: str = "coverage",
        x: str | None = None,
        *,
        terms: str | Sequence[str] | None = None,
        by: str | None = None,
        where: str | Mapping[str, Any] | None = None,
        level: float = 0.95,
        ax: Any = None,
    ) -> Any:
        """A measure against a grid column, with bands of ±1.96 Monte Carlo standard errors.

        There is a panel for each term, and a row of panels for each setting of the other columns
        that vary. Cells are never averaged. It needs the extra `plot`.

        Args:
            measure: "coverage", "variance_ratio", "bias", "power", "empirical_se" or "model_se".
            x: A grid column; by default the first that varies.
            terms: The terms to show; by default all.
            by: A grid column, or "term", whose values get a line each in place of a panel.
            where: The cells to show: a dict from column to a value or a list of them, or a
                condition for `DataFrame.query`, such as "n_first == 10 * n".
            level: As for `summary`.
            ax: matplotlib axes to draw on, if there is one panel.

        Returns:
            The matplotlib figure.
        """
        grid = list(self._grid.columns)
        return plot_summary(self.summary(level), grid, measure, x, terms, by, where, level, ax)

    def _with_grid(self, by_cell: Iterable[dict[str, Any]]) -> pd.DataFrame:
        parts = list(by_cell)
        owners = np.repeat(np.arange(len(parts)), [len(part["term"]) for part in parts])
        table = self._grid.take(owners).reset_index(drop=True)
        for name in parts[0]:
            table[name] = np.concatenate([part[name] for part in parts])
        return table

    def __repr__(self) -> str:
        failures = (outcomes.status for _, outcomes in blocks(self._store, self._extents))
        count = max(extent.replicates for extent in self._extents.values())
        failed = sum(map(np.count_nonzero, failures))
        return f"Study(cells={len(self._numbers)}, replicates={count}, failed={failed})"
