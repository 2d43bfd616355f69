"""Bind the stages of a chain in order, each to its table and to the earlier ones that it reads."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from twostage_jax._core.stage import Bound, Supplied
from twostage_jax._data.chosen import Columns
from twostage_jax._data.missing import with_gaps_filled
from twostage_jax._data.table import Table
from twostage_jax._errors import SpecError
from twostage_jax._fitting.binding import bind
from twostage_jax._fitting.known import Known
from twostage_jax._fitting.matching import facing, in_place_of, refuse_misaligned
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
    _matched: set[str] = field(default_factory=set)

    def link(self, definition: "Definition", sources: Mapping[str, Table | Known]) -> list[Any]:
        """The `Bound` or `Supplied` form of each stage. `sources` has its table or its estimate."""
        for role, stage in definition.items():
            source = sources[role.name]
            if isinstance(source, Known):
                self.stages[role.name] = in_place_of(source, role, stage)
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
                        facing(known, table.terms, any_width=True)
                raise
            else:
                self._match_known(bound, table)
                self.tables[role.name] = table
                return bound
            table = self.columns.added(table, key, role.stage)

    def _known_inputs(self, role: Role) -> list[Supplied]:
        return [s for name in role.inputs if isinstance(s := self.stages.get(name), Supplied)]

    def _match_known(self, reader: Bound, table: Table) -> None:
        """Put each `Known` that a stage reads in the order of the matrices that the stage reads."""
        read = {table.labels[index] for index in reader.labels.used}
        matrices = {key: terms for key, terms in table.terms.items() if str(key) in read}
        for known in self._known_inputs(reader.role):
            self.stages[known.name], keys = facing(known, matrices)
            if known.name in self._matched and self.stages[known.name] is not known:
                raise SpecError(
                    f"{known.role.stage}: the Known meets its terms in two different orders. Use "
                    "one matrix of those terms in every stage."
                )
            self._matched |= {known.name} if keys else set()
            for key in keys:
                self.columns.refuse_learning(str(key), known.role.stage)
        met = [reader, *(self.stages[name] for name in reader.inputs if name in self.stages)]
        for known in self._known_inputs(reader.role):
            refuse_misaligned(known, [s for s in met if s is not known], matrices.values())
