"""Bind the stages of a chain in order, each to its table and to the earlier ones that it reads."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from twostage_jax._core.stage import Bound, Supplied
from twostage_jax._data.chosen import Columns
from twostage_jax._data.missing import with_gaps_filled
from twostage_jax._data.table import Table
from twostage_jax._errors import SpecError
from twostage_jax._fitting.binding import bind
from twostage_jax._fitting.known import Known, has_labels, in_order, supplied
from twostage_jax._fitting.reading import KeyWanted
from twostage_jax._fitting.starts import needs_data, reads_values, start_on
from twostage_jax._layout import Layout, Role, flatten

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
    _matched: dict[str, tuple[str, ...]] = field(default_factory=dict)

    def link(self, definition: "Definition", sources: Mapping[str, Table | Known]) -> list[Any]:
        """The `Bound` or `Supplied` form of each stage. `sources` has its table or its estimate."""
        for role, stage in definition.items():
            source = sources[role.name]
            if isinstance(source, Known):
                role = role._replace(sample=None)
                self.stages[role.name] = supplied(source, role, _layout_for(source, role, stage))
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
            except SpecError:
                self._match_known(role, table, failed=True)
                raise
            else:
                self._match_known(role, table, failed=False)
                self.tables[role.name] = table
                return bound
            table = self.columns.added(table, key, role.stage)

    def _match_known(self, role: Role, table: Table, failed: bool) -> None:
        """Put each `Known` vector that the stage reads in the order of the matrix that it meets.

        That is the matrix with its labels. Without one, a matrix with some of its labels shows a
        mistake if it has the same width, or if the function has `failed`.
        """
        for stage in (self.stages.get(name) for name in role.inputs):
            if not (isinstance(stage, Supplied) and stage.layout.is_vector):
                continue
            labels = stage.layout.labels
            keys = [
                key for key, terms in table.terms.items() if failed or len(terms) == len(labels)
            ]
            if has_labels(stage):
                related = [key for key in keys if {*table.terms[key]} & {*labels}]
                related.sort(
                    key=lambda key: (
                        len({*table.terms[key]} ^ {*labels}),
                        table.terms[key] != labels,
                    )
                )
                for key in related[:1]:
                    self._reorder(stage, table.terms[key], key)
                keys = related[:1] or keys
            for key in () if failed else keys:
                self.columns.refuse_learning(str(key), stage.role.stage)

    def _reorder(self, stage: Supplied, terms: tuple[str, ...], key: Hashable) -> None:
        self.stages[stage.name] = in_order(stage, terms, f"the terms of {key!r}")
        if self._matched.setdefault(stage.name, terms) != terms:
            raise SpecError(
                f"{stage.role.stage}: the Known meets its terms in two different orders. "
                "Use one matrix of those terms in every stage."
            )


def _layout_for(known: Known, role: Role, stage: "Stage | Known") -> Layout | None:
    """The spec's layout for the stage that `known` stands for, if that needs no data."""
    if isinstance(stage, Known) or (needs_data(stage.init) and stage.names is None):
        return None
    start = [0.0] * len(stage.names or ()) if needs_data(stage.init) else stage.init
    layout = flatten(start, role.parameter, stage.names, stage.report, stage.ratios)[1]
    if needs_data(stage.init) and len(layout.labels) == len(known._layout.labels):
        return replace(layout, structure=known._layout.structure, shapes=known._layout.shapes)
    return layout
