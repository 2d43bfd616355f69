"""The order of work: cells that share programs run together, so that few compile twice."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence

from twostage_jax._compile.batches import power_of_two, scaled_for_device
from twostage_jax._compile.compiled import CAPACITY
from twostage_jax._simulation.outcomes import width_of
from twostage_jax._simulation.plan import Job
from twostage_jax._simulation.tasks import Task

LAST_PROGRAMS_AT_ONCE = CAPACITY // 3
_CELLS_PER_TASK = 256
_ROWS_PER_TASK = 2**26  # a few seconds on a core
_VALUES_PER_TASK = 2**22


def groups(jobs: Mapping[int, Job], missing: Mapping[int, Sequence[range]]) -> list[Task]:
    """The work left, as tasks of any length. The cells of each have one first program."""
    order: dict[Hashable, int] = {}
    members: dict[tuple[int, Hashable, bool, range], list[int]] = defaultdict(list)
    for number, job in jobs.items():
        window = order.setdefault(job.calls[-1].program.key, len(order)) // LAST_PROGRAMS_AT_ONCE
        for replicates in missing[number]:
            members[window, job.calls[0].program.key, job.large, replicates].append(number)

    found = []
    for (*_, replicates), numbers in sorted(members.items(), key=lambda item: item[0][0]):
        sharing: dict[Hashable, list[int]] = defaultdict(list)
        for number in numbers:
            sharing[jobs[number].calls[0].identity].append(number)
        ordered = [(number, jobs[number]) for together in sharing.values() for number in together]
        whole = Task(dict(ordered), replicates)
        # Few enough cells that the shortest task, of one chunk, is not too long.
        most = len(ordered) * 4 * _longest(whole) // whole.chunk
        size = max(min(most, _CELLS_PER_TASK), 1)
        found += [
            Task(dict(ordered[i : i + size]), replicates) for i in range(0, len(ordered), size)
        ]
    return found


def split(group: Task, parts: int) -> Iterator[Task]:
    """Tasks of bounded time and memory, and over half of `parts` if there are enough chunks."""
    whole = group.replicates
    length = max(power_of_two(2 * len(whole) // parts - 1, _longest(group)), group.chunk)
    for start in range(whole.start - whole.start % length, whole.stop, length):
        yield group._replace(
            replicates=range(max(start, whole.start), min(start + length, whole.stop))
        )


def _longest(task: Task) -> int:
    jobs = task.jobs.values()
    values = sum(width_of(job.calls[-1].program.sweep.earlier) + job.extent.width for job in jobs)
    return max(min(scaled_for_device(_ROWS_PER_TASK) // task.rows, _VALUES_PER_TASK // values), 1)
