"""Split a spec into programs, and trace them for each cell.

A stage that reads no earlier one, and has a sample to itself, gets a program of its own. A grid
then needs a program per trial size plus one per historical size, not one per pair, and cells can
share that stage's estimates. The last program fits all the other stages. Cells that differ only in
numbers share a trace.
"""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from twostage_jax._compile.traced import Traced, trace
from twostage_jax._core.stage import Supplied
from twostage_jax._errors import warn
from twostage_jax._explain import check_indices
from twostage_jax._fitting.known import Known
from twostage_jax._fitting.learned import Learned, trained, training_data
from twostage_jax._fitting.linking import Linker
from twostage_jax._fitting.samples import sources_of
from twostage_jax._fitting.stages import Definition
from twostage_jax._fitting.two_stage import FIRST
from twostage_jax._layout import FIRST_SAMPLE, MAIN, Labels
from twostage_jax._results.inference import square_root
from twostage_jax._simulation.draws import Draw, changes_by_itself, trace_draws, traced_columns
from twostage_jax._simulation.grid import Cell, identity
from twostage_jax._simulation.keys import TRAINING, any_keys
from twostage_jax._simulation.outcomes import Extent
from twostage_jax._simulation.program import Call, as_program
from twostage_jax._simulation.sweep import supplied_shapes


class Job(NamedTuple):
    """A cell to simulate; or, if `large`, a draw for true values, whose blocks are its replicates.

    The last of its `calls` gives the results, from those of the others.
    """

    cell: Cell
    calls: tuple[Call, ...]
    extent: Extent
    large: bool

    @property
    def digest(self) -> str:
        """What is computed, apart from the cell's numbers. It is the same in any process."""
        return " ".join(call.program.digest for call in self.calls)


@dataclass(frozen=True)
class Planner:
    """What makes a `Job` for each cell, from a spec's stages and their draws.

    Each sample has one of the `draws`, or is `known`. `traced` columns vary without recompiling.
    If the spec is `learned`, the `definition` has only its second stage.
    """

    definition: Definition
    learned: Learned | None
    draws: Mapping[str, Draw]
    known: Mapping[str, Known]
    correction: str
    traced: frozenset[str]
    memo: dict[Hashable, Any]

    def job(self, cell: Cell, replicates: int, large: bool = False) -> Job:
        """The job for one cell. A `large` one skips the correction, and takes a `Known` as true."""
        earlier = list(self.definition)[:-1]
        readers = Counter(role.sample for role in self.definition)
        apart = [r for r in earlier if r.sample in self.draws and readers[r.sample] == 1]
        # A last stage without rows takes its df from the others, so it needs them all in view.
        has_rows = [*self.definition][-1].sample in self.draws
        apart = [role for role in apart if has_rows and not role.inputs]
        calls = [self._call(cell, large, {role: self.definition[role]}, None) for role in apart]
        if self.learned and self.learned.train:
            calls.append(self._call(cell, large, {}, None))
        rest = {role: stage for role, stage in self.definition.items() if role not in apart}
        supplied = tuple(supplied_shapes(call.program.stages[-1]) for call in calls)
        calls.append(self._call(cell, large, rest, supplied))
        layout = calls[-1].program.layout
        extent = Extent(replicates, layout.terms, list(layout.ratios), self.learned is not None)
        return Job(cell, tuple(calls), extent, large)

    def _call(
        self, cell: Cell, large: bool, part: Definition, earlier: tuple[Supplied, ...] | None
    ) -> Call:
        """The call that fits `part`, or trains if that is empty. Only the last has `earlier`."""
        samples = {role.sample for role in part} if part else {FIRST_SAMPLE}
        draws = [draw for sample, draw in self.draws.items() if sample in samples]
        depends_on = list(dict.fromkeys(name for draw in draws for name in draw.depends_on))
        reads = traced_columns(draws, self.traced)
        layouts = [stage.layout for stage in earlier or ()]
        published = [r.name for r in part if r.sample is None or r.sample in self.known]
        correction, exact = "HC0" if large else self.correction, bool(large and published)
        static = identity(cell, [name for name in depends_on if name not in reads])
        key = (*part, static, reads, *layouts, correction, exact)
        if key not in self.memo:
            streams = (*(d.sample for d in draws), *(f"Known {name}" for name in published))
            streams = streams or (MAIN,)

            def bind(tables: Mapping[str, Any], keys: Sequence[jax.Array]) -> Any:
                linker = Linker(correction, self.memo, elsewhere=earlier or ())
                linker.link(part, sources_of(part, {**tables, **self.known}, linker.columns))
                for name, key in zip(published, keys, strict=False):
                    linker.stages[name] = _redrawn(linker.stages[name], None if exact else key)
                return tuple(linker.stages.values())

            if part:
                prepared, stages = trace_draws(draws, cell, reads, len(streams), bind)
            else:
                prepared, stages = self._training(draws, cell, reads)
            is_last = earlier is not None
            self.memo[key] = as_program(
                prepared, stages, streams, reads, earlier or (), is_last, self.learned is not None
            )
        values, rows = tuple(float(cell[name]) for name in reads), sum(cell[d.size] for d in draws)
        return Call(self.memo[key], values, identity(cell, depends_on), max(rows, 1))

    def _training(self, draws: list[Draw], cell: Cell, reads: Sequence[str]) -> tuple[Traced, Any]:
        drawn, _ = trace_draws(draws, cell, reads, 1, lambda t, _: training_data(t[FIRST_SAMPLE]))

        def prepare(keys: Sequence[jax.Array], *numbers: Any) -> tuple[Supplied]:
            assert self.learned is not None
            own_key = jax.random.fold_in(keys[0], TRAINING)
            model, layout = trained(self.learned.train, own_key, drawn(keys, *numbers))
            return (Supplied.of(model, None, Labels(FIRST, layout)),)  # a NaN fails the next stage

        prepared, stages = trace(prepare, any_keys(1), *np.zeros(len(reads)))
        check_indices("train", prepared)
        return prepared, stages

    def warn_if_frozen(self, cells: Sequence[Cell]) -> None:
        """Warn of random numbers that do not come from the key, which a second trace would change.

        Call this after planning, since it moves the user's generator on.
        """
        draws = list(self.draws.values())
        for cell in {self._variant(cell): cell for cell in reversed(cells)}.values():
            key = ("frozen", self._variant(cell))
            if key not in self.memo:
                changed = (
                    d for d in draws if changes_by_itself(d, cell, traced_columns([d], self.traced))
                )
                self.memo[key] = next((draw.name for draw in changed), None)
            if name := self.memo[key]:
                warn(
                    f"{name} gives other numbers each time it is called with the same key, as it "
                    "would with NumPy's generators. Those numbers are drawn once and shared by all "
                    "replicates, so bias and coverage can be wrong. Draw them with jax.random and "
                    "the key; or, if they are meant to be fixed, draw them outside the function."
                )
                return

    def _variant(self, cell: Cell) -> Hashable:
        """Equal for cells whose draws take the same branches, unless those depend on a size."""
        read = {name for draw in self.draws.values() for name in draw.columns}
        sizes = {"n", *(draw.size for draw in self.draws.values())}
        return identity(cell, sorted(read - self.traced - sizes))


def _redrawn(stage: Any, key: jax.Array | None) -> Supplied:
    """A `Known` as another study might have estimated it; without a key, as the truth."""
    if key is None:
        return replace(stage, cov=0 * stage.cov)
    noise = square_root(stage.cov) @ jax.random.normal(key, stage.value.shape)
    return replace(stage, value=stage.value + noise)
