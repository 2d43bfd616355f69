"""The fast samplers, against SciPy's distributions and NumPy's functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import twostage_jax as ts
from twostage_jax.random._bits import random_bits

N, KEY = 400_001, jax.random.key(0)
SAMPLERS = {
    "uniform": (lambda k, s: ts.random.uniform(k, s, minval=-2, maxval=1), stats.uniform(-2, 3)),
    "normal": (ts.random.normal, stats.norm()),
    "exponential": (ts.random.exponential, stats.expon()),
    **{
        f"gamma({a})": (lambda key, shape, a=a: ts.random.gamma(key, a, shape), stats.gamma(a))
        for a in (0.2, 1, 2.5, 40)
    },
    **{
        f"erlang({k})": (lambda key, shape, k=k: ts.random.erlang(key, k, shape), stats.gamma(k))
        for k in (1, 5, 30)
    },
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_distributions_tails_and_independence(name):
    sampler, distribution = SAMPLERS[name]
    u = distribution.cdf(jax.jit(sampler, static_argnums=1)(KEY, N))
    assert stats.kstest(u, "uniform").pvalue > 1e-4
    for tail in (u < 1e-4, u > 1 - 1e-4):
        assert stats.binomtest(tail.sum(), N, 1e-4).pvalue > 1e-4
    # Neighbours, and the two values that come from one hash or one Box-Muller pair.
    for first, second in ((u[:-1:2], u[1::2]), (u[: N // 2], u[-(N // 2) :])):
        counts = np.histogram2d(first, second, bins=12, range=[(0, 1)] * 2)[0]
        assert stats.chisquare(counts.ravel()).pvalue > 1e-4


def test_parameters_may_be_traced_arrays():
    a, p = jnp.array([0.5, 3.0, 0.0, -1.0, jnp.nan]), jnp.array([0.0, 0.03, 0.5, 1.0])
    keys = jax.random.split(KEY, 20_000)
    gammas = jax.jit(jax.vmap(ts.random.gamma, (0, None)))(keys, a)
    for column in (0, 1):
        assert stats.kstest(gammas[:, column], stats.gamma(a[column]).cdf).pvalue > 1e-4
    assert np.isnan(gammas[:, 2:]).all()
    coins = jax.jit(jax.vmap(ts.random.bernoulli, (0, None)))(keys, p)
    for successes, chance in zip(coins.sum(axis=0).tolist(), p.tolist(), strict=True):
        assert stats.binomtest(successes, len(keys), chance).pvalue > 1e-4


@pytest.mark.parametrize("count", [1, 6, 1001])
def test_the_bits_are_jaxs(count):
    for key in (jax.random.key(2**40 + 5), jax.random.PRNGKey(3), jax.random.key(1, impl="rbg")):
        expected = jax.random.bits(key, (count,), jnp.uint64)
        np.testing.assert_array_equal(random_bits(key, count), expected)


@pytest.mark.parametrize("shape", [(), (0,), (3,), (2, 3), (3, 1, 2), (2, 0)])
def test_a_uniform_is_half_of_a_64_bit_word_in_any_shape(shape):
    size = int(np.prod(shape))
    bits = np.array(jax.random.bits(KEY, (-(-size // 2),), jnp.uint64))
    expected = (np.concatenate([bits >> 32, bits % 2**32])[:size] + 0.5) / 2**32
    np.testing.assert_array_equal(
        ts.random.uniform(KEY, shape), expected.reshape(shape), strict=True
    )
    for name in ("normal", "erlang(5)", "gamma(2.5)"):
        assert jax.eval_shape(lambda name=name: SAMPLERS[name][0](KEY, shape)).shape == shape


def test_a_shape_that_would_repeat_draws_is_refused():
    with pytest.raises(ts.SpecError, match=r"shape \(3, 1\) does not fit shape=\(3,\)"):
        ts.random.bernoulli(KEY, np.full((3, 1), 0.5), 3)
    with pytest.raises(ts.SpecError, match="whole number"):
        ts.random.normal(KEY, (2.5,))
    with pytest.raises(ts.SpecError, match="Use gamma"):
        ts.random.erlang(KEY, 2.5)


def test_elementary_functions_keep_full_precision():
    rng = np.random.default_rng(0)
    positive = np.r_[
        10 ** rng.uniform(-307, 308, N), 1 + rng.normal(0, 1e-9, N), 1, 2 * rng.random(N)
    ]
    np.testing.assert_allclose(ts.random.log(positive), np.log(positive), rtol=1e-15)
    angles = np.r_[10 ** rng.uniform(-9, 6, N) * rng.choice([-1, 1], N), np.pi * np.arange(99) / 2]
    np.testing.assert_allclose(ts.random.sin(angles), np.sin(angles), rtol=1e-15, atol=1e-25)
    np.testing.assert_allclose(ts.random.cos(angles), np.cos(angles), rtol=1e-15, atol=1e-25)
    assert np.isnan(ts.random.log([0, -1, np.inf, np.nan])).all()
    assert np.isnan(ts.random.sin([2e6, -np.inf, np.nan])).all()
    slopes = [jax.grad(f)(2.0) for f in (ts.random.log, ts.random.sin, ts.random.cos)]
    np.testing.assert_allclose(slopes, [0.5, np.cos(2), -np.sin(2)], rtol=1e-14)
