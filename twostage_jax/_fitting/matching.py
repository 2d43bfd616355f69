"""Functions pair vectors by position. Check that their labels agree, and put a `Known` in order."""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from twostage_jax._compile.pairing import paired_entries
from twostage_jax._core.stage import Bound, Supplied
from twostage_jax._data.formulas import without_levels
from twostage_jax._data.table import Table
from twostage_jax._errors import DataError, SpecError, listing, warn
from twostage_jax._fitting.known import Known
from twostage_jax._fitting.starts import needs_data
from twostage_jax._layout import Labelled, Labels, Layout, Role, flatten

if TYPE_CHECKING:
    from twostage_jax._fitting.stages import Stage

_CONSTANTS = frozenset({"Intercept", "const"})


def in_place_of(known: Known, role: Role, stage: "Stage | Known") -> Supplied:
    """`known` as the estimate of `stage`, with the structure and labels that its start gives it."""
    found = known._supplied(role._replace(sample=None))
    if isinstance(stage, Known) or (needs_data(stage.init) and stage.names is None):
        return found
    own, start = found.layout, [0.0] * len(stage.names or ())
    start = start if needs_data(stage.init) else stage.init
    wanted = flatten(start, role.parameter, stage.names, stage.report, stage.ratios)[1]
    if own.is_labelled(role.parameter) and wanted.is_labelled(role.parameter):
        if {*own.labels} != {*wanted.labels}:
            raise _mismatch(found, own.labels, wanted.labels, role.parameter)
        found = _permuted(found, [*map(own.labels.index, wanted.labels)])
    elif len(own.labels) != len(wanted.labels):
        raise SpecError(
            f"{role.stage}: the Known has {len(own.labels)} estimates, but {role.parameter} has "
            f"{len(wanted.labels)}."
        )
    elif own.is_labelled(role.parameter):
        wanted = replace(wanted, labels=own.labels)
    if needs_data(stage.init):
        wanted = replace(wanted, structure=own.structure, shapes=own.shapes)
    return replace(found, labels=Labels(found.role, wanted))


class Meeting(NamedTuple):
    """A vector in the parameter of `stage`, and the matrix `key` that a function pairs it with.

    The vector starts at the flat position `start`. `terms` has the term that each of its entries
    meets, by the entry's position in it.
    """

    stage: str
    start: int
    key: Hashable
    terms: dict[int, str]


def meetings(reader: Bound, table: Table, inputs: Sequence[tuple[str, Layout]]) -> list[Meeting]:
    """Where a stage's own parameter, or that of one of its `inputs`, meets a matrix with terms."""
    read = [table.labels[index] for index in reader.labels.used]
    matrices = {key: terms for key, terms in table.terms.items() if str(key) in read}
    if not matrices:
        return []
    call, own = reader.function.call, [(reader.name, reader.layout)]
    names: dict[int, Any] = {
        len(call.captured) + read.index(str(key)): [(key, term) for term in terms]
        for key, terms in matrices.items()
    }
    for position, parts in {-2: own, -1: inputs}.items():
        names[position] = [(n, *place) for n, layout in parts for place in layout.places]
    found: dict[tuple[str, int, Hashable], dict[int, str]] = defaultdict(dict)
    for pair in paired_entries(call.program.jaxpr, names):
        column, entry = sorted(pair, key=len)
        if (len(column), len(entry)) == (2, 3):
            found[entry[0], entry[1], column[0]].setdefault(entry[2], column[1])
    return [Meeting(*where, terms) for where, terms in found.items()]


def likely_meetings(stage: Labelled, table: Table, any_width: bool = False) -> list[Meeting]:
    """For want of a trace, each labelled vector with the matrix that has most of its labels."""
    found = []
    for start, labels in stage.layout.vectors(stage.role.parameter).items():
        related = [
            (len({*terms} ^ {*labels}), terms != labels, str(key), key)
            for key, terms in table.terms.items()
            if ({*terms} & {*labels}) - _CONSTANTS and (any_width or len(terms) == len(labels))
        ]
        if related:
            key = min(related)[-1]
            found.append(Meeting(stage.role.name, start, key, dict(enumerate(table.terms[key]))))
    return found


def in_order(known: Supplied, meeting: Meeting, whole: bool = False) -> Supplied:
    """The stage with each labelled entry where it meets its own term. The rest keep their order.

    With `whole`, the matrix must have all of the vector's labels.
    """
    given = known.layout.vectors(known.role.parameter).get(meeting.start)
    if not given:
        return known
    labels, terms = [*map(without_levels, given)], [*map(without_levels, meeting.terms.values())]
    if not {*terms} <= {*labels} or (whole and len(terms) != len(labels)):
        raise _mismatch(known, given, [*meeting.terms.values()], repr(meeting.key))
    placed = dict(zip(meeting.terms, map(labels.index, terms), strict=True))
    rest = (index for index in range(len(labels)) if index not in placed.values())
    order = list(range(len(known.value)))
    for index in range(len(labels)):
        order[meeting.start + index] = meeting.start + (
            placed[index] if index in placed else next(rest)
        )
    return _permuted(known, order)


