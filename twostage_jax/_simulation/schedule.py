"""The order of work: cells that share programs run together, so that few compile twice."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax

from twostage_jax._engine.batches import batch_size, power_of_two
from twostage_jax._simulation.plan import Call, Plan
from twostage_jax._tracing.compiled import CAPACITY

PROGRAMS_PER_WINDOW = CAPACITY // 2
_ROWS_PER_TASK = 2**20


class Task(NamedTuple):
    """Consecutive replicates of the cells that have one first stage in common."""

    cells: list[int]
    start: int
    replicates: int


@dataclass
class Window:
    """Cells whose programs all fit in the cache. Each program comes with the one that feeds it."""

    programs: dict[Hashable, tuple[Call, Call | None]] = field(default_factory=dict)
    groups: dict[Hashable, list[int]] = field(default_factory=lambda: defaultdict(list))

    def tasks(self, plans: Sequence[Plan], counts: Sequence[int], workers: int) -> Iterator[Task]:
        for cells in self.groups.values():
            total, calls = counts[cells[0]], [call for i in cells for call in plans[i].calls]
            share = total * len(self.groups) // (4 * workers)
            rows = max(call.rows for call in calls)
            wanted = power_of_two(min(share, _ROWS_PER_TASK // rows), batch_size())
            # Whole chunks of every program, so that a replicate's place in its chunk never changes.
            length = max(wanted, *(call.sweep.chunk for call in calls))
            for start in range(0, total, length):
                yield Task(cells, start, min(length, total - start))


def windows(plans: Sequence[Plan], counts: Sequence[int]) -> Iterator[Window]:
    by_program: dict[Hashable, list[int]] = defaultdict(list)
    for index, plan in enumerate(plans):
        by_program[_program(plan.calls[0])].append(index)

    window = Window()
    for cells in by_program.values():
        # Start afresh rather than part the cells that could share a first stage, if they fit.
        if _overflows(window, [plans[index] for index in cells]):
            yield window
            window = Window()
        for index in cells:
            first, second = plans[index]
            if _overflows(window, [plans[index]]):
                yield window
                window = Window()
            if first is not None:
                window.programs.setdefault(_program(first), (first, None))
            window.programs.setdefault(_program(second), (second, first))
            window.groups[first.identity if first else index, counts[index]].append(index)
    yield window


def _overflows(window: Window, plans: Sequence[Plan]) -> bool:
    needed = {_program(call) for plan in plans for call in plan.calls}
    return bool(window.programs) and len(needed | window.programs.keys()) > PROGRAMS_PER_WINDOW


def _program(call: Call) -> Hashable:
    return jax.tree.structure(call.sweep)
