"""Split a function into what some inputs decide alone, and the rest.

The first part can then be computed once for many values of the other inputs.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import DropVar, Jaxpr

from twostage_jax._compile.analysis import has_effects, is_among, nested_equations, pruned, rewired

_COSTLY = frozenset(
    {"cholesky", "cumsum", "eigh", "lu", "random_bits", "scan", "sort", "svd", "while"}
)


class Hoisted(NamedTuple):
    """`early` takes the inputs before the late ones. `late` takes all, then `early`'s outputs.

    `sources` has, for each output, its position among `early`'s outputs followed by `late`'s.
    """

    early: Jaxpr
    late: Jaxpr
    sources: list[int]


def hoist(jaxpr: Jaxpr, position: int, outputs: Sequence[int], count: int = 1) -> Hoisted:
    """Hoist what depends on `count` inputs from `position` and on no later one, for `outputs`."""
    end = position + count
    early, late = set(jaxpr.invars[position:end]), set(jaxpr.invars[end:])
    early_eqns, late_eqns = [], []
    for eqn in jaxpr.eqns:
        # Effects have an order that their inputs do not show, so they all stay together.
        if has_effects(eqn) or any(is_among(var, late) for var in eqn.invars):
            late.update(eqn.outvars)
            late_eqns.append(eqn)
            continue
        early_eqns.append(eqn)
        if any(is_among(var, early) for var in eqn.invars):
            early.update(eqn.outvars)
        else:
            late_eqns.append(eqn)  # a constant, which either part may need
    early -= set(jaxpr.invars[position:end])

    wanted = [jaxpr.outvars[index] for index in outputs]
    needed = [*wanted, *(var for eqn in late_eqns for var in eqn.invars)]
    passed: list[Any] = list(dict.fromkeys(var for var in needed if is_among(var, early)))
    rest: list[Any] = []
    sources = []
    for var in wanted:
        if is_among(var, early):
            sources.append(passed.index(var))
        else:
            sources.append(len(passed) + len(rest))
            rest.append(var)
    return Hoisted(
        rewired(jaxpr, jaxpr.invars[:end], early_eqns, passed),
        rewired(jaxpr, [*jaxpr.invars, *passed], late_eqns, rest),
        sources,
    )


def without_constants(jaxpr: Jaxpr, count: int, outputs: Sequence[int]) -> tuple[Jaxpr, Jaxpr]:
    """Split off the costly arrays that the first `count` inputs decide alone, such as a sort.

    The first function gives them from those inputs. The second takes those inputs, the arrays and
    then the other inputs, and gives the `outputs`.
    """
    varying = _reached(jaxpr, count)
    fixed = [eqn for eqn in jaxpr.eqns if not has_effects(eqn) and varying.isdisjoint(eqn.outvars)]
    costly = [e for e in fixed if any(n.primitive.name in _COSTLY for n in nested_equations([e]))]
    moved = {id(eqn) for eqn in costly}
    rest = [eqn for eqn in jaxpr.eqns if id(eqn) not in moved]
    passed = [var for eqn in costly for var in eqn.outvars if not isinstance(var, DropVar)]
    first, others = jaxpr.invars[:count], jaxpr.invars[count:]
    wanted = [jaxpr.outvars[index] for index in outputs]
    return (
        pruned(rewired(jaxpr, first, fixed, passed)),
        pruned(rewired(jaxpr, [*first, *passed, *others], rest, wanted)),
    )


def depends_on(jaxpr: Jaxpr, count: int) -> list[bool]:
    """For each output, whether it may depend on an input after the first `count`."""
    varying = _reached(jaxpr, count)
    return [is_among(var, varying) for var in jaxpr.outvars]


def evaluated(jaxpr: Jaxpr, first: Sequence[Any], outputs: Sequence[int]) -> list[Any]:
    """Some outputs that depend only on the `first` inputs."""
    wanted = [jaxpr.outvars[index] for index in outputs]
    eqns = [eqn for eqn in jaxpr.eqns if not has_effects(eqn)]
    part = pruned(rewired(jaxpr, jaxpr.invars, eqns, wanted))
    return jax.core.eval_jaxpr(
        rewired(part, part.invars[: len(first)], part.eqns, part.outvars), (), *first
    )


def _reached(jaxpr: Jaxpr, count: int) -> set[Any]:
    varying = set(jaxpr.invars[count:])
    for eqn in jaxpr.eqns:
        if has_effects(eqn) or any(is_among(var, varying) for var in eqn.invars):
            varying.update(eqn.outvars)
    return varying
