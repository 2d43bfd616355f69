"""Indices past the end of an array, which JAX clamps without a word."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import checkify
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jax.lax import GatherScatterMode

from twostage_jax._tracing.analysis import is_among, nested_equations, pruned, rewired, shape_of
from twostage_jax._tracing.settings import own_settings
from twostage_jax._tracing.traced import Traced, fingerprint, trace

# The parameter that holds the function, for each primitive that only calls one.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


def trace_index_check(function: Traced, *args: Any) -> Traced | None:
    """A function of the same arguments that says whether a computed index is out of range."""
    if not computes_indices(function, writes=True):
        return None
    return _trace_pruned(lambda *args: checked_call(function, *args, writes=True)[1], *args)


def with_index_check(function: Traced, *args: Any) -> Traced:
    """The same function, also returning whether an index was out of range: None if none can be."""
    if computes_indices(function):
        return _trace_pruned(functools.partial(checked_call, function), *args)
    structure = jax.tree_util.treedef_tuple([function.program.out_tree, jax.tree.structure(None)])
    return replace(function, program=replace(function.program, out_tree=structure))


def _trace_pruned(function: Callable[..., Any], *args: Any) -> Traced:
    """checkify numbers its errors anew in each trace. Left in, the numbers would cost a compile."""
    traced = trace(function, *args)[0]
    jaxpr = pruned(traced.program.jaxpr)
    return replace(traced, program=replace(traced.program, jaxpr=jaxpr, key=fingerprint(jaxpr)))


def computes_indices(function: Traced, writes: bool = False) -> bool:
    """Writes count only if asked for: JAX's own `bincount` and `unique` rely on dropping some."""
    return any(_is_unguarded(e, writes) for e in nested_equations(function.program.jaxpr.eqns))


@own_settings()
def checked_call(function: Traced, *args: Any, writes: bool = False) -> tuple[Any, Array]:
    """The function's result, and whether some index was out of range on the way to it."""
    beyond: list[Array] = []

    def run(jaxpr: Jaxpr, consts: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

        def read(var: Any) -> Any:
            return var.val if isinstance(var, Literal) else values[var]

        for eqn in jaxpr.eqns:
            variables = [*dict.fromkeys(v for v in eqn.invars if not isinstance(v, Literal))]
            alone = rewired(jaxpr.replace(constvars=[]), variables, [eqn], eqn.outvars)
            step = functools.partial(jax.core.eval_jaxpr, alone, ())
            if not any(_is_unguarded(each, writes) for each in nested_equations([eqn])):
                outputs = step(*map(read, variables))
            elif eqn.primitive.name in _CALLS:
                inner = eqn.params[_CALLS[eqn.primitive.name]]
                outputs = run(inner.jaxpr, inner.consts, [*map(read, eqn.invars)])
            else:
                outputs = _checked_step(step, [*map(read, variables)], beyond)
            values.update(zip(eqn.outvars, outputs, strict=True))
        return [*map(read, jaxpr.outvars)]

    program = function.program
    flat = run(program.jaxpr, (), [*function.captured, *jax.tree.leaves(args)])
    return jax.tree.unflatten(program.out_tree, flat), jnp.array([False, *beyond]).any()


def _checked_step(step: Any, inputs: Sequence[Any], beyond: list[Array]) -> list[Any]:
    """Run one equation, and add to `beyond` whether each index in it was out of range."""
    try:
        error, outputs = checkify.checkify(step, errors=checkify.index_checks)(*inputs)
    except ValueError as refusal:
        if "batched while-loops" not in str(refusal):
            raise
        return step(*inputs)  # checkify cannot look inside a while loop that has been vmapped
    beyond += [leaf for leaf in jax.tree.leaves(error) if leaf.dtype == bool]
    return outputs


def _is_unguarded(eqn: JaxprEqn, writes: bool) -> bool:
    """Whether it indexes, with no mode that says what an index out of range should give."""
    name, mode = eqn.primitive.name, eqn.params.get("mode")
    if name.startswith("scatter"):
        return writes and mode != GatherScatterMode.CLIP
    if name != "gather":
        return name == "dynamic_slice"
    if mode == GatherScatterMode.CLIP:
        # A plain `x[i]` under vmap also has this mode, but collapses no dimension.
        return not eqn.params["dimension_numbers"].collapsed_slice_dims
    return mode != GatherScatterMode.FILL_OR_DROP or _is_default_fill(eqn)


def _is_default_fill(eqn: JaxprEqn) -> bool:
    fill, dtype = eqn.params["fill_value"], eqn.outvars[0].aval.dtype  # type: ignore[attr-defined]
    if jnp.issubdtype(dtype, jnp.integer):
        return fill in (np.iinfo(dtype).min or None, np.iinfo(dtype).max)
    return fill is None or fill is True or fill != fill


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
