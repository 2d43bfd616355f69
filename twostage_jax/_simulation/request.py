"""All the work that one call of `simulate` asks for, and running it into memory or a directory."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from twostage_jax._simulation.grid import Cell, identity
from twostage_jax._simulation.outcomes import Extent, InMemory, Piece
from twostage_jax._simulation.plan import Planner
from twostage_jax._simulation.runner import Runner
from twostage_jax._simulation.saved.directory import locked
from twostage_jax._simulation.study import Study
from twostage_jax._simulation.tasks import Job
from twostage_jax._simulation.truth import Entry, given_truth, large_draw


class Request(NamedTuple):
    """`jobs` are the cells and then the large draws, and `entries` number them in that order."""

    jobs: list[Job]
    entries: list[Entry]

    def renumbered(self, numbers: Sequence[int]) -> tuple[dict[int, Job], list[Entry]]:
        entries = [
            Entry(numbers[number], given, None if large is None else numbers[large])
            for number, given, large in self.entries
        ]
        return dict(zip(numbers, self.jobs, strict=True)), entries


def plan_request(
    planner: Planner, cells: Sequence[Cell], replicates: int, truth: Any, columns: Sequence[str]
) -> Request:
    """`columns` are those that a `truth` function names."""
    jobs = [Job(cell, planner.plan(cell), replicates, large=False) for cell in cells]
    all_terms = list(dict.fromkeys(term for job in jobs for term in job.extent.terms))
    entries, large_numbers = [], dict[Hashable, int]()
    for number, job in enumerate(jobs[:]):
        given, needed = given_truth(truth, columns, job.cell, job.extent.terms, all_terms), None
        if np.isnan(given).any():
            large = large_draw(planner, job.cell, job.plan)
            key = identity(large.cell, large.cell), large.replicates
            if (needed := large_numbers.setdefault(key, len(jobs))) == len(jobs):
                jobs.append(large)
        entries.append(Entry(number, given, needed))
    return Request(jobs, entries)


def run_in_memory(request: Request, grid: pd.DataFrame, df: float | None, runner: Runner) -> Study:
    jobs = dict(enumerate(request.jobs))
    store = InMemory(_extents(jobs))
    _run(
        runner, jobs, {number: [range(job.replicates)] for number, job in jobs.items()}, store.keep
    )
    return Study(grid, request.entries, _extents(jobs), store, df)


def run_in_directory(
    request: Request, grid: pd.DataFrame, df: float | None, runner: Runner, folder: Path
) -> Study:
    planner = runner.planner
    settings = {
        "seed": runner.seed,
        "correction": planner.correction,
        "first_rows": planner.first_rows,
        "second_rows": planner.second_rows,
        "columns": list(grid.columns),
    }
    with locked(folder, settings) as directory:
        jobs, entries = request.renumbered(directory.numbers_for(request.jobs))
        directory.register(jobs, entries, df, runner)
        missing = {n: directory.parts.missing(n, job.replicates) for n, job in jobs.items()}
        _run(runner, jobs, missing, directory.keep)
    return Study(grid, entries, _extents(jobs), directory.parts, df)


def _run(
    runner: Runner,
    jobs: Mapping[int, Job],
    missing: Mapping[int, Sequence[range]],
    keep: Callable[[list[Piece]], None],
) -> None:
    # True values come first, so that an unfinished study already has its coverage.
    for large, title in ((True, "true values"), (False, "simulating")):
        runner.run({n: job for n, job in jobs.items() if job.large == large}, missing, keep, title)


def _extents(jobs: Mapping[int, Job]) -> dict[int, Extent]:
    return {number: job.extent for number, job in jobs.items()}
