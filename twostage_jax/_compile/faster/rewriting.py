"""A jaxpr with substitutes in place of its slow equations."""

from typing import Any
from weakref import WeakKeyDictionary

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var

from twostage_jax._compile.analysis import are_same
from twostage_jax._compile.faster.primitive import substitute_p
from twostage_jax._compile.faster.rules import samplers_apply, substitute_for

_ENTERED = frozenset(
    "checkpoint closed_call cond custom_jvp_call custom_vjp_call jit remat2 scan while".split()  # noqa: SIM905
)

# JAX caches its work on a jaxpr by identity, so each is rewritten once. None means no change.
_rewritten: WeakKeyDictionary[Any, dict[bool, Any]] = WeakKeyDictionary()


def eval_faster(jaxpr: Jaxpr, *args: Any) -> list[Any]:
    """`jax.core.eval_jaxpr(jaxpr, (), *args)`, with faster equivalents for a CPU.

    Random bits are the same, and float64 results are the same to rounding. The results cannot be
    differentiated.
    """
    return list(jax.core.eval_jaxpr(_faster(jaxpr), (), *args))


def _faster(value: Any) -> Any:
    """A jaxpr, or a parameter that may hold some. It is the same object if nothing changes."""
    if type(value) is tuple:
        items = tuple(map(_faster, value))
        return value if are_same(items, value) else items
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return value
    known, setting = _rewritten.setdefault(value, {}), samplers_apply()
    if setting not in known:
        known[setting] = _changed(value)
    return value if known[setting] is None else known[setting]


def _changed(jaxpr: Any) -> Any:
    if isinstance(jaxpr, Jaxpr):
        read = [*jaxpr.outvars, *(var for eqn in jaxpr.eqns for var in eqn.invars)]
        used = {var for var in read if isinstance(var, Var)}
        eqns = [_faster_equation(eqn, used) for eqn in jaxpr.eqns]
        return None if are_same(eqns, jaxpr.eqns) else jaxpr.replace(eqns=eqns)
    inner = _faster(jaxpr.jaxpr)
    return None if inner is jaxpr.jaxpr else jaxpr.replace(jaxpr=inner)


def _faster_equation(eqn: JaxprEqn, used: set[Var]) -> JaxprEqn:
    if used.isdisjoint(eqn.outvars[:-1]) and (function := substitute_for(eqn)):
        params = {"function": function, "result": eqn.outvars[-1].aval}
        return eqn.replace(primitive=substitute_p, params=params, outvars=eqn.outvars[-1:])
    if eqn.primitive.name not in _ENTERED:
        return eqn
    params = {name: _faster(value) for name, value in eqn.params.items()}
    return eqn if are_same(params.values(), eqn.params.values()) else eqn.replace(params=params)
