"""Match the labels of a `Known` to the terms that it meets: those of a start, or of a matrix."""

import itertools
import math
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from twostage_jax._core.stage import Supplied
from twostage_jax._errors import SpecError, listing
from twostage_jax._fitting.known import Known, is_labelled
from twostage_jax._fitting.starts import needs_data
from twostage_jax._layout import Labelled, Labels, Role, flatten

if TYPE_CHECKING:
    from twostage_jax._fitting.stages import Stage


def in_place_of(known: Known, role: Role, stage: "Stage | Known") -> Supplied:
    """`known` as the estimate of `stage`, with the structure and labels that its start gives it."""
    found = known._supplied(role._replace(sample=None))
    if isinstance(stage, Known) or (needs_data(stage.init) and stage.names is None):
        return found
    own, start = (
        found.layout,
        [0.0] * len(stage.names or ()) if needs_data(stage.init) else stage.init,
    )
    wanted = flatten(start, role.parameter, stage.names, stage.report, stage.ratios)[1]
    if is_labelled(own, role.parameter) and is_labelled(wanted, role.parameter):
        order = _order(found, own.labels, wanted.labels, role.parameter)
        found = _permuted(found, order)
    elif len(own.labels) != len(wanted.labels):
        raise SpecError(
            f"{role.stage}: the Known has {len(own.labels)} estimates, but {role.parameter} has "
            f"{len(wanted.labels)}."
        )
    elif is_labelled(own, role.parameter):
        wanted = replace(wanted, labels=own.labels)
    if needs_data(stage.init):
        wanted = replace(wanted, structure=own.structure, shapes=own.shapes)
    return replace(found, labels=Labels(found.role, wanted))


def facing(
    stage: Supplied, matrices: Mapping[Hashable, tuple[str, ...]], any_width: bool = False
) -> tuple[Supplied, list[Hashable]]:
    """The stage with each vector in the order of its matrix, and the matrices that it may multiply.

    `matrices` has their terms by key. A labelled vector belongs to the one of its width that has
    most of its labels, and it is an error if that does not have them all.
    """
    order, keys = np.arange(len(stage.value)), []
    for span, labels in _vectors(stage):
        fitting = [k for k, t in matrices.items() if any_width or len(t) == span.stop - span.start]
        related = [key for key in fitting if {*matrices[key]} & {*labels}]
        if related:
            gaps = [(len({*matrices[k]} ^ {*labels}), matrices[k] != labels) for k in related]
            key = related[gaps.index(min(gaps))]
            order[span] = order[span][_order(stage, labels, matrices[key], repr(key))]
        keys += [key] if related else fitting
    return _permuted(stage, order), keys


def refuse_misaligned(
    known: Supplied, others: Sequence[Labelled], matrices: Collection[tuple[str, ...]]
) -> None:
    """Refuse labels that a function would pair by position with the wrong ones of another stage.

    They are not put in order, since the function may hold further arrays in the order given. A
    vector with the terms of one of the `matrices` goes with that instead, and two regressions need
    not have the same terms.
    """
    met = [(other.role.name, labels) for other in others for _, labels in _vectors(other)]
    for (_, labels), (name, theirs) in itertools.product(_vectors(known), met):
        shared = {*labels} & {*theirs}
        if labels in matrices or labels == theirs or len(labels) != len(theirs) or not shared:
            continue
        if len(shared) == len(labels) or shared.isdisjoint({"Intercept", "const"}):
            ours, its = next((a, b) for a, b in zip(labels, theirs, strict=True) if a != b)
            raise SpecError(
                f"{known.role.stage}: the labels of the Known do not match those of {name!r}: it "
                f"has {ours!r} where that has {its!r}. A function pairs them by position, so put "
                "both in one order. If they are unrelated, give the Known as plain arrays."
            )


def _vectors(stage: Labelled) -> Iterator[tuple[slice, tuple[str, ...]]]:
    """Where each vector of the parameter is, and the labels of its entries if they have any."""
    layout, start = stage.layout, 0
    counted = flatten(layout.unflatten(np.zeros(len(layout.labels))), stage.role.parameter)[
        1
    ].labels
    for shape in layout.shapes:
        span = slice(start, start := start + math.prod(shape))
        if len(shape) == 1 and shape[0]:
            prefix = counted[span][0].removesuffix("0]")
            labels = () if layout.labels[span] == counted[span] else layout.labels[span]
            yield span, tuple(t[len(prefix) : -1] if t.startswith(prefix) else t for t in labels)


def _order(stage: Supplied, labels: Sequence[str], terms: Sequence[str], owner: str) -> np.ndarray:
    """The position of each term among the labels, which must be the same but for their order."""
    lacking = [term for term in terms if term not in labels]
    extra = [label for label in labels if label not in terms]
    if lacking or extra:
        faults = [f"it lacks {listing(lacking)}"] * bool(lacking)
        faults += [f"{listing(extra)} is not among them"] * bool(extra)
        raise SpecError(
            f"{stage.role.stage}: the labels of the Known do not match the terms of {owner}: "
            f"{', and '.join(faults)}. Label it with {listing(terms, 20)}, or give plain arrays in "
            "that order."
        )
    return np.array([labels.index(term) for term in terms])


def _permuted(stage: Supplied, order: np.ndarray) -> Supplied:
    if (order == np.arange(len(order))).all():
        return stage
    layout = replace(stage.layout, labels=tuple(stage.layout.labels[index] for index in order))
    value, cov = stage.value[order], stage.cov[order][:, order]
    return replace(stage, value=value, cov=cov, labels=Labels(stage.role, layout))
