"""The solver is right, or says why not."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import twostage_jax as ts
from tests.models import PROCOVA, ancova, design, logistic, ols, patients, zeros
from tests.references import NIST

N = 202
NAMES = ["Intercept", "x", "z"]


def logistic_by_exp(obs, beta):
    """Its residual rounds to zero in the tail while its derivative does not."""
    return (obs["y"] - 1 / (1 + jnp.exp(-obs["w"] @ beta))) * obs["w"]


def poisson(obs, beta):
    return (obs["y"] - jnp.exp(obs["w"] @ beta)) * obs["w"]


def binary(seed=0):
    rng = np.random.default_rng(seed)
    w = design(rng.normal(size=N), rng.integers(0, 2, N))
    return {"w": w, "y": (rng.random(N) < 1 / (1 + np.exp(-w @ [0.3, 1, -1]))).astype(float)}


def assert_matches_glm(fit, data, family):
    expected = sm.GLM(data["y"], data["w"], family=family).fit(cov_type="HC0", tol=1e-13)
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-8)
    np.testing.assert_allclose(fit.se(), expected.bse, rtol=1e-7)


def exact_ols(w, y):
    """Least squares and its HC0 standard errors in rational arithmetic."""
    w, y = np.vectorize(Fraction)(w), np.vectorize(Fraction)(y)
    rows = np.hstack([w.T @ w, w.T])
    for i in range(len(rows)):
        rows[i] = rows[i] / rows[i, i]
        for j in set(range(len(rows))) - {i}:
            rows[j] = rows[j] - rows[j, i] * rows[i]
    hat = rows[:, len(rows) :]
    beta = hat @ y
    return beta.astype(float), np.sqrt((hat**2 @ (y - w @ beta) ** 2).astype(float))


def nist(folder, name):
    table = pd.read_csv(folder / "nist" / f"{name}.csv").astype(float)
    if name == "longley":
        return {"w": design(table.drop(columns="y")), "y": table["y"].to_numpy()}
    return {
        "w": np.vander(table["x"], len(NIST[name]), increasing=True),
        "y": table["y"].to_numpy(),
    }


@pytest.mark.parametrize("start", [0.0, 0.3, 1.0, -50.0])
def test_no_root(start):
    with pytest.raises(ts.SolveError, match="no solution found"):
        ts.m_estimate(lambda obs, beta: beta**2 + 1, start, np.ones(N))


@pytest.mark.parametrize("psi", [ols, logistic])
@pytest.mark.parametrize("factor", [1, 0.1, 1e9])
def test_a_regressor_twice_names_the_dependent_terms(psi, factor):
    data = binary()
    data["w"][:, 2] = factor * data["w"][:, 1]
    with pytest.raises(ts.SolveError, match="terms 'x', 'z' are linearly dependent"):
        ts.m_estimate(psi, zeros, data, names=NAMES)


def test_collinearity_is_found_among_many_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1_000_000)
    data = {"w": design(x, np.full(len(x), 0.1)), "y": x + rng.normal(size=len(x))}
    with pytest.raises(ts.SolveError, match="terms 'Intercept', 'z' are linearly dependent"):
        ts.m_estimate(ols, zeros, data, names=NAMES)


def test_a_column_of_zeros():
    data = binary()
    data["w"][:, 2] = 0
    with pytest.raises(ts.SolveError, match="zero for 'z'"):
        ts.m_estimate(ols, zeros, data, names=NAMES)


def test_a_constant_score_names_the_stage():
    history = patients(2) | {"y": np.full(120, 3.3)}
    with pytest.raises(ts.SolveError, match=r"Second stage.*'beta\[0\]', 'beta\[2\]' are linearly"):
        PROCOVA.fit(patients(1), first_data=history)


@pytest.mark.parametrize("psi", [logistic, logistic_by_exp])
@pytest.mark.parametrize("start", [0.0, 1.0, 40.0])
@pytest.mark.parametrize(
    "kind", ["complete", "all ones", "all zeros", "reference", "tied", "constant"]
)
def test_separation(psi, start, kind):
    for seed in range(5):
        data = binary(seed)
        w, y = data["w"], data["y"]
        if kind == "tied":
            w[:, 1] = w[:, 1].round()
        data["y"] = {
            "complete": w[:, 1] > 0.2,
            "all ones": np.where(w[:, 2], 1, y),
            "all zeros": np.where(w[:, 2], 0, y),
            "reference": np.where(w[:, 2], y, 1),
            "tied": np.where(w[:, 1] == 1, y, w[:, 1] > 1),
            "constant": np.ones(N),
        }[kind]
        with pytest.raises(ts.SolveError, match="usual cause is separation") as error:
            ts.m_estimate(psi, np.array([0, 0, start]), data, names=NAMES)
        if kind in ("all ones", "all zeros"):
            assert "only as 'z' " in str(error.value)


def test_poisson_with_a_group_of_zeros():
    data = binary()
    data["y"] = np.where(data["w"][:, 2], 0, 3 * data["y"])
    with pytest.raises(ts.SolveError, match=r"'z' .*separation"):
        ts.m_estimate(poisson, zeros, data, names=NAMES)


@pytest.mark.parametrize("psi", [logistic, logistic_by_exp])
@pytest.mark.parametrize("start", [1, -10, 300])
@pytest.mark.parametrize("scale", [1, 1e3])
def test_logistic_from_a_poor_start(psi, start, scale):
    data = binary()
    data["w"] *= [1, scale, 1]
    assert_matches_glm(ts.m_estimate(psi, np.full(3, start), data), data, sm.families.Binomial())


def test_a_hundred_controls_per_treated():
    data = binary() | {"y": (np.arange(N) < 2).astype(float)}
    data["w"][:2, 2] = [0, 1]
    assert_matches_glm(ts.m_estimate(logistic, np.ones(3), data), data, sm.families.Binomial())


@pytest.mark.parametrize("level", [1e-8, 1, 1e8])
def test_poisson_far_from_its_start(level):
    data = binary()
    data["y"] = level * np.random.default_rng(1).poisson(np.exp(data["w"] @ [1, 0.5, -1]))
    fit = ts.m_estimate(poisson, zeros, data)
    rescaled = fit.contrast(lambda beta: beta - np.log([level, 1, 1]))
    assert_matches_glm(rescaled, data | {"y": data["y"] / level}, sm.families.Poisson())


@pytest.mark.parametrize("psi", [ols, logistic])
@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1, 2015), (1, 1e5)])
def test_a_covariate_in_other_units(psi, scale, shift):
    data = binary()
    expected = ts.m_estimate(psi, zeros, data)
    fit = ts.m_estimate(psi, zeros, data | {"w": data["w"] * [1, scale, 1] + [0, shift, 0]})
    back = fit.contrast([[1, shift, 0], [0, scale, 0], [0, 0, 1]])
    np.testing.assert_allclose(back.params, expected.params, rtol=1e-8)
    np.testing.assert_allclose(back.se(), expected.se(), rtol=1e-8)


def test_calendar_year_and_its_square():
    data = binary()
    year = 2000.0 + np.arange(N) % 21
    data["w"] = design(year, year**2)
    fit = ts.m_estimate(ols, zeros, data)
    np.testing.assert_allclose((fit.params, fit.se()), exact_ols(data["w"], data["y"]), rtol=1e-8)


def test_an_outcome_with_a_large_offset():
    data = binary()
    fit = ts.m_estimate(ols, zeros, data | {"y": data["y"] + 1e9})
    beta, se = exact_ols(data["w"], data["y"] + 1e9)
    # Each residual carries a rounding error of 1e-7.
    np.testing.assert_allclose((fit.params, fit.se()), (beta, se), rtol=1e-6)


@pytest.mark.parametrize("name", ["norris", "pontius", "longley", "wampler4", "wampler5"])
def test_nist(data_folder, name):
    data = nist(data_folder, name)
    fit = ts.m_estimate(ols, zeros, data)
    # Wampler5's residuals are 1e7 times its coefficients, so they fix 5 digits in float64.
    np.testing.assert_allclose(fit.params, NIST[name], rtol=1e-5 if name == "wampler5" else 1e-7)
    np.testing.assert_allclose(fit.se(), exact_ols(data["w"], data["y"])[1], rtol=1e-9)


def test_filip_is_refused(data_folder):
    with pytest.raises(ts.SolveError, match="ill-conditioned"):
        ts.m_estimate(ols, zeros, nist(data_folder, "filip"))


def test_correct_digits_or_a_refusal_as_conditioning_worsens():
    data, refused = binary(), []
    x, z = data["w"][:, 1], data["w"][:, 2]
    for power in np.arange(1, 17, 0.5):
        data["w"] = design(x, x + z * 10.0**-power)
        try:
            fit = ts.m_estimate(ols, zeros, data)
        except ts.SolveError:
            refused.append(power)
        else:
            expected = exact_ols(data["w"], data["y"])
            np.testing.assert_allclose((fit.params, fit.se()), expected, rtol=1e-8)
    assert refused == list(np.arange(6, 17, 0.5))


@pytest.mark.parametrize("beta", [np.ones(6), np.array([1.0, 0, 0.1, 0, 0, 0]), np.zeros(6)])
def test_a_perfect_fit(beta):
    """The first case is NIST's Wampler1."""
    w = np.vander(np.arange(21.0), 6, increasing=True)
    fit = ts.m_estimate(ols, zeros, {"w": w, "y": w @ beta})
    np.testing.assert_allclose(fit.params, beta, atol=1e-9)
    assert fit.se().max() < 1e-7
    assert "beta[5]" in str(fit)


