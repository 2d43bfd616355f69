"""Sums over rows and products of small matrices, each in the form that XLA runs fastest."""

import functools
import operator
from itertools import product, starmap
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_REGISTERS, _SMALL = 25, 8


def dot(left: Any, right: Any) -> Any:
    """`left @ right`. XLA fuses a small one with its neighbours, and so has less to compile."""
    if max(right.shape) > _SMALL or isinstance(left, np.ndarray):
        return left @ right
    return jnp.sum(left * right, -1) if right.ndim == 1 else jnp.sum(left[..., None] * right, -2)


def from_basis(basis: Any, cov: Any) -> Any:
    """`basis @ cov @ basis.T`, exactly symmetric. NumPy arrays stay NumPy arrays.

    A variance that rounding alone has made negative becomes zero. Any other stays negative.
    """
    xp = np if isinstance(basis, np.ndarray) and isinstance(cov, np.ndarray) else jnp
    product = dot(dot(basis, cov), basis.T)
    gross = dot(abs(basis), abs(cov.diagonal()) ** 0.5) ** 2
    rounded = np.eye(len(basis), dtype=bool) & (product < 0) & (product >= -1e-8 * gross)
    return xp.where(rounded, 0.0, (product + product.T) / 2)


def rows_times(values: Array, matrix: Array) -> Array:
    """`values @ matrix`."""
    if not 0 < matrix.size <= _REGISTERS:
        return values @ matrix
    pairs = zip(jnp.unstack(values, axis=1), jnp.unstack(matrix), strict=True)
    return functools.reduce(operator.add, (column[:, None] * row for column, row in pairs))


def row_sum(values: Array, weight: Array) -> Array:
    """Σ wᵢvᵢ."""
    if values.shape[1] > _REGISTERS:
        return weight @ values
    return _narrow_product(weight[:, None], values)[0]


def row_product(left: Array, right: Array, weight: Array) -> Array:
    """Σ wᵢlᵢrᵢᵀ."""
    left *= weight[:, None]
    if left.shape[1] * right.shape[1] <= _REGISTERS:
        return _narrow_product(left, right)
    return jnp.tensordot(left, right, (0, 0))


def sum_of_squares(values: Array, weight: Array) -> Array:
    """Σ wᵢvᵢvᵢᵀ over the independent units of a block: the meat of every sandwich."""
    return row_product(values, values, weight)


@jax.custom_jvp
@jax.jit
def _narrow_product(left: Array, right: Array) -> Array:
    """leftᵀ right in one loop with a register for each entry: too few to fill a matrix kernel."""
    terms = [*starmap(lax.mul, product(jnp.unstack(left, axis=1), jnp.unstack(right, axis=1)))]
    totals = lax.reduce(terms, [0.0] * len(terms), lambda a, b: [*map(lax.add, a, b)], [0])
    return jnp.stack(totals).reshape(left.shape[1], right.shape[1])


_narrow_product.defjvps(
    lambda change, _, left, right: change.T @ right, lambda change, _, left, right: left.T @ change
)
