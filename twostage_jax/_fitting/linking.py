"""Bind the stages of a chain in order, each to its table and to the earlier ones that it reads."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from twostage_jax._core.stage import Bound, Supplied
from twostage_jax._data.chosen import Columns
from twostage_jax._data.missing import with_gaps_filled
from twostage_jax._data.table import Table
from twostage_jax._errors import SpecError
from twostage_jax._fitting import matching
from twostage_jax._fitting.binding import bind
from twostage_jax._fitting.known import Known
from twostage_jax._fitting.reading import KeyWanted
from twostage_jax._fitting.starts import reads_values, start_on
from twostage_jax._layout import Layout, Role

if TYPE_CHECKING:
    from twostage_jax._fitting.stages import Definition, Stage


@dataclass
class Linker:
    """One pass over a chain. A key of `columns` joins a stage's table when the stage asks for it.

    So a formula is learned from the rows of the first stage that reads it, and a sample needs only
    the columns that its own stages read. In a `provisional` pass, starts see no missing values.

    `layouts` has those of any earlier stages that are bound elsewhere. `stages`, and the `tables`
    with their added keys, fill up by name.
    """

    correction: str
    memo: dict[Hashable, Any]
    columns: Columns = field(default_factory=lambda: Columns(None))
    provisional: bool = False
    layouts: dict[str, Layout] = field(default_factory=dict)
    stages: dict[str, Bound | Supplied] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    _met: list[matching.Meeting] = field(default_factory=list)

    def link(self, definition: "Definition", sources: Mapping[str, Table | Known]) -> list[Any]:
        """The `Bound` or `Supplied` form of each stage. `sources` has its table or its estimate."""
        for role, stage in definition.items():
            source = sources[role.name]
            if isinstance(source, Known):
                self.stages[role.name] = matching.in_place_of(source, role, stage)
            else:
                assert not isinstance(stage, Known)
                self.stages[role.name] = self._bound(role, stage, self.columns.hidden(source))
            self.layouts[role.name] = self.stages[role.name].layout
        return list(self.stages.values())

    def _bound(self, role: Role, stage: "Stage", table: Table) -> Bound:
        inputs, start = tuple(self.layouts[name] for name in role.inputs), None
        while True:
            pending = self.columns.pending(table)
            try:
                if start is None:
                    fill = self.provisional and reads_values(stage.init)
                    seen = with_gaps_filled(table) if fill else table
                    start = start_on(seen, pending, role, stage.init)
                bound = bind(role, stage, start, table, pending, inputs, self.correction, self.memo)
            except KeyWanted as wanted:
                (key,) = wanted.args
            except SpecError as error:
                if "shape" in str(error):  # perhaps a formula has more terms than were published
                    for known in self._known_inputs(role):
                        for meeting in matching.likely_meetings(known, table, any_width=True):
                            matching.in_order(known, meeting, whole=True)
                raise
            else:
                self.tables[role.name] = table
                readers = [s for s in (*self.stages.values(), bound) if isinstance(s, Bound)]
                matching.refuse_reordered(self.tables, readers)
                self._match_labels(bound, table)
                return bound
            table = self.columns.added(table, key, role.stage)

    def _known_inputs(self, role: Role) -> list[Supplied]:
        return [s for name in role.inputs if isinstance(s := self.stages.get(name), Supplied)]

    def _match_labels(self, reader: Bound, table: Table) -> None:
        """Put each `Known` that a stage reads in the order of its matrix, and check the rest."""
        met = matching.meetings(reader, table, [(n, self.layouts[n]) for n in reader.inputs])
        for known in self._known_inputs(reader.role):
            traced = {meeting.start for meeting in met if meeting.stage == known.name}
            met += [m for m in matching.likely_meetings(known, table) if m.start not in traced]
        for meeting in met:
            stage = reader if meeting.stage == reader.name else self.stages.get(meeting.stage)
            if isinstance(stage, Supplied):
                self._settle(stage, meeting)
            elif stage is not None:
                matching.check_not_swapped(stage, meeting, reader.role, table)
        others = [reader, *(self.stages[name] for name in reader.inputs if name in self.stages)]
        for known in self._known_inputs(reader.role):
            matching.refuse_misaligned(known, [s for s in others if s is not known], met)

    def _settle(self, known: Supplied, meeting: matching.Meeting) -> None:
        self.stages[known.name] = known = matching.in_order(known, meeting)
        self._met.append(meeting)
        if any(
            m.stage == known.name and matching.in_order(known, m) is not known for m in self._met
        ):
            raise SpecError(
                f"{known.role.stage}: the Known meets its terms in two different orders. Use one "
                "matrix of those terms throughout."
            )
        self.columns.refuse_learning(str(meeting.key), known.role.stage)
