"""A stage's rows. Every pass over them goes through `Rows.fold`, a block at a time."""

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
    """Arrays with rows on axis 0, and each row's weight, which is 0 where the stage skips it.

    Methods that take a `width` work in blocks, so that memory stays bounded however many rows there
    are. It is roughly how many numbers the given function makes per row.
    """

    columns: Any
    weight: Array

    @property
    def count(self) -> Array:
        """The sample size n, to which sampling weights are scaled to add up."""
        return self.weight.sum()

    def total(self, of_block: Callable[[Any, Array], T], width: int) -> T:
        """Add up `of_block(columns, weight)` over blocks of rows."""
        if self._blocks(width) == 1:
            return of_block(self.columns, self.weight)

        def add(total: T, block: Rows, start: Any) -> T:
            return jax.tree.map(jnp.add, total, of_block(block.columns, block.weight))

        shapes = jax.eval_shape(of_block, self.columns, self.weight)
        return self.fold(add, jax.tree.map(jnp.zeros_like, shapes), width)

    def map(self, of_block: Callable[[Any], T], width: int) -> T:
        """The values of `of_block(columns)`, a row each."""
        if self._blocks(width) == 1:
            return of_block(self.columns)

        def store(results: T, block: Rows, start: Any) -> T:
            return jax.tree.map(
                lambda all_rows, new: lax.dynamic_update_slice_in_dim(all_rows, new, start, 0),
                results,
                of_block(block.columns),
            )

        shapes = jax.eval_shape(of_block, self.columns)
        return self.fold(store, jax.tree.map(jnp.zeros_like, shapes), width)

    def fold(self, update: Callable[[T, "Rows", Any], T], state: T, width: int) -> T:
        """Apply `update(state, block, number of its first row)` to each block in turn."""
        size, blocks = len(self.weight), self._blocks(width)
        if blocks == 1:
            return update(state, self, 0)
        length = -(-size // blocks)

        def step(state: T, index: Array) -> tuple[T, None]:
            # The last block slides back to fit, and gives no weight to rows already counted.
            start = jnp.minimum(index * length, size - length)
            block = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, length), self)
            unseen = start + jnp.arange(length) >= index * length
            return update(state, Rows(block.columns, block.weight * unseen), start), None

        return lax.scan(step, state, jnp.arange(blocks))[0]

    def _blocks(self, width: int) -> int:
        budget = 2**18 if jax.default_backend() == "cpu" else 2**26
        return -(-len(self.weight) // max(budget // width, 64))
