"""Which entries of a function's inputs it pairs by position, as `w @ theta` and `a - b` do."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn

from twostage_jax._compile.analysis import is_among, shape_of

Pair = tuple[Any, Any]

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_BINARY = frozenset({"add", "sub", "mul", "div"})
_UNARY = frozenset({"convert_element_type", "copy", "exp", "integer_pow", "log", "neg", "square"})


class _Axis(NamedTuple):
    """An axis of an array, and the input's entry that each position along it holds, or None."""

    number: int
    entries: tuple[Any, ...]


def paired_entries(jaxpr: Jaxpr, inputs: Mapping[int, Sequence[Hashable]]) -> list[Pair]:
    """`inputs` has a name for each entry on the last axis of some inputs, by their positions.

    Entries are followed through slices, concatenations and simple arithmetic. A pairing that comes
    about in another way is missed.
    """
    axes = {
        jaxpr.invars[position]: _Axis(len(shape_of(jaxpr.invars[position])) - 1, tuple(names))
        for position, names in inputs.items()
    }
    pairs: list[Pair] = []
    _follow(jaxpr, axes, pairs)
    return list(dict.fromkeys(pairs))


def _follow(jaxpr: Jaxpr, axes: dict[Any, _Axis], pairs: list[Pair]) -> None:
    for eqn in jaxpr.eqns:
        name, given = eqn.primitive.name, [_of(var, axes) for var in eqn.invars]
        if not any(given):
            continue
        if name in _CALLS:
            inner = getattr(inner := eqn.params[_CALLS[name]], "jaxpr", inner)
            within = {var: axis for var, axis in zip(inner.invars, given, strict=True) if axis}
            _follow(inner, within, pairs)
            results = [_of(var, within) for var in inner.outvars]
        else:
            if all(given) and _meet(eqn, *given):
                both = zip(*(axis.entries for axis in given), strict=True)
                pairs += [pair for pair in both if None not in pair]
            results = [_result(eqn, given)]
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
    name, params, shape = eqn.primitive.name, eqn.params, shape_of(eqn.outvars[0])
    number, entries = first = next(axis for axis in given if axis)
    if name in _UNARY or (name == "reshape" and shape == shape_of(eqn.invars[0])):
        return first
    if name in _BINARY:
        return next((a for a in given if a and len(a.entries) == shape[a.number] > 1), None)
    if name == "slice":
        step = params["strides"] and params["strides"][number]
        start, stop = params["start_indices"][number], params["limit_indices"][number]
        return _Axis(number, entries[start:stop:step])
    if name == "squeeze" and number not in params["dimensions"]:
        return _Axis(number - sum(d < number for d in params["dimensions"]), entries)
    if name == "transpose":
        return _Axis(params["permutation"].index(number), entries)
    if name == "broadcast_in_dim" and len(entries) > 1:
        return _Axis(params["broadcast_dimensions"][number], entries)
    if name == "concatenate" and params["dimension"] == number:
        parts = (
            axis.entries if axis and axis.number == number else (None,) * shape_of(var)[number]
            for var, axis in zip(eqn.invars, given, strict=True)
        )
        return _Axis(number, sum(parts, ()))
    return None
