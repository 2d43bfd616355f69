"""Run the cells' programs on all cores. Compiled code releases the GIL, so threads will do."""

import itertools
import os
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from tqdm import tqdm

from twostage_jax._simulation.plan import Call, Plan
from twostage_jax._simulation.sweep import (
    Outcomes,
    batch_size,
    blank_estimates,
    power_of_two,
    root_key,
    run_batch,
)
from twostage_jax._tracing.compiled import CAPACITY, call_compiled

T = TypeVar("T")

# Each sample has its own stream of keys: (second stage or the only sample, first stage).
REPLICATE_STREAMS = (0, 1)
TRUTH_STREAMS = (2, 3)

_ROWS_PER_TASK = 2**20


def available_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@dataclass(frozen=True)
class Runner:
    seed: int
    workers: int
    progress: bool

    def compile(self, plans: Iterable[Plan]) -> None:
        """Compile the programs side by side, by running each on no replicates."""
        programs: dict[Hashable, tuple[Call, Call | None]] = {}
        for first, second in plans:
            for call, before in [(second, first)] + ([(first, None)] if first else []):
                programs.setdefault(jax.tree.structure(call.sweep), (call, before))

        def warm_up(program: tuple[Call, Call | None]) -> Iterator[int]:
            call, before = program
            first = before and blank_estimates(len(before.layout.labels))
            jax.block_until_ready(self._batch(call, 0, 0, 0, first))
            yield 1

        if len(programs) <= CAPACITY:  # or the first would be evicted before they ran
            self._map(warm_up, programs.values(), len(programs), "compiling", "program")

    def run(
        self, plans: Sequence[Plan], counts: Sequence[int], streams: tuple[int, int], title: str
    ) -> list[Outcomes]:
        """`counts[i]` replicates of each plan. A first stage in common is fitted once."""
        results = [_allocate(plan, count) for plan, count in zip(plans, counts, strict=True)]
        groups: dict[Hashable, list[int]] = defaultdict(list)
        for index, plan in enumerate(plans):
            groups[plan.first.identity if plan.first else index, counts[index]].append(index)

        def tasks() -> Iterator[tuple[list[int], int, int]]:
            for group in groups.values():
                total = counts[group[0]]
                share = total * len(groups) // (4 * self.workers)
                length = _task_length([call for i in group for call in plans[i].calls], share)
                for start in range(0, total, length):
                    yield group, start, min(length, total - start)

        def work(task: tuple[list[int], int, int]) -> Iterator[int]:
            group, start, count = task
            common = plans[group[0]].first
            first = common and self._batch(common, streams[1], start, count, None)
            for index in group:
                batch = self._batch(plans[index].second, streams[0], start, count, first)
                for stored, new in zip(results[index], batch, strict=True):
                    stored[start : start + count] = np.asarray(new)[:count]
                yield count

        self._map(work, tasks(), sum(counts), title, "fit")
        return results

    def _batch(self, call: Call, stream: int, start: int, count: int, first: Any) -> Any:
        numbers = map(np.int64, (stream, start, count))
        return call_compiled(
            run_batch, call.sweep, root_key(self.seed), *numbers, call.values, first
        )

    def _map(
        self,
        work: Callable[[T], Iterator[int]],
        tasks: Iterable[T],
        total: int,
        title: str,
        unit: str,
    ) -> None:
        """Do the tasks on `workers` threads. `work` yields its progress, and can stop there."""
        queue, lock, stop = iter(tasks), threading.Lock(), threading.Event()

        def worker() -> None:
            while not stop.is_set():
                with lock:
                    taken = list(itertools.islice(queue, 1))
                if not taken:
                    return
                for done in work(taken[0]):
                    with lock:
                        bar.update(done)
                    if stop.is_set():
                        return

        bar = tqdm(total=total, desc=title, unit=unit, disable=not (self.progress and total))
        with bar, ThreadPoolExecutor(self.workers) as pool:
            try:
                for future in as_completed([pool.submit(worker) for _ in range(self.workers)]):
                    future.result()
            finally:
                stop.set()


def _task_length(calls: Sequence[Call], share: int) -> int:
    """Whole chunks of every program, so that a replicate's place in its chunk never changes."""
    rows = max(call.rows for call in calls)
    wanted = power_of_two(min(share, _ROWS_PER_TASK // rows), batch_size())
    return max(wanted, *(call.sweep.chunk for call in calls))


def _allocate(plan: Plan, count: int) -> Outcomes:
    by_term = (np.empty((count, len(plan.second.layout.reported))) for _ in range(3))
    return Outcomes._make([*by_term, np.empty(count, np.int8), np.empty(count, np.int64)])