def test_a_perfect_nonlinear_fit():
    w = binary()["w"]
    fit = ts.m_estimate(poisson, zeros, {"w": w, "y": np.exp(w @ [1, 0.5, 0])})
    np.testing.assert_allclose(fit.params, [1, 0.5, 0], atol=1e-12)


@pytest.mark.parametrize("ratio", [1.0, 3.0])
def test_a_ratio_started_where_its_jacobian_is_singular(ratio):
    def psi(obs, beta):
        top, bottom, quotient, logarithm = beta
        return obs[0] - top, obs[1] - bottom, top - quotient * bottom, jnp.exp(logarithm) - quotient

    rng = np.random.default_rng(0)
    x = rng.normal(50, 5, N)
    y = ratio * rng.permutation(x)
    fit = ts.m_estimate(psi, np.zeros(4), (y, x))
    se = (y - ratio * x).std() / x.mean() / np.sqrt(N)
    np.testing.assert_allclose(fit.beta[2:], [ratio, np.log(ratio)], atol=1e-12)
    np.testing.assert_allclose(fit.se().iloc[2:], [se, se / ratio], rtol=1e-9)


@pytest.mark.parametrize(
    "psi",
    [
        lambda y, beta: (y < beta) - 0.5,
        lambda y, beta: jnp.sign(y - beta),
        lambda y, beta: jnp.where(y < beta, 0.5, -0.5) + (beta - y) / 10,
    ],
    ids=["indicator", "sign", "with a slope"],
)
def test_a_median_is_not_smooth(psi):
    with pytest.raises(ts.SolveError, match="Non-smooth equations"):
        ts.m_estimate(psi, 0.0, binary()["w"][:, 1])


