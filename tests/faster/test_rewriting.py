import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tests.faster.both import faster, primitives
from twostage_jax._compile.faster import eval_faster

X = np.random.default_rng(0).uniform(0.1, 0.9, (4, 3))


@jax.custom_jvp
def with_rule(x):
    return lax.erf_inv(x)


with_rule.defjvps(lambda change, *_: change)


def nested(x):
    weights = np.array([0.5, 0.6, 0.7])
    return (
        jax.jit(lambda x: lax.erf_inv(x * weights))(x),
        with_rule(x),
        jax.checkpoint(lax.erf_inv)(x),
        lax.cond(x[0] > 0.5, lax.erf_inv, lax.neg, x),
        lax.scan(lambda total, each: (total + lax.erf_inv(each), total), 0.0, x)[1],
        lax.while_loop(lambda x: lax.erf_inv(x[0]) > 0.1, lambda x: lax.erf_inv(x / 2), x),
    )


def test_substitutes_reach_every_depth():
    assert "erf_inv" not in primitives(faster(nested), X[0])
    assert "erf_inv" in primitives(nested, X[0])
    got, expected = jax.jit(jax.vmap(faster(nested)))(X), jax.jit(jax.vmap(nested))(X)
    np.testing.assert_allclose(got, expected, rtol=1e-14)


def test_operands_that_are_batched_differently():
    def powers(function):
        inner = jax.vmap(function, (1, None))
        return jax.jit(jax.vmap(inner, (None, 0)))(X, X[0])

    np.testing.assert_allclose(powers(faster(lax.pow)), powers(lax.pow), rtol=1e-15)


def test_without_a_trace_and_under_strict_settings():
    jaxpr = jax.make_jaxpr(lambda x: x**1.5)(X).jaxpr
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        np.testing.assert_allclose(eval_faster(jaxpr, X)[0], X**1.5, rtol=1e-15)


def test_a_substitute_is_computed_once_for_all_its_uses():
    def uses(x):
        z = lax.erf_inv(x)
        return z + 1, z * 2, jnp.concatenate([z, x])

    text = jax.jit(faster(uses)).lower(X).compile().as_text()
    assert text.count("constant(0.46152251489393") == 1
