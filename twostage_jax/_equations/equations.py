"""One stage's estimating equations, with their derivatives by autodiff."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twostage_jax._compile.analysis import shape_of
from twostage_jax._compile.bottleneck import find_bottleneck
from twostage_jax._compile.sums import dot, row_product, row_sum, sum_of_squares
from twostage_jax._compile.traced import Traced
from twostage_jax._equations.row_function import RowFunction
from twostage_jax._equations.rows import Rows

_X, _THETA = -2, -1  # positions among a row function's inputs


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Equations:
    """The weighted mean over rows of the scores u(row; x, θ), as a function of x.

    `filler` is a row in use, if some are not. It stands in for them, because a NaN would reach the
    derivatives even with weight zero.
    """

    function: RowFunction
    rows: Rows
    filler: Any
    theta: Array

    def given(self, theta: Array) -> "Equations":
        return replace(self, theta=theta)

    def scores(self, columns: Any, weight: Array, x: Array) -> Array:
        """The scores of a block of rows, a row each."""
        return self._per_row(self.function.call, columns, weight, x)[0]

    def residual(self, x: Array) -> Array:
        return self._mean(lambda c, w: row_sum(self.scores(c, w, x), w), x.size)

    def loss(self, x: Array) -> Array:
        return self._mean(lambda c, w: w @ self._per_row(self.function.call, c, w, x)[1], x.size)

    def finite(self) -> Array:
        """True if every value in the rows in use is finite."""

        def shrunk_totals(columns: Any, weight: Array) -> list[Array]:
            # A product is faster than a test of each value, and this one cannot overflow.
            tiny = jnp.full_like(weight, 2.0**-100)
            flat = self._by_row(lambda row: [*map(jnp.ravel, row)], columns, weight)
            return [row_sum(column, tiny) for column in flat if column.size]

        return jnp.isfinite(jnp.hstack([self.rows.count, *self._mean(shrunk_totals, 1)])).all()

    def misindexes(self, x: Array) -> Array | bool:
        if (check := self.function.index_check) is None:
            return False
        return self._mean(lambda c, w: w @ self._per_row(check, c, w, x), x.size) > 0

    def residual_and_scale(self, x: Array) -> tuple[Array, Array]:
        """The mean and the root mean square of each score."""

        def moments(columns: Any, weight: Array) -> tuple[Array, Array]:
            scores = self.scores(columns, weight, x)
            return row_sum(scores, weight), row_sum(scores**2, weight)

        mean, mean_square = self._mean(moments, x.size)
        return mean, jnp.sqrt(jax.lax.stop_gradient(mean_square))

    def residual_and_meat(self, x: Array) -> tuple[Array, Array]:
        """The means of u and of uuᵀ, as if every weight were a frequency."""

        def moments(columns: Any, weight: Array) -> tuple[Array, Array]:
            scores = self.scores(columns, weight, x)
            return row_sum(scores, weight), sum_of_squares(scores, weight)

        return self._mean(moments, x.size)

    def meat(self, x: Array, bread: Array) -> Array:
        """The mean of (Bu)(Bu)ᵀ for B = `bread`, which keeps digits that B uuᵀ Bᵀ can lose."""
        return self._mean(lambda c, w: sum_of_squares(self.scores(c, w, x) @ bread.T, w), x.size)

    def jacobian(self, x: Array, basis: Array | None) -> Array:
        """The Jacobian in x, times `basis`: Q0 or Q2 without one."""
        return self._derivative(x, _X, basis)

    def theta_jacobian(self, x: Array) -> Array:
        """The Jacobian in θ: Q1."""
        return self._derivative(x, _THETA, None)

    def row_jacobians(self, columns: Any, weight: Array, x: Array, basis: Array) -> Array:
        """The Jacobian in x of each row of a block, times `basis`."""
        return jax.jacfwd(lambda z: self.scores(columns, weight, x + basis @ z))(jnp.zeros(x.size))

    def row_factors(self, x: Array, most: int) -> tuple[int, Callable[[Any, Array], Any]] | None:
        """A width r, and a function from a block's `(columns, weight)` to factors L and R.

        Each has shape (rows, r, p), and a row's Jacobian in x is LᵀR. The result is None unless the
        function reads x through r ≤ `most` numbers.
        """
        call = self.function.call
        if (split := find_bottleneck(call.program.jaxpr, _X)) is None:
            return None
        rank = sum(math.prod(shape_of(part)) for part in split.inner.outvars) + len(split.bypassing)
        direct = np.eye(x.size)[list(split.bypassing)]

        def of_row(row: Any) -> tuple[Array, Array]:
            def before(x: Array) -> list[Array]:
                return split.parts([*call.captured, *row, x, self.theta])

            def after(parts: list[Array], step: Array) -> Array:
                moved = x + step @ direct if split.bypassing else x
                return split.output([*call.captured, *row, moved, self.theta], parts)

            left = jax.tree.leaves(jax.jacfwd(after, (0, 1))(before(x), jnp.zeros(len(direct))))
            right = [part.reshape(-1, x.size) for part in (*jax.jacrev(before)(x), direct)]
            return jnp.hstack([part.reshape(x.size, -1) for part in left]).T, jnp.vstack(right)

        return (rank, partial(self._by_row, of_row)) if rank <= most else None

    def _per_row(self, one_row: Traced, columns: Any, weight: Array, x: Array) -> Any:
        return self._by_row(lambda row: one_row(row, x, self.theta), columns, weight)

    def _derivative(self, x: Array, position: int, basis: Array | None) -> Array:
        call, point = self.function.call, [x, self.theta][position]
        split = find_bottleneck(call.program.jaxpr, position)

        def inputs(row: Any, moved: Array = point) -> list[Any]:
            values = [*call.captured, *row, x, self.theta]
            values[position] = moved
            return values

        def forward(
            of_row: Callable[[Any, Array], Array], directions: Any, columns: Any, weight: Array
        ) -> Array:
            def slopes(row: Any) -> Array:
                def along(direction: Array) -> Array:
                    return jax.jvp(partial(of_row, row), [point], [direction])[1]

                return jax.vmap(along)(directions).ravel()

            return row_sum(self._by_row(slopes, columns, weight), weight).reshape(-1, x.size).T

        every = jnp.eye(point.size) if basis is None else basis.T
        if split is None:

            def whole(row: Any, moved: Array) -> Array:
                return call(*inputs(row, moved)[len(call.captured) :])[0]

            return self._mean(lambda c, w: forward(whole, every, c, w), x.size * point.size)

        def factors(row: Any) -> list[tuple[Array, Array]]:
            """For each part s, ∂u/∂sᵀ and ∂s/∂xᵀ."""
            parts = split.parts(inputs(row))

            def pair(i: int) -> tuple[Array, Array]:
                def after(part: Array) -> Array:
                    return split.output(inputs(row), [*parts[:i], part, *parts[i + 1 :]])

                def before(moved: Array) -> Array:
                    return split.parts(inputs(row, moved))[i].ravel()

                return jax.jacfwd(after)(parts[i]).reshape(x.size, -1).T, jax.jacrev(before)(point)

            return [pair(i) for i in range(len(parts))]

        def direct(row: Any, moved: Array) -> Array:
            return split.output(inputs(row, moved), split.parts(inputs(row)))

        def of_block(columns: Any, weight: Array) -> Array:
            total = jnp.zeros(())
            if split.bypassing and basis is None:
                some = np.eye(point.size)[list(split.bypassing)]
                total = dot(forward(direct, some, columns, weight), some)
            elif split.bypassing:  # a basis mixes them with the rest, and must come before the sum
                total = forward(direct, every, columns, weight)
            for left, right in self._by_row(factors, columns, weight):
                right = right.reshape(-1, point.size)
                along = right if basis is None else right @ basis
                total += row_product(left.reshape(-1, x.size), along, weight.repeat(left.shape[1]))
            return total

        width = point.size if split.bypassing and basis is not None else split.width
        return self._mean(of_block, max(x.size, point.size) * width)

    def _mean(self, of_block: Callable[[Any, Array], Any], width: int) -> Any:
        read = sum(math.prod(column.shape[1:]) for column in self.rows.columns)
        total = self.rows.total(of_block, max(width, read))
        return jax.tree.map(lambda t: t / self.rows.count, total)

    def _by_row(self, of_row: Callable[[Any], Any], columns: Any, weight: Array) -> Any:
        def filled(row: Any, weight: Array) -> Any:
            if self.filler is None:
                return row
            return jax.tree.map(partial(jnp.where, weight != 0), row, self.filler)

        return jax.vmap(lambda row, weight: of_row(filled(row, weight)))(columns, weight)
