"""One compiled fit serves many sample sizes, in `simulate` and in `fit`, whatever the design."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import twostage_jax as ts
from benchmarks.speed.plain.cases import CASES
from benchmarks.speed.plain.loops import LOOPS
from tests.simulation.means import RESULTS, documented_keys

SIZES = (37, 129, 700)  # less than a block, just over one, and several with some left over


def gamma_score(obs, beta):
    """It is not finite on a row of zeros, so a spare row that was read would show."""
    x = jnp.array([1.0, jnp.log(obs["x"])])
    return (obs["y"] * jnp.exp(-x @ beta) - 1) * x


def line_score(obs, beta):
    x = jnp.array([1.0, jnp.log(obs["x"])])
    return (obs["y"] - x @ beta) * x


def rows(key, n):
    x, y, weight, kept = jax.random.uniform(key, (4, n))
    return {"x": x + 0.5, "y": y + 0.1 + x, "weight": weight + 0.5, "kept": kept < 0.8}


def with_gaps(key, n):
    data = rows(key, n)
    return data | {"y": jnp.where(data["kept"], data["y"], jnp.nan)}


def weighted_clusters(key, n):
    data = rows(key, n)
    return ts.Sample(data, cluster=(data["weight"] * n) // 3, weights=data["weight"])


def counted(key, n):
    data = rows(key, n)
    return ts.Sample(data, frequencies=jnp.ceil(3 * data["weight"]))


def by_statsmodels(design, drawn):
    data = {name: np.asarray(column) for name, column in getattr(drawn, "data", drawn).items()}
    x, y = sm.add_constant(np.log(data["x"])), data["y"]
    if design == "weighted clusters":
        options = {"groups": np.asarray(drawn.cluster, int), "use_correction": False}
        return sm.WLS(y, x, data["weight"]).fit(cov_type="cluster", cov_kwds=options)
    if design == "frequencies":
        counts = np.asarray(drawn.frequencies, int)
        return sm.OLS(y.repeat(counts), x.repeat(counts, axis=0)).fit(cov_type="HC3")
    model = sm.GLM(y, x, sm.families.Gamma(sm.families.links.Log()), missing="drop")
    return model.fit(start_params=model.fit(tol=1e-14).params, method="newton", cov_type="HC0")


DESIGNS = {
    "plain": (ts.Stage(gamma_score, np.zeros(2)), rows, "HC0"),
    "a mask": (ts.Stage(gamma_score, np.zeros(2), rows="kept"), with_gaps, "HC0"),
    "weighted clusters": (ts.Stage(line_score, np.zeros(2)), weighted_clusters, "HC0"),
    "frequencies": (ts.Stage(line_score, np.zeros(2)), counted, "HC3"),
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.long(keep=2)
def test_other_sizes_reuse_the_fit_and_agree_with_statsmodels(design, compiles):
    spec, draw, correction = DESIGNS[design]
    options = {"replicates": 3, "truth": {"beta[0]": 0, "beta[1]": 0}, "progress": False}
    table = ts.simulate(spec, draw, grid={"n": SIZES}, correction=correction, **options).replicates
    for n in SIZES:
        drawn = jax.jit(draw, static_argnums=1) if design in ("plain", "a mask") else draw
        sample = drawn(documented_keys(0, 2)[0], n)
        expected, fit = by_statsmodels(design, sample), spec.fit(sample, correction=correction)
        found = table[(table["n"] == n) & (table["replicate"] == 2)]
        for result in (found[["estimate", "se_est"]].to_numpy().T, [fit.params, fit.se()]):
            assert_allclose(result, [expected.params, expected.bse], rtol=1e-8)
    assert compiles.count("jit(run_batch)") == compiles.count("jit(_with_covariances)") == 1


@pytest.mark.parametrize("name", ["Heckman", "Poisson", "probit", "g-formula"])
@pytest.mark.long(keep=3)
def test_plain_studies_equal_numpy_on_the_draws_that_jax_itself_makes(name, compiles):
    (spec, (draw,), _), by_hand = CASES[name], LOOPS[name][1]
    draw, truth = partial(draw, jax.random), {f"beta[{i}]": 0 for i in range(len(spec.beta_init))}
    study = ts.simulate(spec, draw, grid={"n": [300]}, replicates=20, truth=truth, progress=False)
    assert compiles.count("jit(run_batch)") == 1  # the full solver was not needed
    drawn = jax.jit(draw, static_argnums=1)
    for replicate, found in study.replicates.groupby("replicate"):
        data = drawn(documented_keys(0, replicate)[0], 300)
        expected = by_hand({key: np.asarray(column, float) for key, column in data.items()})
        assert_allclose(found[RESULTS].to_numpy().T, expected, rtol=1e-7, atol=1e-10)


def test_a_failed_data_set_leaves_nothing_for_a_later_smaller_one():
    def draw(key, n, spoil):
        return jax.random.normal(key, (n,)) * jnp.where(spoil > 0, jnp.nan, 1.0)

    spec, options = ts.Stage(lambda y, b: y - b, 0.0), {"truth": {"beta": 0}, "progress": False}
    run = partial(ts.simulate, spec, draw, replicates=4, workers=1, **options)
    spoilt = run(grid={"n": [500], "spoil": [1.0]}).replicates
    assert (spoilt["status"] == ts.Status.NON_FINITE).all()
    found = run(grid={"n": [5], "spoil": [0.0]}).replicates["estimate"]
    expected = [draw(documented_keys(0, i)[0], 5, 0).mean() for i in range(4)]
    assert_allclose(found, expected, rtol=1e-12)


def test_a_fit_beyond_the_first_capacity_is_right_and_keeps_its_own_rows():
    y = np.random.default_rng(0).normal(size=40_000)
    fit, expected = ts.m_estimate(lambda y, b: y - b, 0.0, y), (y - y.mean()) / len(y)
    y[:] = 0
    assert_allclose(fit.se(), np.linalg.norm(expected), rtol=1e-12)
    assert_allclose(np.ravel(fit.influence()), expected, rtol=1e-9, atol=1e-18)


def test_a_few_wide_rows_are_not_padded_to_many():
    y, seen = np.random.default_rng(0).normal(size=(10, 200_000)), []

    def psi(y, beta):
        jax.debug.callback(seen.append, y[0])
        return y.mean() - beta

    assert_allclose(ts.m_estimate(psi, 0.0, y).beta, y.mean(), rtol=1e-10)
    in_fit = len(seen)
    options = {"grid": {"n": [5]}, "replicates": 1, "truth": {"beta": 0}, "progress": False}

    def draw(key, n):
        return jax.random.uniform(key, (n, 200_000))

    found = ts.simulate(ts.Stage(psi, 0.0), draw, **options).replicates["estimate"]
    assert_allclose(found, draw(documented_keys(0, 0)[0], 5).mean(), rtol=1e-10)
    # Each of at most ten passes sees each row once.
    assert 0 < in_fit <= 10 * 10
    assert 0 < len(seen) - in_fit <= 10 * 5


def test_a_mask_that_leaves_no_weighted_rows_is_too_few():
    y = np.arange(6.0)
    sample = ts.Sample({"y": y, "kept": y < 0}, weights=y + 1, cluster=y // 2)
    spec = ts.Stage(lambda obs, beta: obs["y"] - beta, 0.0, rows="kept")
    assert spec.solve(sample).status == ts.Status.TOO_FEW_ROWS
