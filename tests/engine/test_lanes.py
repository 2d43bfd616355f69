"""The forms that a simulation's programs take on a CPU give what plain JAX and NumPy give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from twostage_jax._compile.elimination import is_positive_definite, solved
from twostage_jax._compile.lanes import over_rows
from twostage_jax._compile.merging import merged
from twostage_jax._compile.sums import added_at, row_product
from twostage_jax._compile.tuning import MANY_SMALL_FITS, compiler_options, uses_lanes

RNG = np.random.default_rng(0)
TABLE, WIDE = RNG.normal(size=(5, 4)), RNG.normal(size=(4, 50))


def as_simulated(function, *args):
    def program(*args):
        with uses_lanes(True):
            return merged(lambda: function(*args))

    return jax.jit(program, compiler_options=compiler_options(MANY_SMALL_FITS))(*args)


UNARY = """
abs acos acosh asin asinh atan atanh cbrt ceil cos cosh digamma erf erf_inv erfc exp exp2 expm1
floor lgamma log log1p logistic neg round rsqrt sign sin sinh sqrt square tan tanh
""".split()  # noqa: SIM905

FUNCTIONS = {
    "elementwise": lambda w, s, b: [getattr(lax, name)(s * b[0]) for name in UNARY],
    "two arguments": lambda w, s, b: [jnp.arctan2(w, s), w % s, abs(w) ** s, jnp.clip(w, s, b)],
    "products": lambda w, s, b: [w @ b, w @ w, TABLE @ w, w @ WIDE, jnp.outer(w, b) @ w, b @ b],
    "batched products": lambda w, s, b: jnp.einsum(
        "ij,ij,kj->ki", w.reshape(2, 2), TABLE[:2, :2], w.reshape(2, 2)
    ),
    "moves": lambda w, s, b: [
        w[::2],
        w[::-1],
        w[1],
        jnp.stack([w, b], 1).T,
        jnp.pad(w, 1),
        jnp.append(b, s),
    ],
    "indices": lambda w, s, b: [
        b[(s > 0).astype(int)],
        w[jnp.argmax(b)],
        w.at[2].add(s),
        w[np.array([3, 0])],
    ],
    "reductions": lambda w, s, b: [w.sum(), w.max(), jnp.cumsum(w), jnp.sort(w), jax.nn.softmax(w)],
    "control": lambda w, s, b: [
        lax.cond(s > 0, lambda: w, lambda: b),
        lax.while_loop(lambda v: v < 3, lambda v: 2 * v, abs(s) + 0.1),
        lax.scan(lambda c, v: (c * v + 1, c), s, w)[1],
    ],
    "linear algebra": lambda w, s, b: jnp.linalg.solve(jnp.outer(w, w) + jnp.eye(4), b),
    "constants": lambda w, s, b: [b, jnp.ones(2), s > 0, jnp.float32(s) * 2, jnp.zeros(0)],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_rows_in_lanes_are_as_under_vmap(name):
    rng = np.random.default_rng(1)
    args = rng.normal(size=(128, 4)), rng.normal(size=128), rng.normal(size=4)
    if name == "elementwise":
        args[1][:5] = 0.0, np.inf, -np.inf, np.nan, 1e300

    def of_block(w, s, b):
        return over_rows(lambda w, s: FUNCTIONS[name](w, s, b), w, s)

    expected = jax.jit(jax.vmap(FUNCTIONS[name], (0, 0, None)))(*args)
    for found, wanted in zip(
        *map(jax.tree.leaves, (as_simulated(of_block, *args), expected)), strict=True
    ):
        assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
        assert_allclose(found, wanted, rtol=1e-12, atol=1e-14)


def test_the_second_derivative_of_lgamma():
    def curvature(x):
        return over_rows(jax.grad(jax.grad(lax.lgamma)), x)

    x = np.concatenate([np.geomspace(1e-90, 1e200, 300), np.linspace(0.01, 25, 300)])
    assert_allclose(as_simulated(curvature, x), special.polygamma(1, x), rtol=1e-14)
    others = np.array([-2.5, -1.0, 0.0, 1e-120, np.inf, np.nan, 3.0])
    assert_allclose(as_simulated(curvature, others), lax.polygamma(1.0, others), rtol=1e-12)


def test_derivatives_in_lanes_keep_a_custom_rule_and_leave_the_data_alone():
    rounded = jax.custom_jvp(lambda x: jnp.round(x))
    rounded.defjvps(lambda change, _, x: 3 * change)

    def slope(y, b):
        def total(b):
            return over_rows(lambda y: jnp.sqrt(y) * rounded(b), y).sum()

        return jax.jvp(total, [b], [1.0])[1]

    assert as_simulated(slope, np.array([0.0, 4.0, 9.0]), 0.3) == 15


@pytest.mark.parametrize("size", [1, 2, 7, 30])
def test_elimination_agrees_with_lapack(size):
    rng = np.random.default_rng(size)
    matrix, right = rng.normal(size=(size, size)), rng.normal(size=(size, 3))
    matrix[0, 0] *= size == 1  # so that it has to pivot
    square = matrix @ matrix.T
    least = np.linalg.eigvalsh(square)[0]
    shifted = [square - factor * least * np.eye(size) for factor in (0.99, 1.01, np.nan)]

    def both(system, shifted):
        return solved(system), [*map(is_positive_definite, shifted)]

    solution, definite = as_simulated(both, np.hstack([matrix, right]), shifted)
    assert_allclose(solution, np.linalg.solve(matrix, right), rtol=1e-10)
    assert_array_equal(definite, [True, False, False])


def test_sums_in_lanes():
    rng = np.random.default_rng(2)
    left, right, weight = rng.normal(size=(9, 2, 3)), rng.normal(size=(9, 2, 5)), rng.random(9)
    slots = np.array([0, 2, 2, -1, 3, 1, 0, 7, 2])

    def sums(left, right, weight):
        return row_product(left, right, weight), added_at(jnp.ones((3, 3)), slots, left[:, 0])

    product, totals = as_simulated(sums, left, right, weight)
    assert_allclose(product, np.einsum("i,ikl,ikr->lr", weight, left, right), rtol=1e-12)
    assert_allclose(totals, 1 + (slots == np.arange(3)[:, None]) @ left[:, 0], rtol=1e-12)


def test_a_merged_stretch_may_leave_an_argument_unread():
    """XLA drops the second half of the join, and would abort on the unread argument."""

    def first_half(x, y):
        for _ in range(12):
            x = jnp.concatenate([x + 1, y])[:3]
        return x

    assert_array_equal(as_simulated(first_half, np.zeros(3), np.ones(3)), [12, 12, 12])


def test_a_merged_stretch_may_take_what_xla_finds_to_be_constant():
    def function(x):
        x, table = jnp.sort(x), lax.sort(jnp.array([2.0, 1.0, 3.0]))
        for _ in range(12):
            x += table
        return x

    assert_array_equal(as_simulated(function, np.zeros(3)), [12, 24, 36])
