"""What makes a fit fast changes no result: factored Jacobians, the quick solver, and few copies."""

import tracemalloc
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import twostage_jax as ts
from tests.models import IPW, PROCOVA, patients
from twostage_jax._compile import compiled
from twostage_jax._compile.bottleneck import find_bottleneck
from twostage_jax._compile.traced import trace
from twostage_jax._equations.equations import Equations
from twostage_jax._equations.row_function import RowFunction
from twostage_jax._equations.rows import Rows


def two_predictors(w, x, theta):
    first, second = w @ x.reshape(2, 3).T
    return jnp.outer(jnp.array([jnp.tanh(first * theta[0]), first * second]), w).ravel()


def with_a_loop(w, x, theta):
    state = jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, jnp.sin(s[1])), (0, x))
    return (w @ state[1][:3] + w @ x[3:]) * jnp.tile(w, 2)


# Each function of (w, x, θ), and whether it splits in x.
FUNCTIONS = {
    "one predictor": (lambda w, x, t: jnp.exp(jnp.tile(w, 2) @ x + w @ t) * jnp.tile(w, 2), True),
    "two in one product": (two_predictors, True),
    "a sum, and a penalty": (lambda w, x, t: jnp.sin(jnp.sum(w * x[:3]) * t[1]) - x**3, True),
    "a square": (lambda w, x, t: (x @ x) * jnp.tile(w * t, 2), True),
    "one predictor in another": (lambda w, x, t: ((w @ x[:3]) * w) @ x[3:] * jnp.tile(t, 2), True),
    "a slice that centres": (
        lambda w, x, t: jnp.hstack([w, w - x[3:]]) * (t[0] - (w - x[3:]) @ x[:3]),
        True,
    ),
    "a loop": (with_a_loop, True),
    "no contraction": (lambda w, x, t: jnp.cumprod(x) * jnp.tile(w + t, 2), False),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_factored_jacobians_are_the_plain_ones(name):
    (function, splits), rng = FUNCTIONS[name], np.random.default_rng(0)
    w, weight = rng.normal(size=(9, 3)), rng.random(9)
    x, theta, basis = rng.normal(size=6) / 2, rng.normal(size=3), rng.normal(size=(6, 6))
    call, _ = trace(lambda row, x, theta: (function(*row, x, theta), None), [w[0]], x, theta)
    assert (find_bottleneck(call.program.jaxpr, -2) is not None) == splits
    analysed = RowFunction.analyse(call, [w[0]], x, theta)
    equations = Equations(analysed, Rows((w,), weight), None, theta)

    def mean(x, theta):
        return weight @ jax.vmap(function, (0, None, None))(w, x, theta) / weight.sum()

    in_x, in_theta = jax.jit(jax.jacfwd(mean, (0, 1)))(x, theta)
    found = jax.jit(lambda e: (e.jacobian(x, None), e.jacobian(x, basis), e.theta_jacobian(x)))
    for matrix, expected in zip(found(equations), (in_x, in_x @ basis, in_theta), strict=True):
        assert_allclose(matrix, expected, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize(
    ("spec", "samples"), [(PROCOVA, [patients(1), patients(2)]), (IPW, [patients(1)])]
)
def test_an_ordinary_fit_needs_only_the_quick_solver_and_equals_the_full_one(
    spec, samples, compiles
):
    samples = [{name: values[:117] for name, values in sample.items()} for sample in samples]
    compiled._jitted.cache_clear()
    fit = spec.fit(*samples)
    assert compiles.count("jit(_with_covariances)") == 1
    full = spec.solve(*samples)
    assert_allclose(fit.params, full.beta, rtol=1e-10)
    assert_allclose(fit.cov("est"), full.cov_est, rtol=1e-8)


@pytest.mark.parametrize("mean", [0.3, 1.3, 1.5, 5, 100])
def test_whole_steps_do_not_find_a_stacks_other_root(mean):
    def stack(y, beta):
        return jnp.array([y - beta[0], (y - beta[0]) ** 2 - beta[1] ** 2])

    for scale in (0.01, 0.1, 2):
        y = mean + scale * np.random.default_rng(0).normal(size=50)
        assert_allclose(ts.m_estimate(stack, [0.0, 1.0], y).beta, [y.mean(), y.std()], rtol=1e-8)


def test_the_quick_solver_leaves_the_choice_among_several_roots_to_the_full_one():
    """A Cauchy regression on 20 rows has several maxima, and halved steps can reach any."""

    def score(obs, beta):
        x = jnp.array([1.0, obs["x"]])
        residual = obs["y"] - x @ beta
        return x * residual / (1 + residual**2)

    for seed in range(20):
        rng = np.random.default_rng(seed)
        x = 2 * rng.normal(size=20)
        data = {"x": x, "y": 2 * np.sin(1.3 * x) + rng.standard_t(2, 20)}
        rng.random(40)
        spec = ts.Stage(score, 1.5 * rng.normal(size=2))
        with warnings.catch_warnings(action="ignore"):  # some of the roots are saddle points
            if (full := spec.solve(data)).status == 0:
                assert_allclose(spec.fit(data).beta, full.beta, rtol=1e-6)


def test_a_fit_copies_a_shared_table_once_even_with_a_mask():
    rng = np.random.default_rng(0)
    n = 2**17  # it leaves no spare rows, which tracemalloc would count though they are untouched
    data = {"w": rng.normal(size=(n, 20)), "y": rng.normal(size=n)}
    data["a"] = rows = rng.random(n) < 0.5
    ts.specs.procova().fit(data, first_rows=rows)
    tracemalloc.start()
    fit = ts.specs.procova().fit(data, first_rows=rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.4 * data["w"].nbytes
    assert_allclose(fit.theta, np.linalg.lstsq(data["w"][rows], data["y"][rows])[0], atol=1e-12)


def test_a_fit_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr("twostage_jax._memory.total_memory", lambda: 10**4)
    with pytest.raises(ts.SpecError, match=r"4 parameters to 120 rows would need .* GB"):
        PROCOVA.fit(patients(1), patients(2))


def test_a_function_may_capture_a_random_key():
    key = jax.random.key(0)
    fit = ts.m_estimate(lambda y, b: y - b + jax.random.normal(key), 0.0, np.arange(5.0))
    assert fit.beta == pytest.approx(2 + float(jax.random.normal(key)))
