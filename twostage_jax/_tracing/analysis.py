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
        if any(_among(var, tainted) for var in eqn.invars):
            tainted.update(eqn.outvars)
            if any(map(_is_step, _nested([eqn]))):
                return True
    return False


def index_out_of_range(jaxpr: Jaxpr) -> tuple[int, int] | None:
    """A constant index past the end of an array, and that array's length. JAX clamps these."""
    # `x[i]` traces to `dynamic_slice(x, select_n(i < 0, i, i + len(x)))`.
    eqns = list(_nested(jaxpr.eqns))
    constant_tests = {
        eqn.outvars[0]
        for eqn in eqns
        if eqn.primitive.name == "lt" and all(isinstance(var, Literal) for var in eqn.invars)
    }
    indices: dict[object, Any] = {
        eqn.outvars[0]: eqn.invars[1].val
        for eqn in eqns
        if eqn.primitive.name == "select_n"
        and _among(eqn.invars[0], constant_tests)
        and isinstance(eqn.invars[1], Literal)
    }
    for eqn in eqns:
        if eqn.primitive.name == "dynamic_slice":
            for var, length in zip(eqn.invars[1:], _shape(eqn.invars[0]), strict=True):
                if _among(var, indices) and not -length <= int(indices[var]) < length:
                    return int(indices[var]), length
    return None


def largest_array(jaxpr: Jaxpr) -> int:
    """The number of elements in the largest array that the function makes."""
    sizes = (math.prod(_shape(var)) for eqn in _nested(jaxpr.eqns) for var in eqn.outvars)
    return max(sizes, default=1)


def _nested(eqns: Sequence[JaxprEqn]) -> Iterator[JaxprEqn]:
    for eqn in eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from _nested(inner.eqns)


def _among(var: object, variables: Container[object]) -> bool:
    return not isinstance(var, Literal) and var in variables  # literals are not hashable


def _is_step(eqn: JaxprEqn) -> bool:
    def has_floats(variables: Sequence[object]) -> bool:
        dtypes = (getattr(getattr(var, "aval", None), "dtype", bool) for var in variables)
        return any(jnp.issubdtype(dtype, jnp.floating) for dtype in dtypes)

    discretises = has_floats(eqn.invars) and bool(eqn.outvars) and not has_floats(eqn.outvars)
    return discretises or eqn.primitive.name in _STEP_FUNCTIONS


def _shape(var: object) -> tuple[int, ...]:
    return getattr(getattr(var, "aval", None), "shape", ())
