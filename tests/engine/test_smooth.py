"""Functions that JAX writes in pieces are recognised as smooth, and keep their values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import special

import twostage_jax as ts
from twostage_jax._compile.derivatives import may_jump
from twostage_jax._compile.lanes import over_rows
from twostage_jax._compile.smooth import recognising
from twostage_jax._compile.tuning import uses_lanes

X = np.concatenate([np.linspace(-37, 37, 741), [-1e3, -50, -1e-300, 50, 1e3]])


def density(x):
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


def mills(x):
    return np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))


# Each function, with its value and its slope from SciPy.
FUNCTIONS = {
    "cdf": (norm.cdf, special.ndtr, density),
    "logcdf": (norm.logcdf, special.log_ndtr, mills),
    "softplus": (jax.nn.softplus, lambda x: np.logaddexp(x, 0), special.expit),
    "log_sigmoid": (jax.nn.log_sigmoid, special.log_expit, lambda x: special.expit(-x)),
    "logaddexp": (lambda x: jnp.logaddexp(0, x), lambda x: np.logaddexp(x, 0), special.expit),
}


def jumps(function, x=0.5):
    return may_jump(jax.make_jaxpr(recognising(function))(np.float64(x)).jaxpr, [True])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_slopes_in_the_tails_and_at_the_limits(name):
    function, value, slope = FUNCTIONS[name]
    assert not jumps(function)
    assert not jumps(jax.jit(function), np.ones(3))

    @jax.jit
    def in_lanes(x):
        with uses_lanes(True):
            return over_rows(jax.value_and_grad(recognising(function)), x)

    assert_allclose(in_lanes(X), [value(X), slope(X)], rtol=1e-12, atol=1e-300)
    limits = np.array([-np.inf, np.inf, np.nan, -1e200, 1e200])
    assert_allclose(in_lanes(limits)[0], function(limits), rtol=1e-12)


def test_second_derivatives():
    x = np.linspace(-15, 8, 47)
    found = jax.jit(jax.vmap(jax.grad(jax.grad(recognising(norm.logcdf)))))(x)
    assert_allclose(found, -mills(x) * (x + mills(x)), rtol=1e-10)


def test_a_users_own_rule_or_comparison_is_not_taken_for_jaxs():
    own = jax.custom_jvp(lambda x: jax.scipy.special.log_ndtr(x))
    own.defjvps(lambda change, _, x: 7 * change)
    assert jax.grad(recognising(own))(0.5) == 7
    assert jumps(lambda x: norm.logcdf(x) + (x > 8))
    assert jumps(lambda x: jnp.logaddexp(x, 1.0))  # not known, so it is still tested


def test_a_jump_beside_a_smooth_function_is_still_found():
    y = np.random.default_rng(0).normal(size=200)
    spec = ts.TwoStage(lambda y, t: y - t, lambda y, b, t: norm.cdf(y - t) + (y > t) - b, 0.0, 0.0)
    assert spec.solve(y).status == ts.Status.NOT_SMOOTH
