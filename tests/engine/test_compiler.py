"""Right numbers whatever JAX's release, settings or platform."""

import os
import sys
from importlib.metadata import requires

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from packaging.requirements import Requirement

import twostage_jax as ts
from twostage_jax._tracing import compiled, tuning

MIXING = np.triu(np.ones((3, 3)))


def on_length(obs, beta, theta=0.0):
    x = jnp.array([1.0, jnp.sum((MIXING @ obs["x"]) ** 2)])
    return (obs["y"] - x @ beta) * x


LENGTH = ts.TwoStage(on_length, on_length, np.zeros(2), np.zeros(2))


def lengths(n):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 3))
    length = np.sum((x @ MIXING.T) ** 2, axis=1)
    y = 1 - length + rng.normal(size=n)
    return {"x": x, "y": y}, np.polyfit(length, y, 1)[::-1]


def test_a_product_followed_by_a_sum_on_many_rows():
    """This is what jaxlib 0.10.2 gets wrong, above 16,384 rows."""
    data, expected = lengths(25_000)
    assert_allclose(LENGTH.fit(data).params, expected, rtol=1e-9)
    assert_allclose(jax.jit(LENGTH.solve)(data).beta, expected, rtol=1e-9)


def test_the_faulty_release_is_not_allowed():
    needed = [Requirement(line) for line in requires("twostage-jax")]
    ranges = [each.specifier for each in needed if each.name in ("jax", "jaxlib")]
    assert len(ranges) >= 2
    assert all("0.10.1" in versions and "0.10.2" not in versions for versions in ranges)


def test_importing_on_the_faulty_release_turns_its_kernels_off(monkeypatch):
    monkeypatch.setattr(jaxlib, "__version__", "0.10.2")
    monkeypatch.setenv("XLA_FLAGS", "--xla_dump_to=")
    tuning.avoid_faulty_kernels()
    assert os.environ["XLA_FLAGS"] == "--xla_dump_to= --xla_cpu_experimental_ynn_fusion_type="


def test_when_that_is_too_late_solve_is_right_or_refused(monkeypatch):
    for module in (tuning, sys.modules["twostage_jax._explain"]):
        monkeypatch.setattr(module, "miscompiles", lambda: True)
    data, expected = lengths(20)
    try:
        assert_allclose(LENGTH.solve(data).beta, expected, rtol=1e-9)
        with pytest.raises(ts.SpecError, match=r"jaxlib 0\.10\.2 can give wrong numbers"):
            jax.jit(LENGTH.solve)(data)
    finally:
        compiled._jitted.cache_clear()
