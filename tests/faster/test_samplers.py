import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax import random as jr

from tests.faster.both import faster, primitives
from twostage_jax._compile.analysis import pruned
from twostage_jax._compile.faster import eval_faster, poisson, rules
from twostage_jax._compile.tuning import MANY_SMALL_FITS, compiler_options

KEY = jr.key(0)
BITS = {"random_bits", "random_split", "random_fold_in"}
with_samplers = pytest.mark.skipif(not rules.SAME_SAMPLERS, reason="this JAX runs its own")


def assert_same(draw, *args, keys=3, **tolerance):
    keys, axes = jr.split(KEY, keys), (0, *[None] * len(args))
    options = compiler_options(MANY_SMALL_FITS)
    got = jax.jit(jax.vmap(faster(draw), axes), compiler_options=options)(keys, *args)
    expected = jax.jit(jax.vmap(draw, axes))(keys, *args)
    for ours, own in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        assert (ours.dtype, ours.shape) == (own.dtype, own.shape)
        if tolerance and ours.dtype == np.float64:
            np.testing.assert_allclose(ours, own, **tolerance)
        else:
            np.testing.assert_array_equal(ours, own)


def test_bits_and_keys_are_the_same():
    def draw(key):
        bits = [jr.bits(key, (3, 5), f"uint{width}") for width in (8, 16, 32, 64)]
        folded = jax.vmap(jr.fold_in, (None, 0))(key, jnp.uint32([0, 7, 2**32 - 1]))
        grid = jr.split(key, (2, 3))
        inner = jax.vmap(lambda key: jr.bits(jr.fold_in(key, 4)), out_axes=0)(folded)
        return bits, jr.key_data(folded), jr.key_data(grid), inner, jr.bits(jr.key_data(key))

    assert_same(draw)
    assert BITS.isdisjoint(primitives(faster(draw), KEY)) == rules.SAME_BITS


def test_samplers_that_are_made_of_bits():
    def draw(key):
        return (
            jr.normal(key, (500,)),
            jr.normal(key, (9,), "float32"),
            jr.exponential(key, (9,)),
            jr.categorical(key, jnp.arange(3.0), shape=(9,)),
            jr.permutation(key, 9),
        )

    assert_same(draw, rtol=1e-12)


def test_a_shuffle_keeps_the_order_of_tied_ranks():
    def draw(key, x):
        return lax.sort_key_val(jr.bits(key, x.shape, "uint32") >> 30 << 30, x)[1]

    assert_same(draw, np.arange(200.0).reshape(2, -1)[:, ::-1])
    used = primitives(faster(lambda key: jr.permutation(key, 9)), KEY)
    assert ("sort" in used) == (jax.__version_info__ >= (0, 12))
    assert "sort" in primitives(faster(lax.sort_key_val), np.uint32([2, 1]), np.ones(2))


def test_binomial():
    assert_same(jr.binomial, np.arange(200.0), np.linspace(0, 1, 200))


@with_samplers
@pytest.mark.parametrize("sampler", [jr.gamma, jr.loggamma])
def test_gamma(sampler):
    edges = [0, -0.0, 1e-310, 1e-300, 1e300, np.inf, -np.inf, np.nan, -0.5, -1, -3]
    alpha = np.concatenate([edges, np.ones(2000), np.geomspace(1e-3, 1e9, 2000)])
    assert_same(sampler, alpha, rtol=1e-11, atol=1e-13 if sampler is jr.loggamma else 1e-307)
    assert "random_gamma" not in primitives(faster(sampler), KEY, alpha)


@with_samplers
def test_gamma_of_one_value_for_each_key():
    def draw(key):
        return jax.vmap(lambda key: jr.gamma(key, 0.7))(jr.split(key, 5))

    np.testing.assert_allclose(jax.jit(faster(draw))(KEY), jax.jit(draw)(KEY), rtol=1e-13)


@with_samplers
def test_poisson():
    edges = [0, 1e-30, 10, 9.999999, np.nan, np.inf, -np.inf, -1, 3e38]
    lam = np.concatenate([edges, np.linspace(0, 15, 500), np.geomspace(10, 1e12, 491)])
    assert_same(jr.poisson, lam.reshape(2, -1), keys=50)

    jaxpr = pruned(jax.make_jaxpr(jr.poisson)(KEY, lam).jaxpr)
    used = primitives(lambda *args: eval_faster(jaxpr, *args), KEY, lam)
    assert used.isdisjoint({"while", "random_poisson"})


@with_samplers
def test_poisson_of_one_value():
    ours = jax.jit(faster(jr.poisson))
    for lam in (0.0, 3.0, 30.0):
        assert ours(KEY, lam) == jr.poisson(KEY, lam)


@with_samplers
def test_log_factorial_has_the_rounding_of_lgamma():
    k = np.append(np.arange(200_000), np.geomspace(1e5, 1e30, 10_000).round()).astype("float32")
    expected = jax.jit(lambda k: lax.lgamma(k + 1))(k)
    np.testing.assert_array_equal(jax.jit(poisson._log_factorial)(k), expected)


def test_a_function_that_only_has_the_name_of_a_sampler():
    @jax.jit
    def _poisson(key, lam):
        return lam.astype(int)

    assert faster(_poisson)(KEY, np.float32([3, 4])).tolist() == [3, 4]


def test_other_generators_and_empty_draws_are_left_alone():
    def draw(key, size=3):
        return jr.bits(jr.fold_in(key, 1), (size,)), jr.gamma(key, 2.0, (size,))

    assert "substitute" not in primitives(faster(draw), jr.key(0, impl="rbg"))
    assert "substitute" not in primitives(faster(lambda key: jr.bits(key, (0,))), KEY)
    assert "random_gamma" in primitives(faster(lambda key: jr.gamma(key, 2, (), "float32")), KEY)
    with jax.threefry_partitionable(False):
        jaxpr = jax.make_jaxpr(draw)(KEY).jaxpr
    assert "substitute" not in primitives(lambda key: eval_faster(jaxpr, key), KEY)


def test_an_untested_release_runs_its_own_samplers(monkeypatch):
    monkeypatch.setattr(rules, "SAME_SAMPLERS", False)
    assert "random_gamma" in primitives(faster(jr.gamma), KEY, np.ones(3))
    assert primitives(faster(jr.poisson), KEY, np.ones(3)) & {"while", "random_poisson"}


@pytest.mark.parametrize(
    ("option", "value"), [("jax_legacy_random_uniform", False), ("jax_random_normal_mode", "high")]
)
def test_options_that_change_the_samplers(option, value):
    if not hasattr(jax.config, option):
        pytest.skip("this JAX has no such option")
    before = getattr(jax.config, option)
    jax.config.update(option, value)
    try:
        assert "random_gamma" in primitives(faster(jr.gamma), KEY, np.ones(3))
    finally:
        jax.config.update(option, before)
