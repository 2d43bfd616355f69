"""The keys of replicates are JAX's own, although NumPy computes them."""

import jax
import numpy as np
import pytest

from twostage_jax._simulation.keys import replicate_keys


@pytest.mark.parametrize("seed", [0, 7, 2**32 + 5, 2**63 - 1])
@pytest.mark.parametrize(("start", "stop"), [(0, 50), (1000, 1050), (2**32 - 50, 2**32)])
def test_keys_are_those_of_fold_in(seed, start, stop):
    stream = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), 3)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(stream, np.arange(start, stop))
    found = replicate_keys(seed, "first", True, start, stop)
    np.testing.assert_array_equal(found, jax.random.key_data(keys), strict=True)
