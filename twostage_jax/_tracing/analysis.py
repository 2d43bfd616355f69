"""What a jaxpr shows about a function without running it."""

import math
from collections.abc import Container, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

_STEP_FUNCTIONS = frozenset({"sign", "floor", "ceil", "round", "rem", "sort"})


def used_inputs(jaxpr: Jaxpr) -> list[bool]:
    """For each input, whether some output depends on it."""
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]


def may_jump(jaxpr: Jaxpr, varying: Sequence[bool]) -> bool:
    """Whether a comparison, a rounding or another step function is applied to varying inputs."""
    tainted = {var for var, varies in zip(jaxpr.invars, varying, strict=True) if varies}
    for eqn in jaxpr.eqns:
        if any(is_among(var, tainted) for var in eqn.invars):
            tainted.update(eqn.outvars)
            if any(map(_is_step, nested_equations([eqn]))):
                return True
    return False


def largest_array(jaxpr: Jaxpr) -> int:
    """The number of elements in the largest array that the function makes."""
    sizes = (
        math.prod(shape_of(var)) for eqn in nested_equations(jaxpr.eqns) for var in eqn.outvars
    )
    return max(sizes, default=1)


def nested_equations(eqns: Sequence[JaxprEqn]) -> Iterator[JaxprEqn]:
    for eqn in eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from nested_equations(inner.eqns)


def rewired(jaxpr: Jaxpr, inputs: Any, eqns: Sequence[JaxprEqn], outputs: Any) -> Jaxpr:
    """Part of a jaxpr, as a function of its own."""
    unnamed = jaxpr.debug_info.with_unknown_names()
    return jaxpr.replace(invars=inputs, eqns=eqns, outvars=outputs, debug_info=unnamed)


def is_among(var: object, variables: Container[object]) -> bool:
    return not isinstance(var, Literal) and var in variables  # literals are not hashable


def _is_step(eqn: JaxprEqn) -> bool:
    def has_floats(variables: Sequence[object]) -> bool:
        dtypes = (getattr(getattr(var, "aval", None), "dtype", bool) for var in variables)
        return any(jnp.issubdtype(dtype, jnp.floating) for dtype in dtypes)

    discretises = has_floats(eqn.invars) and bool(eqn.outvars) and not has_floats(eqn.outvars)
    return discretises or eqn.primitive.name in _STEP_FUNCTIONS


def shape_of(var: object) -> tuple[int, ...]:
    return getattr(getattr(var, "aval", None), "shape", ())
