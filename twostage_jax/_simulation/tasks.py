"""A task: consecutive replicates of some jobs, which share stages and draws if they can."""

import functools
from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from twostage_jax._compile.settings import own_settings
from twostage_jax._simulation.calls import fit_replicates
from twostage_jax._simulation.keys import replicate_keys
from twostage_jax._simulation.outcomes import Piece
from twostage_jax._simulation.plan import Job
from twostage_jax._simulation.program import Call, Program

_ROWS_PER_TRAINED_ROW = 1000


class Task(NamedTuple):
    """Some replicates of `jobs`, each under the number that its results are filed by."""

    jobs: Mapping[int, Job]
    replicates: range

    @property
    def chunk(self) -> int:
        return max(call.program.sweep.chunk for job in self.jobs.values() for call in job.calls)

    @property
    def earlier(self) -> dict[Hashable, Call]:
        """The distinct calls whose results the last ones take."""
        return {_key(call): call for job in self.jobs.values() for call in job.calls[:-1]}

    @property
    def rows(self) -> int:
        """How many rows one replicate of all the jobs fits, or the equivalent in training."""
        jobs = list(self.jobs.values())
        cost = _ROWS_PER_TRAINED_ROW if jobs[0].extent.learned else 1
        earlier = sum(call.rows for call in self.earlier.values())
        return cost * earlier + sum(job.calls[-1].rows for job in jobs)


@own_settings()
def run_task(task: Task, seed: int) -> list[Piece]:
    # From the start of a chunk, so that a replicate's place in it, and its rounding, never change.
    extra = task.replicates.start % task.chunk
    start, stop = task.replicates.start - extra, task.replicates.stop
    large, nothing = next(iter(task.jobs.values())).large, np.zeros((stop - start, 0))

    @functools.cache
    def keys(streams: tuple[str, ...]) -> np.ndarray:
        return np.stack([replicate_keys(seed, s, large, start, stop) for s in streams], axis=1)

    fitted: dict[Hashable, np.ndarray] = {}
    for program, calls in _by_program(task.earlier).items():
        inputs = keys(program.streams), np.array([nothing] * len(calls))
        fitted |= zip(calls, fit_replicates([*calls.values()], *inputs), strict=True)

    pieces = []
    for program, calls in _by_program({n: job.calls[-1] for n, job in task.jobs.items()}).items():
        earlier = [[fitted[_key(call)] for call in task.jobs[n].calls[:-1]] for n in calls]
        inputs = keys(program.streams), np.array([np.hstack([nothing, *e]) for e in earlier])
        vectors = fit_replicates([*calls.values()], *inputs)[:, extra:]
        pieces.append(Piece(list(calls), start + extra, vectors))
    return pieces


def _key(call: Call) -> Hashable:
    return call.program, call.identity


def _by_program(calls: Mapping[Any, Call]) -> dict[Program, dict[Any, Call]]:
    found: dict[Program, dict[Any, Call]] = defaultdict(dict)
    for key, call in calls.items():
        found[call.program][key] = call
    return found
