"""The sort behind `jax.random.permutation`, and `choice` without replacement."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray


def sorted_by(result: ShapedArray, ranks: Array, values: Array) -> Array:
    """`values` in the stable order of the uint32 `ranks`, along the last axis.

    XLA sorts one array of integers much faster than two, so each rank carries its position.
    """
    positions = lax.broadcasted_iota(np.uint64, ranks.shape, ranks.ndim - 1)
    order = lax.sort(ranks.astype(np.uint64) << 32 | positions, is_stable=False).astype(np.uint32)
    return jnp.take_along_axis(values, order, -1, mode="promise_in_bounds")