def test_a_jump_in_theta_is_refused_because_q1_would_miss_it():
    def psi(obs, beta, theta):
        return (obs["w"] @ theta > 2) * (obs["y"] - beta)

    with pytest.raises(ts.SolveError, match=r"Second stage: psi jumps"):
        ts.TwoStage(ols, psi, zeros, 0.0).fit(patients(1), first_data=patients(2))


def test_kinks_and_indicators_of_data_are_accepted():
    def huber(y, beta):
        r = y - beta
        return (jnp.abs(r) <= 1) * r + (jnp.abs(r) > 1) * jnp.sign(r) * (y < 1e6)

    for seed in range(20):
        y = np.random.default_rng(seed).standard_t(3, N)
        root = optimize.brentq(lambda b, y=y: np.clip(y - b, -1, 1).sum(), -5, 5, xtol=1e-14)
        se = np.linalg.norm(np.clip(y - root, -1, 1)) / np.sum(np.abs(y - root) <= 1)
        fit = ts.m_estimate(huber, 0.0, y)
        np.testing.assert_allclose([fit.beta, fit.se().item()], [root, se], rtol=1e-8)


def test_equations_that_are_never_finite():
    with pytest.raises(ts.SolveError, match="NaN or infinite"):
        ts.m_estimate(lambda y, beta: jnp.log(y) - beta, 0.0, np.arange(-1.0, 9))


