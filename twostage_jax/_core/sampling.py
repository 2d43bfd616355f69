"""How rows were sampled, and from values by row to values by independent unit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from twostage_jax._compile.sums import dot, row_product, rows_times, sum_of_squares
from twostage_jax._equations.rows import Rows

OfRows = Callable[[Any, Array], Array]
"""`(columns, weight)` of a block to values with a row each, not yet weighted."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampling:
    """A design in which each row is an independent unit, and the base of every other design.

    The sandwich asks a design only for its `weighted` rows, its `units`, values `by_unit`, and
    whether it `is_simple`. Each array has an entry per row, or is None.
    """

    weights: Any = None
    frequencies: Any = None

    @property
    def cluster(self) -> Any:
        """Each row's cluster, or None if the design has none."""
        return None

    @property
    def is_simple(self) -> bool:
        """True if the meat is the weighted mean of each row's ψψᵀ."""
        return self.weights is None

    def weighted(self, rows: Rows) -> Rows:
        """Weight `rows` by frequency times sampling weight. An invalid value makes that NaN."""
        weight = rows.weight
        if (counts := self.frequencies) is not None:
            weight *= _checked(rows, counts, (counts > 0) & (counts == jnp.round(counts)))
        if self.weights is not None:
            sampling = _checked(rows, self.weights, self.weights > 0)
            weight *= sampling * (weight.sum() / (weight @ sampling))
        return Rows(rows.columns, weight)

    def units(self, rows: Rows) -> Array:
        """How many independent units the weighted `rows` have."""
        return jnp.round(rows.count)

    def by_unit(self, rows: Rows, of_rows: OfRows, width: int) -> "ByUnit":
        """Each unit's weighted total of `of_rows`."""
        units = Rows(self.single_copies(rows), self.repeats(len(rows.weight)))
        return ByUnit(units, lambda block: weighted_values(block, of_rows), width)

    def repeats(self, size: int) -> Array:
        """How many observations each row stands for."""
        if self.frequencies is None:
            return jnp.ones(size)
        return jnp.where(self.frequencies < jnp.inf, self.frequencies, 0.0)

    def single_copies(self, rows: Rows) -> Rows:
        """`rows` with the weight of one of each row's repeats."""
        repeats = self.repeats(len(rows.weight))
        return Rows(rows.columns, rows.weight / jnp.where(repeats > 0, repeats, 1.0))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Clusters(Sampling):
    """A design in which each cluster of rows is an independent unit.

    `codes` numbers each row's cluster from 0 to below `slots`, and is −1 for a missing label.
    """

    codes: Any
    slots: int = field(metadata={"static": True})

    @property
    def cluster(self) -> Any:
        return self.codes

    @property
    def is_simple(self) -> bool:
        return False

    def weighted(self, rows: Rows) -> Rows:
        return Rows(rows.columns, _checked(rows, super().weighted(rows).weight, self.codes >= 0))

    def units(self, rows: Rows) -> Array:
        return jnp.zeros(self.slots).at[self.codes].max(1.0 * (rows.weight > 0)).sum()

    def by_unit(self, rows: Rows, of_rows: OfRows, width: int) -> "ByUnit":
        totals = cluster_totals(rows, self.codes, self.slots, of_rows, width)
        return ByUnit.stored(totals, jnp.ones(self.slots))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Resample(Sampling):
    """A bootstrap sample, whose `factors` multiply the rows' weights, so that no data is copied.

    Only its estimates are used, so it has no need of the clusters or of their meat.
    """

    factors: Any

    @property
    def is_simple(self) -> bool:
        return True

    def weighted(self, rows: Rows) -> Rows:
        weight = super().weighted(rows).weight * self.factors
        # Scaled to the number of rows drawn, which decides whether there are enough.
        drawn = jnp.sign(weight) @ (self.repeats(len(weight)) * self.factors)
        return Rows(rows.columns, weight * drawn / weight.sum())


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NoUnits(Sampling):
    """The design of a stage that only combines earlier ones. It has no error of its own."""

    @property
    def is_simple(self) -> bool:
        return False

    def by_unit(self, rows: Rows, of_rows: OfRows, width: int) -> "ByUnit":
        return super().by_unit(rows, lambda *block: jnp.zeros_like(of_rows(*block)), width)


def _checked(rows: Rows, values: Array, valid: Array) -> Array:
    return jnp.where(rows.weight != 0, jnp.where(valid, values, jnp.nan), 0.0)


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


def cluster_totals(rows: Rows, cluster: Array, count: int, of_rows: OfRows, width: int) -> Array:
    """The weighted totals of `of_rows` in clusters 0 to `count` − 1. Other rows are skipped."""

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
