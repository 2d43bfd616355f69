"""A stage's rows. Every sum over rows goes through `Rows.total`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows:
    """Arrays with rows on axis 0, and each row's weight: 1, or 0 where the stage skips it."""

    columns: Any
    weight: Array

    @classmethod
    def select(cls, columns: Any, size: int, mask: Array | None) -> "Rows":
        """The rows where `mask` is 1. Any value but 0 or 1 makes the weight NaN, and so a failure.

        The other rows are overwritten with a selected one, because a NaN would reach the
        derivatives even with weight zero.
        """
        if mask is None:
            return cls(columns, jnp.ones(size))
        used = mask == 1
        filler = jnp.argmax(used)

        def fill(column: Array) -> Array:
            keep = jnp.expand_dims(used, range(1, column.ndim))
            return jnp.where(keep, column, column[filler][None])

        return cls(jax.tree.map(fill, columns), jnp.where(used | (mask == 0), used, jnp.nan))

    @property
    def count(self) -> Array:
        return self.weight.sum()

    def finite(self) -> Array:
        return jnp.array([jnp.isfinite(c).all() for c in jax.tree.leaves(self)]).all()

    def total(self, of_block: Callable[[Any, Array], T], width: int) -> T:
        """Add up `of_block(columns, weight)` over blocks of rows.

        `width` is roughly how many numbers `of_block` makes per row. Blocks are sized from it, so
        that memory stays bounded however many rows there are.
        """
        size = len(self.weight)
        budget = 2**18 if jax.default_backend() == "cpu" else 2**26
        blocks = -(-size // max(budget // width, 64))
        if blocks == 1:
            return of_block(self.columns, self.weight)
        length = -(-size // blocks)

        def block_total(index: Array) -> T:
            # The last block slides back to fit, and gives no weight to rows already counted.
            start = jnp.minimum(index * length, size - length)
            block = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, length), self)
            unseen = start + jnp.arange(length) >= index * length
            return of_block(block.columns, block.weight * unseen)

        def add(total: T, index: Array) -> tuple[T, None]:
            return jax.tree.map(jnp.add, total, block_total(index)), None

        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(block_total, 0))
        return lax.scan(add, zero, jnp.arange(blocks))[0]


def sum_of_squares(values: Array, weight: Array) -> Array:
    """Σ vᵢvᵢᵀ over the independent units of a block: the meat of every sandwich."""
    return (weight[:, None] * values).T @ values
