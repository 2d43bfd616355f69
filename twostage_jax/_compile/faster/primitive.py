"""The primitive that stands for a substitute until the program is lowered.

It is one equation to trace and to batch. Its function is traced once, on whole batches, where a
`cond` stays a branch and a loop needs no masks. It has no derivative, so differentiating raises
an error where arithmetic on a float's bits would silently give zero.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from twostage_jax._compile.settings import own_settings

substitute_p = Primitive("substitute")
"""Calls `function(result, *operands)`, where `result` gives the shape and type to return.

Under `vmap`, the result and every operand gain the same leading axis.
"""


def _batch(
    axis: Any, args: Sequence[Array], dims: Sequence[Any], *, function: Any, result: ShapedArray
) -> tuple[Array, int | None]:
    if all(dim is None for dim in dims):
        return substitute_p.bind(*args, function=function, result=result), None
    args = [batching.bdim_at_front(x, dim, axis.size) for x, dim in zip(args, dims, strict=True)]
    result = ShapedArray((axis.size, *result.shape), result.dtype, weak_type=result.weak_type)
    return substitute_p.bind(*args, function=function, result=result), 0


@own_settings()
def _call(*args: Array, function: Callable[..., Array], result: ShapedArray) -> Array:
    return function(result, *args)


@partial(jax.jit, static_argnames=("function", "result"))
def _run(*args: Array, function: Callable[..., Array], result: ShapedArray) -> Array:
    return _call(*args, function=function, result=result)


substitute_p.def_impl(_run)
substitute_p.def_abstract_eval(lambda *_, function, result: result)
batching.fancy_primitive_batchers[substitute_p] = _batch
mlir.register_lowering(substitute_p, mlir.lower_fun(_call, multiple_results=False))