def check_not_swapped(stage: Labelled, meeting: Meeting, reader: Role, table: Table) -> None:
    """Refuse an entry that has the label of one term of a matrix, but meets another.

    For a DataFrame in the data it is a warning, since its column names may mean nothing.
    """
    labels, terms = stage.layout.vectors(stage.role.parameter).get(meeting.start, ()), meeting.terms
    for index in (i for i in terms if labels and terms[i] != labels[i] in terms.values()):
        message = (
            f"{reader.stage}: {reader.function} pairs the entry {labels[index]!r} of "
            f"{stage.role.parameter} with the column {terms[index]!r} of {meeting.key!r}. Give its "
            f"labels in the order {listing(terms.values(), 20)}, or start it with ts.zeros_for."
        )
        if meeting.key in table.origins:
            raise SpecError(message)
        warn(message)
        return


def refuse_misaligned(known: Supplied, others: Sequence[Labelled], met: Sequence[Meeting]) -> None:
    """Refuse labels that a function would pair by position with the wrong ones of another stage.

    They are not put in order, since the function may hold further arrays in the order given. A
    vector that has `met` a matrix goes with that instead, and two regressions need not have the
    same terms.
    """
    settled = {meeting.start for meeting in met if meeting.stage == known.name}
    own = [v for at, v in known.layout.vectors(known.role.parameter).items() if at not in settled]
    theirs = [(s.role.name, v) for s in others for v in s.layout.vectors(s.role.parameter).values()]
    for labels, (name, other) in itertools.product(own, theirs):
        shared = {*labels} & {*other}
        if labels == other or len(labels) != len(other) or not shared:
            continue
        if len(shared) == len(labels) or shared.isdisjoint(_CONSTANTS):
            ours, its = next((a, b) for a, b in zip(labels, other, strict=True) if a != b)
            raise SpecError(
                f"{known.role.stage}: the labels of the Known do not match those of {name!r}: it "
                f"has {ours!r} where that has {its!r}. A function pairs them by position, so put "
                "both in one order. If they are unrelated, give the Known as plain arrays."
            )


def refuse_reordered(tables: Mapping[str, Table], stages: Sequence[Bound]) -> None:
    """Refuse a DataFrame whose columns come in another order in one sample than in another."""
    first: dict[Hashable, tuple[tuple[str, ...], str]] = {}
    for stage in (stage for stage in stages if tables[stage.name].terms):
        table = tables[stage.name]
        read = [table.labels[index] for index in stage.labels.used]
        for key, terms in ((key, terms) for key, terms in table.terms.items() if str(key) in read):
            before, name = first.setdefault(key, (terms, table.name))
            if terms != before and sorted(terms) == sorted(before):
                raise DataError(
                    f"The columns of {key!r} are {listing(before)} in {name}, but {listing(terms)} "
                    f"in {table.name}. They are matched by position, so put them in one order."
                )


def _mismatch(
    stage: Supplied, labels: Sequence[str], terms: Sequence[str], owner: str
) -> SpecError:
    lacking = [term for term in terms if without_levels(term) not in map(without_levels, labels)]
    extra = [label for label in labels if without_levels(label) not in map(without_levels, terms)]
    faults = [f"it lacks {listing(lacking)}"] * bool(lacking)
    faults += [f"{listing(extra)} is not among them"] * bool(extra)
    remedy = f"Label it with {listing(terms, 20)}, or give plain arrays in that order."
    if any("[T." in name for name in (*lacking, *extra)):
        remedy = (
            "If the factor's levels here are not the published ones, list those with the reference "
            "first, as in C(site, levels=['a', 'b', 'c'])."
        )
    return SpecError(
        f"{stage.role.stage}: the labels of the Known do not match the terms of {owner}: "
        f"{', and '.join(faults)}. {remedy}"
    )


def _permuted(stage: Supplied, order: Sequence[int]) -> Supplied:
    if list(order) == sorted(order):
        return stage
    layout = replace(stage.layout, labels=tuple(stage.layout.labels[index] for index in order))
    at = np.array(order)
    value, cov = stage.value[at], stage.cov[at][:, at]
    return replace(stage, value=value, cov=cov, labels=Labels(stage.role, layout))
