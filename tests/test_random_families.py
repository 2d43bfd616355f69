"""The Poisson, binomial, t and beta samplers, against SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import twostage_jax as ts
from twostage_jax.random._counts import _hat, _probability

N, KEY = 100_003, jax.random.key(0)
NAN, INF = np.nan, np.inf
poisson, binomial, t, beta = (
    jax.jit(getattr(ts.random, name)) for name in ("poisson", "binomial", "t", "beta")
)


def rows(*values):
    """The values in turn down N rows, so that one compiled program serves every test."""
    return np.resize(np.array(values, float), N)


def assert_uniform(u):
    assert stats.kstest(u, "uniform").pvalue > 1e-4
    assert stats.chisquare(np.histogram(u, 200, (0, 1))[0]).pvalue > 1e-4
    for tail in (u < 1e-4, u > 1 - 1e-4):
        assert stats.binomtest(tail.sum(), len(u), 1e-4).pvalue > 1e-4
    assert stats.pearsonr(u[1:], u[:-1]).pvalue > 1e-4


def assert_counts(counts, distribution):
    """Spread over its step of the distribution function, a count is uniform."""
    counts = np.asarray(counts)
    np.testing.assert_array_equal(counts, np.floor(counts))
    low, high = distribution.cdf(counts - 1), distribution.cdf(counts)
    assert (high > low).all()
    assert_uniform(low + (high - low) * np.random.default_rng(0).random(len(counts)))


@pytest.mark.parametrize("lam", [1e-4, 0.2, 3, 15, 31.99, 32, 40.5, 1e4])
def test_poisson(lam):
    assert_counts(poisson(KEY, rows(lam)), stats.poisson(lam))


@pytest.mark.parametrize(
    ("n", "p"),
    [
        (1, 0.3),
        (7, 0.9),
        (63, 0.5),
        (64, 0.5),
        (100, 0.67),
        (5000, 0.2),
        (1e9, 4e-8),
        (1e18, 3e-18),
    ],
)
def test_binomial(n, p):
    distribution = stats.binom(n, p) if n < 1e18 else stats.poisson(n * p)
    assert_counts(binomial(KEY, rows(n), rows(p)), distribution)


def test_each_row_has_its_own_parameters():
    rng = np.random.default_rng(1)
    lam, n, p = np.exp(rng.normal(2, 2, N)), rng.integers(0, 400, N) * 1.0, rng.random(N)
    assert_counts(poisson(KEY, lam), stats.poisson(lam))
    assert_counts(binomial(KEY, n, p), stats.binom(n, p))
    a, b = rng.uniform(0.5, 6, (2, N))
    assert_uniform(stats.t.cdf(t(KEY, a), a))
    assert_uniform(stats.beta.cdf(beta(KEY, a, b), a, b))


@pytest.mark.parametrize("size", [1e12, 1e24])
def test_huge_parameters_give_the_normal_limit(size):
    assert_uniform(special.ndtr((poisson(KEY, rows(size)) - size) / size**0.5))
    counts = binomial(KEY, rows(size), rows(0.75))
    assert_uniform(special.ndtr((counts - 0.75 * size) / (size * 3 / 16) ** 0.5))
    assert_uniform(special.ndtr((beta(KEY, rows(size), rows(size)) - 0.5) * (8 * size) ** 0.5))


@pytest.mark.parametrize("p", [0.0, 0.01, 0.2, 0.5])
def test_the_hat_covers_the_exact_probabilities(p):
    """Rejection is exact if it does. A sample would have to be enormous to show a small fault."""
    u = np.linspace(-0.4999, 0.4999, 4001)
    mean = np.r_[np.arange(32, 40, 0.13), np.geomspace(40, 1e5, 60)][:, None]
    n = np.ceil(mean / p) if p else None
    distribution = stats.binom(n, mean / n) if p else stats.poisson(mean)
    offset, height = map(np.asarray, jax.jit(_hat)(u, mean, mean / n if p else 0.0))
    k = np.floor(mean + offset)
    found = np.nan_to_num(jax.jit(_probability)(k, k - mean, n))
    np.testing.assert_allclose(found, distribution.pmf(k), rtol=1e-9, atol=1e-13)
    assert (found <= height).all()
    # The height is in proportion to the proposals' density.
    area = (np.gradient(offset, u, axis=1) * height)[:, 400:-400]
    np.testing.assert_allclose(area / area[:, :1], 1, rtol=1e-4)


@pytest.mark.parametrize("df", [0.05, 1, 2.5, 30, 1e18, INF])
def test_t(df):
    draws = np.asarray(t(KEY, rows(df)))
    assert_uniform(stats.t.cdf(draws, df))


@pytest.mark.parametrize(("a", "b"), [(0.02, 3), (0.5, 0.5), (1, 1), (2, 0.7), (300, 40), (2, 1e9)])
def test_beta(a, b):
    assert_uniform(stats.beta.cdf(beta(KEY, rows(a), rows(b)), a, b))


@pytest.mark.parametrize("a", [1e-8, 1e-307])
def test_a_beta_with_tiny_parameters_is_a_coin(a):
    draws = np.asarray(beta(KEY, rows(a), rows(3 * a)))
    assert ((draws >= 0) & (draws <= 1)).all()
    assert stats.binomtest((draws > 0.5).sum(), N, 0.25).pvalue > 1e-4


def test_edges_are_exact_and_invalid_parameters_give_nan():
    def check(sampler, *cases):
        *parameters, expected = (rows(*column) for column in zip(*cases, strict=True))
        np.testing.assert_allclose(sampler(KEY, *parameters), expected, rtol=1e-15)

    check(poisson, (0, 0), (1e-300, 0), (1e40, 1e40), (1.7e308, 1.7e308))
    check(poisson, (-1e-9, NAN), (NAN, NAN), (INF, NAN), (-INF, NAN), (0, 0))
    check(binomial, (0, 0.4, 0), (9, 0, 0), (9, 1, 9), (1e300, 0, 0), (1e300, 1, 1e300))
    check(binomial, (1e41, 0.3, 3e40), (1.7e308, 0.5, 8.5e307), (1, 1e-300, 0))
    check(binomial, *((n, p, NAN) for n in (-1, 2.5, 100.5, NAN, INF) for p in (0, 0.5, 1)))
    check(binomial, *((n, p, NAN) for n in (0, 500) for p in (-0.1, 1.1, NAN, INF)))
    check(t, (0, NAN), (-3, NAN), (NAN, NAN), (-INF, NAN))
    check(beta, *((*pair, NAN) for bad in (0, -1, NAN, INF) for pair in ((bad, 2), (2, bad))))
    check(beta, (1e308, 1e-300, 1), (1e-300, 1e308, 0), (1e300, 1e300, 0.5))
    assert not np.isnan(t(KEY, rows(1e-3, 1e-300))).any()


def test_under_vmap_each_key_gives_its_own_draws():
    keys, lam = jax.random.split(KEY, 400), np.geomspace(0.1, 500, 300)
    draw = jax.jit(jax.vmap(ts.random.poisson))
    counts = draw(keys, np.tile(lam, (400, 1)))
    assert_counts(counts.ravel(), stats.poisson(np.tile(lam, 400)))
    # Neither the rest of the batch nor the kind of key matters.
    np.testing.assert_array_equal(counts[7], ts.random.poisson(jax.random.key_data(keys[7]), lam))


def test_plain_parameters_and_other_generators():
    assert_counts(ts.random.binomial(KEY, 12, 0.3, N), stats.binom(12, 0.3))
    assert_counts(ts.random.poisson(jax.random.key(0, impl="rbg"), 50, N), stats.poisson(50))


@pytest.mark.parametrize("shape", [(), (0,), (2, 0), (3, 1, 2)])
def test_shapes_under_strict_settings(shape):
    def draws(x):
        pairs = [f(KEY, x, 0.5, shape) for f in (ts.random.binomial, ts.random.beta)]
        return [*pairs, ts.random.poisson(KEY, x, shape), ts.random.t(KEY, x, shape)]

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = jax.eval_shape(draws, jnp.ones(shape[-1:], int))
    assert {(each.shape, each.dtype.name) for each in found} == {(shape, "float64")}


def test_shapes_that_do_not_fit_are_refused():
    with pytest.raises(ts.SpecError, match=r"shapes \(2,\), \(3,\) do not broadcast"):
        ts.random.binomial(KEY, [1, 2], [0.1, 0.2, 0.3])
    with pytest.raises(ts.SpecError, match="draws would repeat"):
        ts.random.poisson(KEY, np.ones((3, 1)), 3)
