"""Draws from a finite set: of categories, or of a table's rows."""

import math
from collections.abc import Mapping
from functools import partial
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from twostage_jax._compile.settings import own_settings
from twostage_jax._data.columns import check_aligned, indexes_of, to_float
from twostage_jax._data.foreign import as_pandas
from twostage_jax._data.groups import Grouped
from twostage_jax._data.sample import Sample
from twostage_jax._data.table import Table, as_table
from twostage_jax._errors import DataError, SpecError, listing
from twostage_jax._layout import array_module, is_number_list
from twostage_jax._options import whole_number
from twostage_jax.random._bits import random_bits
from twostage_jax.random._samplers import uniform
from twostage_jax.random._shapes import Shape, checked_shape

_NO_CHOICE = np.iinfo(np.int32).min  # −1 would pass for the last entry of an array
_FEW = 16  # categories, up to which comparing with each is faster than bisection


@own_settings()
def categorical(
    key: Array, logits: Any = None, axis: int = -1, shape: Shape | None = None, *, p: Any = None
) -> Array:
    """An integer from 0 to K − 1, with probabilities softmax(`logits`) or in proportion to `p`.

    The K categories lie along `axis`, and `shape` is by default that of the other axes. A logit of
    −∞, or a `p` of 0, is never drawn.

    A NaN, a logit of +∞, a negative or infinite `p`, or no possible category is an error. If the
    values are traced, the draw is −2³¹ instead: integers have no NaN, and `simulate` stops if that
    is used as an index.

    Examples:
        >>> import jax, twostage_jax as ts
        >>> arm = ts.random.categorical(jax.random.key(0), p=[0.2, 0.0, 0.8], shape=10_000)
        >>> print((jax.numpy.bincount(arm) / 10_000).round(1))
        [0.2 0.  0.8]
    """
    if (logits is None) == (p is None):
        raise SpecError("categorical needs either logits or p=, and not both.")
    given = logits if p is None else p
    xp = array_module(given)
    values = xp.asarray(given, float)
    if not -values.ndim <= axis < values.ndim or values.shape[axis] == 0:
        raise SpecError(f"An array of shape {values.shape} has no categories along axis={axis}.")
    values = xp.moveaxis(values, axis, -1)
    if xp is np and p is not None:
        _check_weights(values)
    elif xp is np and not np.isfinite(values.max(axis=-1)).all():
        raise SpecError("logits must be finite or -inf, with a finite one in each distribution.")
    batch = np.broadcast_to(0, values.shape[:-1])
    shape = checked_shape(batch.shape if shape is None else shape, batch)
    return _categorical(key, values, p is None, shape)


@own_settings()
def resample(key: Array, table: Any, n: int, *, p: Any = None) -> Any:
    """`n` rows drawn with replacement from `table`, as JAX arrays.

    Integer and boolean arrays keep their type. Other numbers, pandas' nullable ones included,
    become float64 with NaN for missing values. Text, categories and dates are an error.

    Args:
        key: A JAX key.
        table: A pandas, Polars or Arrow table, which gives a dict of its columns; or an array or a
            pytree of arrays with rows on axis 0, which keeps its structure.
        n: The number of rows to draw.
        p: Weights in proportion to which rows are drawn: one for each row, or a column's name.
            They must be finite, not negative and not all zero. If traced ones are not, floats
            are NaN and `simulate` stops, as for an index out of range.

    Examples:
        >>> import jax, pandas as pd, twostage_jax as ts
        >>> cohort = pd.DataFrame({"age": [50, 60, 70], "share": [0.0, 1.0, 0.0]})
        >>> print(ts.random.resample(jax.random.key(0), cohort, 4, p="share")["age"])
        [60 60 60 60]
    """
    n = whole_number("resample's n", n, least=0)
    table = as_pandas(table)
    checked = _checked_table(table)
    weights = None if p is None else _row_weights(p, checked)
    traced = isinstance(weights, jax.core.Tracer)
    if weights is not None and not traced:
        weights = np.cumsum(weights / weights.max())
    elif weights is not None:
        weights = jnp.cumsum(_relative(weights, False))
    rows = _rows(key, weights, checked.size, n)

    def take(column: Any) -> Array:
        return jnp.take(_numbers(column), rows, axis=0, mode="fill" if traced else "clip")

    if isinstance(table, pd.DataFrame | Mapping):
        return {k: jax.tree.map(take, v, is_leaf=is_number_list) for k, v in table.items()}
    return jax.tree.map(take, table, is_leaf=is_number_list)


