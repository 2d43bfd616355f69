"""Split a function into what some inputs decide alone, and the rest.

The first part can then be computed once for many values of the other inputs.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr

from twostage_jax._compile.analysis import has_effects, is_among, rewired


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
