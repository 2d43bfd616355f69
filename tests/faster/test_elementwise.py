import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.stats import norm
from scipy import special

from tests.faster.both import faster, primitives
from twostage_jax._compile.faster import ELEMENTWISE
from twostage_jax._compile.tuning import MANY_SMALL_FITS, SMALL_DATA, compiler_options

TINY, HUGE = np.finfo(float).tiny, np.finfo(float).max
EDGES = np.array([0, 5e-324, 1e-310, TINY, 1e-200, 1, 2, 1e22, 1e200, 1e305, HUGE, np.inf, np.nan])
EDGES = np.concatenate([EDGES, -EDGES])

# An independent reference, and the most ulp by which the two may differ.
REFERENCES = {
    "log": (np.log, 2),
    "log1p": (np.log1p, 2),
    "erf": (np.vectorize(math.erf), 3),
    "erfc": (lambda x: np.where(x > 0, special.erfcx(x) * np.exp(-x * x), special.erfc(x)), 12),
    "erf_inv": (special.erfinv, 8),
    "sin": (np.sin, 3),
    "cos": (np.cos, 3),
    "lgamma": (special.gammaln, 8),
    "digamma": (special.digamma, 8),
}


def whole_line(size=5000):
    rng = np.random.default_rng(0)
    steps = 10 ** rng.uniform(-16, 0, size)
    sizes = [10 ** rng.uniform(-300, 300, size), 10 ** rng.uniform(-20, 20, size), 1 - steps]
    sizes += [1 + steps, *(rng.uniform(0, top, size) for top in (1, 3, 30, 2e6))]
    sizes.append(rng.integers(1, 600_000, size) * (np.pi / 2))
    return np.concatenate([*sizes, *map(np.negative, sizes)])


def assert_within(ulp, got, expected, floor=0.0):
    got, expected = np.asarray(got), np.asarray(expected)
    usual = np.isfinite(expected)
    np.testing.assert_array_equal(got[~usual], expected[~usual])
    got, expected = got[usual], expected[usual]
    allowed = ulp * np.spacing(np.clip(abs(expected), floor, HUGE / 2))
    assert np.all(abs(got - expected) <= np.where(abs(expected) < 2 * TINY, 2 * TINY, allowed))


@pytest.mark.parametrize("name", REFERENCES)
def test_whole_domain(name):
    reference, ulp = REFERENCES[name]
    x = np.concatenate([EDGES, whole_line()])
    ours = jax.jit(ELEMENTWISE[name], compiler_options=compiler_options(MANY_SMALL_FITS))
    got, own = np.asarray(ours(x)), np.asarray(getattr(lax, name)(x))
    edge, gamma = np.arange(x.size) < EDGES.size, name.endswith("gamma")
    with np.errstate(all="ignore"):
        expected = np.where(edge | (gamma & (x < 0)), own, reference(x))
    assert_within(ulp, got, expected, floor=0.5 * gamma)  # SciPy is less exact near their zeros
    zero = edge & (own == 0)
    np.testing.assert_array_equal(np.signbit(got[zero]), np.signbit(own[zero]))
    assert np.all(abs(got[zero]) < TINY)


def test_gamma_functions_keep_relative_accuracy_at_their_zeros():
    step = np.array([-(2.0**-40), 2.0**-40])
    curve = np.pi**2 / 12 * step**2
    assert_within(4, ELEMENTWISE["lgamma"](1 + step), curve - np.euler_gamma * step)
    slope = 1 - np.euler_gamma
    assert_within(4, ELEMENTWISE["lgamma"](2 + step), curve - step**2 / 2 + slope * step)
    root, short_by = 1.4616321449683622, 9.549995429965697e-17
    expected = special.polygamma(1, root) * (step - short_by)
    np.testing.assert_allclose(ELEMENTWISE["digamma"](root + step), expected, rtol=1e-11)


def test_powers():
    rng = np.random.default_rng(1)
    x = whole_line(2000)
    y = rng.uniform(-760, 760, x.size) / np.log(np.where(abs(x) == 1, 2, abs(x)))
    y[::3] = rng.integers(-9, 9, y[::3].size)
    edges = np.meshgrid(EDGES, np.append(EDGES, [0.5, 3, -3]))
    x, y = np.append(x, edges[0]), np.append(y, edges[1])
    assert_within(1, ELEMENTWISE["pow"](x, y), lax.pow(x, y))


def test_exact_powers_and_logarithms_stay_exact():
    """A user may round them down."""
    x, y = np.meshgrid(np.arange(1, 99), np.arange(9))
    np.testing.assert_array_equal(ELEMENTWISE["pow"](1.0 * x, 1.0 * y), x**y)
    np.testing.assert_array_equal(ELEMENTWISE["pow"](1.0 * x**2, np.full(x.shape, 0.5)), x)
    for function, x in ((jnp.log2, 2.0 ** np.arange(-60, 60)), (jnp.log10, 10.0 ** np.arange(23))):
        np.testing.assert_array_equal(jax.jit(faster(function))(x), jax.jit(function)(x))


@pytest.mark.parametrize("tuning", [MANY_SMALL_FITS, SMALL_DATA])
def test_simplifying_across_a_substitute_loses_nothing(tuning):
    def row(x):
        small = jnp.log1p(x * 1e-12), jnp.log(1 + x * x), jnp.sin(x + 1) / 3, 1.5 ** (x - 1)
        return *small, norm.cdf(x), norm.logcdf(-abs(x)), jax.nn.softplus(x), abs(x) ** 0.3

    x = np.random.default_rng(2).uniform(-37, 37, 999)
    got = jax.jit(jax.vmap(faster(row)), compiler_options=compiler_options(tuning))(x)
    for ours, own in zip(got, jax.jit(jax.vmap(row))(x), strict=True):
        np.testing.assert_allclose(ours, own, rtol=5e-13)  # the normal tail magnifies x's rounding


def test_other_types_and_whole_powers_are_left_alone():
    def function(x):
        return lax.erf_inv(x.astype("float32")), jnp.log(x + 1j), x**2.0, x ** jnp.arange(3)

    assert "substitute" not in primitives(faster(function), np.ones(3))
    with pytest.raises(TypeError, match="only float64"):
        ELEMENTWISE["log"](np.ones(3, "float32"))


def test_differentiating_is_an_error():
    with pytest.raises(NotImplementedError, match="substitute"):
        jax.grad(lambda x: ELEMENTWISE["log"](x).sum())(np.ones(3))
