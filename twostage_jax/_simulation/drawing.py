"""The compiled program that draws data sets, and leaves them where the fits will read them.

Cells share the part of a draw that does not depend on the grid's numbers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from twostage_jax._compile.faster import eval_faster
from twostage_jax._compile.hoisting import hoist, without_constants
from twostage_jax._compile.sums import entry
from twostage_jax._compile.traced import Traced
from twostage_jax._simulation.devices import side_by_side
from twostage_jax._simulation.keys import as_keys
from twostage_jax._simulation.outcomes import pack
from twostage_jax._simulation.staging import Column

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Drawing:
    """`prepare(inputs, *values)` draws samples, and returns each estimator's stages and a flag.

    Its inputs are `keys` keys, and a vector of the `given` numbers that were drawn in NumPy, if
    there are any. The flag is True if a draw used an index out of range, and None if none computes
    an index. `columns` and `vector` are those of its `Staging`. If `faster`, slow functions give
    way to others that differ by rounding.
    """

    prepare: Traced
    chunk: int = field(metadata=_STATIC)
    keys: int = field(metadata=_STATIC)
    given: int = field(metadata=_STATIC)
    columns: tuple[Column, ...] = field(metadata=_STATIC)
    vector: tuple[int, ...] = field(metadata=_STATIC)
    faster: bool = field(metadata=_STATIC)


def draw_batch(
    drawing: Drawing, span: Array, values: Array, inputs: Sequence[Array], arrays: Sequence[Array]
) -> Sequence[Array]:
    """Fill the first slots of `arrays`. These and the `inputs` have an axis of replicates in front.

    The inputs are the keys, and then any given vectors. `span` has the first key, the number of
    keys, and the number of rows of `values`. Each key fills one slot for each of those rows. The
    vectors are only those of these keys.
    """
    return side_by_side(_draw, drawing.chunk, (drawing, span, values), (inputs, arrays))


def _draw(shared: tuple[Drawing, Array, Array], own: tuple[list[Array], list[Array]]) -> Any:
    (drawing, span, values), ((keys, *vectors), arrays) = shared, own
    first, count, variants = span[0], span[1], span[2]

    def run(jaxpr: Any, *args: Any) -> list[Array]:
        return (
            eval_faster(jaxpr, *args) if drawing.faster else jax.core.eval_jaxpr(jaxpr, (), *args)
        )

    outputs = [*(column.output for column in drawing.columns), *drawing.vector]
    captured = drawing.prepare.captured
    constant, varying = without_constants(drawing.prepare.program.jaxpr, len(captured), outputs)
    fixed = [*captured, *run(constant, *captured)]
    split = hoist(varying, len(fixed), range(len(outputs)), drawing.keys + len(vectors))

    def of_key(index: Array, arrays: list[Array]) -> list[Array]:
        inputs = [*map(as_keys, entry(keys, first + index)), *(entry(v, index) for v in vectors)]
        early = run(split.early, *fixed, *inputs)

        def of_values(variant: Any, arrays: list[Array]) -> list[Array]:
            found = early + run(split.late, *fixed, *inputs, *entry(values, variant), *early)
            slot = index * variants + variant
            return _stored(drawing, [found[source] for source in split.sources], arrays, slot)

        if not values.size:
            return of_values(0, arrays)
        return lax.fori_loop(jnp.zeros_like(variants), variants, of_values, arrays)

    return lax.fori_loop(jnp.zeros_like(count), count, of_key, arrays)


def _stored(drawing: Drawing, drawn: list[Array], arrays: list[Array], slot: Array) -> list[Array]:
    def put(array: Array, new: Array, start: Array, axis: int) -> Array:
        return lax.dynamic_update_slice_in_dim(
            array, new, start, axis, allow_negative_indices=False
        )

    updated = []
    for column, values, array in zip(drawing.columns, drawn, arrays, strict=False):
        new = jnp.moveaxis(values, 0, -1)
        if missing := column.rows - len(values):
            new = jnp.concatenate([new, new[..., :1].repeat(missing, -1)], -1)
        updated.append(put(array, new, slot * column.stride, new.ndim - 1))
    rest = drawn[len(updated) :]
    return [*updated, put(arrays[-1], pack(rest)[None], slot, 0) if rest else arrays[-1]]
