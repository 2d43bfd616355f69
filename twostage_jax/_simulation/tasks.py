"""A task: consecutive replicates of some cells, which share first stages and draws if they can."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from twostage_jax._compile.settings import own_settings
from twostage_jax._simulation.calls import fit_replicates
from twostage_jax._simulation.grid import Cell
from twostage_jax._simulation.keys import REPLICATE_STREAMS, TRUTH_STREAMS, replicate_keys
from twostage_jax._simulation.outcomes import Extent, Piece
from twostage_jax._simulation.plan import Call, Plan

_ROWS_PER_TRAINED_ROW = 1000


class Job(NamedTuple):
    """A cell to simulate; or, if `large`, a draw for true values, whose blocks are `replicates`."""

    cell: Cell
    plan: Plan
    replicates: int
    large: bool

    @property
    def extent(self) -> Extent:
        program = self.plan.second.program
        terms, ratios = program.layout.terms, list(program.layout.ratios)
        return Extent(self.replicates, terms, ratios, program.sweep.learned)


class Task(NamedTuple):
    """`numbers` say where each plan's results are filed."""

    numbers: Sequence[int]
    plans: Sequence[Plan]
    large: bool
    replicates: range

    @property
    def chunk(self) -> int:
        return max(call.program.sweep.chunk for plan in self.plans for call in plan.calls)

    @property
    def rows(self) -> int:
        """How many rows one replicate of all the cells fits, or the equivalent in training."""
        firsts = {plan.first.identity: plan.first.rows for plan in self.plans if plan.first}
        cost = _ROWS_PER_TRAINED_ROW if self.plans[0].second.program.sweep.learned else 1
        return cost * sum(firsts.values()) + sum(plan.second.rows for plan in self.plans)


@own_settings()
def run_task(task: Task, seed: int) -> list[Piece]:
    # From the start of a chunk, so that a replicate's place in it, and its rounding, never change.
    extra = task.replicates.start % task.chunk
    start, stop = task.replicates.start - extra, task.replicates.stop
    streams = TRUTH_STREAMS if task.large else REPLICATE_STREAMS
    keys, first_keys = (replicate_keys(seed, stream, start, stop) for stream in streams)

    firsts = list({plan.first.identity: plan.first for plan in task.plans if plan.first}.values())
    fitted: dict[object, np.ndarray] = {}
    for indices in _by_program(firsts):
        calls = [firsts[index] for index in indices]
        vectors = fit_replicates(calls, first_keys, np.zeros((len(calls), len(keys), 0)))
        fitted |= {call.identity: found for call, found in zip(calls, vectors, strict=True)}

    pieces, nothing = [], np.zeros((len(keys), 0))
    for indices in _by_program([plan.second for plan in task.plans]):
        plans = [task.plans[index] for index in indices]
        first = np.array([fitted[plan.first.identity] if plan.first else nothing for plan in plans])
        vectors = fit_replicates([plan.second for plan in plans], keys, first)[:, extra:]
        pieces.append(Piece([task.numbers[index] for index in indices], start + extra, vectors))
    return pieces


def _by_program(calls: Sequence[Call]) -> Iterable[list[int]]:
    indices = defaultdict(list)
    for index, call in enumerate(calls):
        indices[call.program].append(index)
    return indices.values()
