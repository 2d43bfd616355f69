"""Run the cells' programs on all cores. Compiled code releases the GIL, so threads will do."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from tqdm import tqdm

from twostage_jax._simulation.plan import Call, Plan
from twostage_jax._simulation.schedule import Task, windows
from twostage_jax._simulation.sweep import Outcomes, blank_estimates, root_key, run_batch
from twostage_jax._tracing.compiled import call_compiled

T = TypeVar("T")

# Each sample has its own stream of keys: (second stage or the only sample, first stage).
REPLICATE_STREAMS = (0, 1)
TRUTH_STREAMS = (2, 3)


@dataclass(frozen=True)
class Runner:
    seed: int
    workers: int
    progress: bool

    def run(
        self, plans: Sequence[Plan], counts: Sequence[int], streams: tuple[int, int], title: str
    ) -> list[Outcomes]:
        """`counts[i]` replicates of each plan. A first stage in common is fitted once."""
        results = [_allocate(plan, count) for plan, count in zip(plans, counts, strict=True)]

        def work(task: Task) -> Iterator[int]:
            cells, start, count = task
            common = plans[cells[0]].first
            first = common and self._batch(common, streams[1], start, count, None)
            for index in cells:
                batch = self._batch(plans[index].second, streams[0], start, count, first)
                for stored, new in zip(results[index], batch, strict=True):
                    stored[start : start + count] = np.asarray(new)[:count]
                yield count

        shown = self.progress and bool(plans)
        with tqdm(total=sum(counts), desc=title, unit="fit", smoothing=0, disable=not shown) as bar:
            for window in windows(plans, counts):
                bar.set_postfix_str("compiling")
                self._map(self._compile, window.programs.values(), bar)
                bar.set_postfix_str("")
                self._map(work, window.tasks(plans, counts, self.workers), bar)
        return results

    def _compile(self, program: tuple[Call, Call | None]) -> Iterator[int]:
        """Run a program on no replicates, so that different ones compile side by side."""
        call, before = program
        first = before and blank_estimates(len(before.layout.labels))
        jax.block_until_ready(self._batch(call, 0, 0, 0, first))
        yield 0

    def _batch(self, call: Call, stream: int, start: int, count: int, first: Any) -> Any:
        key, numbers = root_key(self.seed), map(np.int64, (stream, start, count))
        return call_compiled(run_batch, call.sweep, key, *numbers, call.values, first)

    def _map(self, work: Callable[[T], Iterator[int]], tasks: Iterable[T], bar: Any) -> None:
        """Do the tasks on `workers` threads. `work` yields its progress, and can stop there."""
        queue, lock, stop = iter(tasks), threading.Lock(), threading.Event()

        def take() -> T | None:
            with lock:
                return None if stop.is_set() else next(queue, None)

        def worker() -> None:
            while (task := take()) is not None:
                for done in work(task):
                    with lock:
                        bar.update(done)
                    if stop.is_set():
                        return

        with ThreadPoolExecutor(self.workers) as pool:
            try:
                for future in as_completed([pool.submit(worker) for _ in range(self.workers)]):
                    future.result()
            finally:
                stop.set()


def _allocate(plan: Plan, count: int) -> Outcomes:
    by_term = (np.empty((count, len(plan.second.layout.reported))) for _ in range(3))
    return Outcomes._make([*by_term, np.empty(count, np.int8), np.empty(count)])