def _checked_table(table: Any) -> Table:
    if isinstance(table, Sample | Grouped):
        raise DataError(
            f"resample takes a table or arrays, not a {type(table).__name__}. Resample the data "
            "itself, with any weights as p=."
        )
    checked = as_table(table, "resample's table")
    for name, reason in checked.unreadable.items():
        raise DataError(
            f"Column {name!r} of resample's table {reason} A draw holds only numbers, so encode "
            f"or drop each of {listing(checked.unreadable)}; pd.get_dummies makes indicators."
        )
    return checked


def _row_weights(p: Any, table: Table) -> Any:
    """`p` as one float for each row of `table`, and checked unless it is traced."""
    if isinstance(p, str):
        entries = table.entries()
        if not (isinstance(entries, Mapping) and p in entries):
            raise table.no_column(p, "p=")
        p = table.source[p]
    xp = array_module(p)
    check_aligned([*table.indexes, *indexes_of(p)], "p and resample's table")
    weights = jnp.asarray(p, float) if xp is jnp else to_float(np.asanyarray(as_pandas(p)))
    if isinstance(weights, str) or weights.shape != (table.size,):
        raise DataError(f"p must hold one number for each of the table's {table.size} rows.")
    if xp is np:
        _check_weights(weights)
    return weights


def _numbers(column: Any) -> Any:
    dtype: Any = getattr(column, "dtype", None)
    is_whole = isinstance(dtype, np.dtype) and dtype.kind in "biu" and not np.ma.is_masked(column)
    if not is_whole:
        return to_float(column)
    return column if isinstance(column, jax.Array) else np.asarray(column, dtype.newbyteorder("="))


def _check_weights(p: Any) -> None:
    if not (np.all((p >= 0) & (p < np.inf)) and np.all(p.max(axis=-1) > 0)):
        raise SpecError("p must be finite and not negative, with no missing values, and not all 0.")


@partial(jax.jit, static_argnums=(2, 3))
def _categorical(key: Array, values: Array, are_logits: bool, shape: tuple[int, ...]) -> Array:
    u, weights = uniform(key, shape), _relative(values, are_logits)
    if values.shape[-1] > _FEW:
        return _bisect(jnp.cumsum(weights, axis=-1), u)
    *sums, total = accumulate(jnp.unstack(weights, axis=-1))
    target = u * total
    below = sum(((each <= target).astype(int) for each in sums), jnp.zeros(shape, int))
    return jnp.where(total > 0, below, _NO_CHOICE)


@partial(jax.jit, static_argnums=(2, 3))
def _rows(key: Array, sums: Array | None, size: int, n: int) -> Array:
    """Row numbers, from 53 bits each: 32 would favour some rows of a large table."""
    u = (random_bits(key, n) >> 11).astype(int) * 2.0**-53
    return (u * size).astype(int) if sums is None else _bisect(sums, u)


def _relative(values: Array, are_logits: bool) -> Array:
    """Weights whose largest is 1 along the last axis. Some are NaN if the values are invalid."""
    largest = values.max(axis=-1, keepdims=True)
    if are_logits:
        return jnp.exp(values - largest)
    return jnp.where(values >= 0, values / largest, jnp.nan)


def _bisect(sums: Array, u: Array) -> Array:
    """How many cumulative `sums`, along their last axis, are at most `u` times their total."""
    *batch, count = sums.shape
    starts = count * jnp.arange(math.prod(batch)).reshape(batch)
    target, depth = u * sums[..., -1], (count - 1).bit_length()

    def halve(level: Array, below: Array) -> Array:
        tried = below + (1 << depth - 1 - level)
        reached = jnp.take(sums.ravel(), starts + jnp.minimum(tried, count) - 1, mode="clip")
        return jnp.where(reached <= target, tried, below)

    below = lax.fori_loop(0, depth, halve, jnp.zeros(u.shape, int))
    return jnp.where(sums[..., -1] > 0, below, _NO_CHOICE)