@pytest.mark.parametrize("rows", [3, 4])
def test_no_more_rows_than_parameters(rows):
    with pytest.raises(ts.DataError, match=f"First stage: there are {rows} rows for 4 parameters"):
        PROCOVA.fit(patients(1), first_data=patients(2, rows))


def test_narrow_types_are_computed_in_float64():
    x = np.arange(100, 120, dtype=np.int8)
    y = np.float32(1 / 3) * x
    fit = ts.m_estimate(lambda obs, b: (obs[1] - b * obs[0]) * obs[0] * obs[0], 0, (x, y))
    wide_x, wide_y = x.astype(float), y.astype(float)
    assert fit.beta == pytest.approx(wide_y @ wide_x**2 / np.sum(wide_x**3), rel=1e-14)


def test_float32_mode_is_refused():
    with jax.enable_x64(False), pytest.raises(ts.SpecError, match="64-bit"):
        ts.TwoStage(ols, ancova, zeros, np.zeros(3)).fit(patients(1))


@pytest.mark.parametrize(("mean", "sd"), [(3, 1), (100, 15), (-1e4, 0.01), (1e-3, 1e-5)])
def test_stacks_of_a_mean_and_a_scale(mean, sd):
    def psi(y, beta):
        centre, variance, root, logarithm, variation = beta
        square = (y - centre) ** 2
        spread = square - variance, jnp.sqrt(variance) - root, square - jnp.exp(logarithm)
        return y - centre, *spread, root / centre - variation

    for seed in range(5):
        y = np.random.default_rng(seed).normal(mean, sd, N)
        expected = y.mean(), y.var(), y.std(), np.log(y.var()), y.std() / y.mean()
        np.testing.assert_allclose(ts.m_estimate(psi, np.ones(5), y).beta, expected, rtol=1e-8)


def test_a_derived_parameter_in_a_flat_tail_is_not_separation():
    y = 96 + binary()["w"][:, 1]

    def psi(y, beta):
        return y - beta[0], beta[1] - jax.scipy.stats.norm.cdf(90 - beta[0])

    fit = ts.m_estimate(psi, np.zeros(2), y)
    assert fit.beta[1] == pytest.approx(stats.norm.cdf(90 - y.mean()), rel=1e-8, abs=0)


@pytest.mark.parametrize("digits", [0, 2, 4, 6, 9])
def test_a_rounded_score_is_refused_however_fine_the_steps(digits):
    def psi(obs, beta, theta):
        x = jnp.array([1.0, obs["a"], jnp.round(obs["w"] @ theta * obs["k"]) / obs["k"]])
        return (obs["y"] - x @ beta) * x

    trial = patients(1) | {"k": np.full(120, 10.0**digits)}
    with pytest.raises(ts.SolveError, match="psi jumps"):
        ts.TwoStage(ols, psi, zeros, np.zeros(3)).fit(trial, first_data=patients(2))


@pytest.mark.parametrize("n", [15, 202])
@pytest.mark.parametrize("offset", [0, 1e9])
def test_a_kink_in_theta_is_never_taken_for_a_jump(n, offset):
    spec = ts.TwoStage(
        lambda y, mean: y - mean,
        lambda y, beta, mean: jnp.abs(jnp.maximum(y - mean, -1)) - beta,
        0.0,
        0.0,
    )
    samples = offset + np.random.default_rng(0).standard_t(3, (2000, n))
    assert not jax.vmap(spec.solve)(samples).status.any()


def test_an_index_from_the_data_past_the_end():
    def psi(obs, means):
        return (obs["group"] == jnp.arange(3)) * (obs["y"] - means[obs["group"].astype(int)])

    data = {"group": np.arange(12) % 3, "y": np.arange(12.0)}
    np.testing.assert_allclose(ts.m_estimate(psi, np.zeros(3), data).beta, [4.5, 5.5, 6.5])
    with pytest.raises(ts.SolveError, match="indexes past the end"):
        ts.m_estimate(psi, np.zeros(3), data | {"group": np.arange(12) % 4})
