"""Indices past the end of an array, which JAX clamps without a word."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import checkify
from jax.extend.core import Jaxpr, Literal

from twostage_jax._tracing.analysis import is_among, nested_equations, shape_of
from twostage_jax._tracing.traced import Traced, trace

_INDEXING = ("dynamic_slice", "gather", "scatter")


def trace_index_check(function: Traced, *args: Any) -> Traced | None:
    """A function of the same arguments that says whether a computed index is out of range."""
    equations = nested_equations(function.program.jaxpr.eqns)
    if not any(eqn.primitive.name.startswith(_INDEXING) for eqn in equations):
        return None

    def check(*args: Any) -> jax.Array:
        error, _ = checkify.checkify(lambda *a: function(*a), errors=checkify.index_checks)(*args)
        return jnp.array([leaf for leaf in jax.tree.leaves(error) if leaf.dtype == bool]).any()

    return trace(check, *args)[0]


def index_out_of_range(jaxpr: Jaxpr) -> tuple[int, int] | None:
    """A constant index past the end of an array, and that array's length. JAX clamps these."""
    # `x[i]` traces to `dynamic_slice(x, select_n(i < 0, i, i + len(x)))`.
    eqns = list(nested_equations(jaxpr.eqns))
    constant_tests = {
        eqn.outvars[0]
        for eqn in eqns
        if eqn.primitive.name == "lt" and all(isinstance(var, Literal) for var in eqn.invars)
    }
    indices: dict[object, Any] = {
        eqn.outvars[0]: eqn.invars[1].val
        for eqn in eqns
        if eqn.primitive.name == "select_n"
        and is_among(eqn.invars[0], constant_tests)
        and isinstance(eqn.invars[1], Literal)
    }
    for eqn in eqns:
        if eqn.primitive.name == "dynamic_slice":
            for var, length in zip(eqn.invars[1:], shape_of(eqn.invars[0]), strict=True):
                if is_among(var, indices) and not -length <= int(indices[var]) < length:
                    return int(indices[var]), length
    return None
