"""Which entries of a function's inputs it pairs by position, as `w @ theta` and `a - b` do."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn

from twostage_jax._compile.analysis import CALLS, is_among, shape_of

Pair = tuple[Any, Any]

_BINARY = frozenset({"add", "sub", "mul", "div"})
_UNARY = frozenset({"convert_element_type", "copy", "exp", "integer_pow", "log", "neg", "square"})
_RESHAPING = frozenset({"broadcast_in_dim", "convert_element_type", "reshape"})


class _Axis(NamedTuple):
    """An axis of an array, and the entry of the input `origin` at each position on it, or None."""

    origin: int
    number: int
    entries: tuple[Any, ...]


def paired_entries(
    jaxpr: Jaxpr, inputs: Mapping[int, Sequence[Hashable]]
) -> tuple[list[Pair], set[Any]]:
    """The pairs, and the entries that are used in some other way, where their order may matter.

    `inputs` has a name for each entry on the last axis of some inputs, or one for a scalar. Entries
    are followed through slices, concatenations and simple arithmetic, so a pairing that comes about
    otherwise is missed. The result of a pairing has the entries of the input that is listed first.
    """
    axes = {
        jaxpr.invars[at]: _Axis(origin, len(shape_of(jaxpr.invars[at])) - 1, tuple(names))
        for origin, (at, names) in enumerate(inputs.items())
    }
    pairs: list[Pair] = []
    lost: list[Any] = []
    _follow(jaxpr, axes, pairs, lost)
    lost += [_of(var, axes) for var in jaxpr.outvars]
    return list(dict.fromkeys(pairs)), {entry for axis in lost if axis for entry in axis.entries}


def _follow(jaxpr: Jaxpr, axes: dict[Any, _Axis], pairs: list[Pair], lost: list[Any]) -> None:
    for eqn in jaxpr.eqns:
        name, given = eqn.primitive.name, [_of(var, axes) for var in eqn.invars]
        if not (any(given) and eqn.outvars):
            continue
        if name in CALLS:
            inner = getattr(inner := eqn.params[CALLS[name]], "jaxpr", inner)
            within = {var: axis for var, axis in zip(inner.invars, given, strict=True) if axis}
            _follow(inner, within, pairs, lost)
            results = [_of(var, within) for var in inner.outvars]
        elif all(given) and _meet(eqn, *given):
            both = list(zip(*(axis.entries for axis in given), strict=True))
            pairs += [pair for pair in both if None not in pair]
            lost += [_Axis(0, 0, pair) for pair in both if None in pair]
            results = [min(given, key=lambda axis: axis.origin) if name in _BINARY else None]
        else:
            results = [result := _result(eqn, given)]
            lost += given if result is None else []
        axes.update((var, axis) for var, axis in zip(eqn.outvars, results, strict=False) if axis)


def _of(var: Any, axes: Mapping[Any, _Axis]) -> Any:
    return axes[var] if is_among(var, axes) else None


def _meet(eqn: JaxprEqn, *given: _Axis) -> bool:
    """Whether the operation lines its operands up along their axes. Single entries are scalars."""
    if eqn.primitive.name == "dot_general":
        contracted = eqn.params["dimension_numbers"][0]
        lined_up = tuple(axis.number for axis in given) in zip(*contracted, strict=True)
    else:
        lined_up = eqn.primitive.name in _BINARY and given[0].number == given[1].number
    return lined_up and len(given[0].entries) == len(given[1].entries) > 1


def _result(eqn: JaxprEqn, given: Sequence[Any]) -> _Axis | None:
    """Where an operation leaves the entries, if it only moves or rescales them."""
    name, params, shape = eqn.primitive.name, eqn.params, shape_of(eqn.outvars[0])
    if name == "stack" and len(shape) == 1:
        return next(filter(None, given))._replace(
            number=0, entries=tuple(a and a.entries[0] for a in given)
        )
    _, number, entries = axis = next(axis for axis in given if axis)
    if number < 0:  # a scalar, on its way into a row
        is_kept = name in _RESHAPING and shape in ((), (1,))
        return axis._replace(number=len(shape) - 1) if is_kept else None
    if name in _UNARY or (name == "reshape" and shape == shape_of(eqn.invars[0])):
        return axis
    if name in _BINARY:
        others = [shape_of(var) for var, own in zip(eqn.invars, given, strict=True) if not own]
        alike = len(others) == 1 and (not others[0] or others[0][number] == 1)
        return axis if alike and len(entries) > 1 else None
    if name == "slice":
        step = params["strides"] and params["strides"][number]
        start, stop = params["start_indices"][number], params["limit_indices"][number]
        return axis._replace(entries=entries[start:stop:step])
    if name == "squeeze" and number not in params["dimensions"]:
        return axis._replace(number=number - sum(d < number for d in params["dimensions"]))
    if name == "transpose":
        return axis._replace(number=params["permutation"].index(number))
    if name == "broadcast_in_dim" and len(entries) > 1:
        return axis._replace(number=params["broadcast_dimensions"][number])
    if name == "concatenate" and all(a.number == params["dimension"] for a in given if a):
        parts = (
            own.entries if own else (None,) * shape_of(var)[number]
            for var, own in zip(eqn.invars, given, strict=True)
        )
        return axis._replace(entries=sum(parts, ()))
    return None
