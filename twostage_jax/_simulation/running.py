"""All the jobs of one call of `simulate`, and running them into memory or a directory."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from twostage_jax._simulation.grid import Cell, identity
from twostage_jax._simulation.outcomes import Extent, InMemory, Piece
from twostage_jax._simulation.plan import Job, Planner
from twostage_jax._simulation.runner import Runner
from twostage_jax._simulation.saved.directory import locked
from twostage_jax._simulation.study import Study
from twostage_jax._simulation.truth import given_truth, large_draw


def plan_jobs(
    planner: Planner, cells: Sequence[Cell], replicates: int, truth: Any, columns: Sequence[str]
) -> list[Job]:
    """A job for each cell, and then the large draws. `columns` are those that `truth` names."""
    jobs = [planner.job(cell, replicates) for cell in cells]
    all_terms = list(dict.fromkeys(term for job in jobs for term in job.extent.terms))
    large_numbers: dict[Hashable, int] = {}
    for number, job in enumerate(jobs[:]):
        given, needed = given_truth(truth, columns, job.cell, job.extent.terms, all_terms), None
        if np.isnan(given).any():
            large = large_draw(planner, job)
            key = identity(large.cell, large.cell), large.extent.replicates
            if (needed := large_numbers.setdefault(key, len(jobs))) == len(jobs):
                jobs.append(large)
        jobs[number] = job._replace(extent=job.extent._replace(truth=given, large_draw=needed))
    return jobs


def run_in_memory(
    planned: Sequence[Job], grid: pd.DataFrame, df: float | None, runner: Runner
) -> Study:
    jobs = dict(enumerate(planned))
    store = InMemory(_extents(jobs))
    _run(runner, jobs, {n: [range(job.extent.replicates)] for n, job in jobs.items()}, store.keep)
    return Study(grid, range(len(grid)), _extents(jobs), store, df)


def run_in_directory(
    planned: Sequence[Job],
    grid: pd.DataFrame,
    df: float | None,
    runner: Runner,
    folder: Path,
    settings: dict[str, Any],
) -> Study:
    with locked(folder, settings | {"columns": list(grid.columns)}) as directory:
        numbers, jobs = directory.numbers_for(planned), {}
        for number, job in zip(numbers, planned, strict=True):
            large = None if job.extent.large_draw is None else numbers[job.extent.large_draw]
            jobs[number] = job._replace(extent=job.extent._replace(large_draw=large))
        directory.register(jobs, df, runner)
        missing = {n: directory.parts.missing(n, job.extent.replicates) for n, job in jobs.items()}
        _run(runner, jobs, missing, directory.keep)
    return Study(grid, numbers[: len(grid)], _extents(jobs), directory.parts, df)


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
