"""How rows were sampled, and from values by row to values by independent unit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from twostage_jax._compile.sums import dot, row_product, rows_times, sum_of_squares
from twostage_jax._equations.rows import Rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampling:
    """Each array has an entry per row, or is None.

    `cluster` numbers the clusters from 0 to below `slots`, and is −1 for a missing label.
    """

    cluster: Any = None
    weights: Any = None
    frequencies: Any = None
    slots: int = field(default=0, metadata={"static": True})

    def weighted(self, rows: Rows) -> Rows:
        """Weight `rows` by frequency times sampling weight. An invalid value makes that NaN."""
        used, weight = rows.weight != 0, rows.weight

        def checked(values: Array, valid: Array) -> Array:
            return jnp.where(used, jnp.where(valid, values, jnp.nan), 0.0)

        if (counts := self.frequencies) is not None:
            weight *= checked(counts, (counts > 0) & (counts == jnp.round(counts)))
        if self.weights is not None:
            sampling = checked(self.weights, self.weights > 0)
            weight *= sampling * (weight.sum() / (weight @ sampling))
        if self.cluster is not None:
            weight = checked(weight, self.cluster >= 0)
        return Rows(rows.columns, weight)

    def units(self, rows: Rows) -> Array:
        """How many independent units `rows` has: n, or the number of clusters."""
        if self.cluster is None:
            return jnp.round(rows.count)
        occupied = jnp.zeros(self.slots).at[self.cluster].max(1.0 * (rows.weight > 0))
        return occupied.sum()

    def repeats(self, size: int) -> Array:
        """How many units each row stands for, when there are no clusters."""
        if self.frequencies is None:
            return jnp.ones(size)
        return jnp.where(self.frequencies < jnp.inf, self.frequencies, 0.0)

    def single_copies(self, rows: Rows) -> Rows:
        """`rows` with the weight of one of each row's repeats."""
        repeats = self.repeats(len(rows.weight))
        return Rows(rows.columns, rows.weight / jnp.where(repeats > 0, repeats, 1.0))


class ByUnit(NamedTuple):
    """A vector for each independent unit, `matrix` times `of_block(columns)`, a block at a time.

    The weight of `units` says how many times each one is repeated.
    """

    units: Rows
    of_block: Callable[[Any], Array]
    width: int
    matrix: Array | None = None

    @classmethod
    def stored(cls, values: Array, repeats: Array) -> "ByUnit":
        return cls(Rows(values, repeats), lambda block: block, values.shape[1])

    def times(self, matrix: Array) -> "ByUnit":
        """Each unit's vector, multiplied by `matrix` on the left."""
        return self._replace(matrix=matrix if self.matrix is None else dot(matrix, self.matrix))

    def plus(self, other: "ByUnit") -> "ByUnit":
        """`other` must have the same units."""
        both = self._beside(other)
        return ByUnit(both, lambda b: self._at(b[0]) + other._at(b[1]), self.width + other.width)

    def values(self) -> Array:
        return self.units.map(self._at, self.width)

    def covariance(self) -> Array:
        return self.units.total(lambda b, w: sum_of_squares(self._at(b), w), self.width)

    def covariance_with(self, other: "ByUnit") -> Array:
        """`other` must have the same units."""
        return self._beside(other).total(
            lambda b, w: row_product(self._at(b[0]), other._at(b[1]), w),
            self.width + other.width,
        )

    def _at(self, block: Any) -> Array:
        values = self.of_block(block)
        return values if self.matrix is None else rows_times(values, self.matrix.T)

    def _beside(self, other: "ByUnit") -> Rows:
        return Rows((self.units.columns, other.units.columns), self.units.weight)


OfRows = Callable[[Any, Array], Array]
"""`(columns, weight)` of a block to values with a row each, not yet weighted."""


def by_unit(rows: Rows, sampling: Sampling, of_rows: OfRows, width: int) -> ByUnit:
    """Each unit's weighted total of `of_rows`."""
    if sampling.cluster is not None:
        totals = cluster_totals(rows, sampling.cluster, sampling.slots, of_rows, width)
        return ByUnit.stored(totals, jnp.ones(sampling.slots))
    units = Rows(sampling.single_copies(rows), sampling.repeats(len(rows.weight)))
    return ByUnit(units, lambda block: weighted_values(block, of_rows), width)


def cluster_totals(rows: Rows, cluster: Array, count: int, of_rows: OfRows, width: int) -> Array:
    """The weighted totals of `of_rows` in clusters 0 to `count` − 1. Other rows are passed over."""

    def add(totals: Array, block: Rows, start: Any) -> Array:
        columns, slot = block.columns
        return totals.at[slot].add(
            weighted_values(Rows(columns, block.weight), of_rows), mode="drop"
        )

    shape = jax.eval_shape(of_rows, rows.columns, rows.weight).shape
    labelled = Rows((rows.columns, jnp.where(cluster < 0, count, cluster)), rows.weight)
    return labelled.fold(add, jnp.zeros((count, *shape[1:])), width)


def weighted_values(block: Rows, of_rows: OfRows) -> Array:
    values = of_rows(block.columns, block.weight)
    return jnp.expand_dims(block.weight, range(1, values.ndim)) * values
