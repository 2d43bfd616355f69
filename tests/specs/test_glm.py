import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

import twostage_jax as ts
from tests.models import patients, zeros

DATA = patients(1)
ETA = np.array([-1e8, -800, -40, -10.001, -10, -9.999, -1, 0, 1, 9.999, 10, 30, 800, 1e8])


def fit(family, y, w=DATA["w"], offset=0 * DATA["y"]):
    def psi(obs, coef):
        return ts.specs.glm_score(obs["y"], obs["w"], coef, family, obs["offset"])

    return ts.m_estimate(psi, zeros, {"y": y, "w": w, "offset": offset})


@pytest.mark.parametrize(
    ("family", "model", "y"),
    [
        ("binomial", sm.Logit, DATA["y"] > 2),
        ("probit", sm.Probit, DATA["y"] > 2),
        ("poisson", sm.Poisson, np.abs(DATA["y"]).round() * 1000),
    ],
)
def test_fits_are_those_of_statsmodels(family, model, y):
    offset = DATA["a"] / 2
    found = fit(family, y, offset=offset)
    expected = model(1.0 * y, DATA["w"], offset=offset).fit(
        disp=False, cov_type="HC0", tol=1e-12, maxiter=200
    )
    assert_allclose((found.params, found.se()), (expected.params, expected.bse), rtol=1e-8)
    assert_allclose(ts.specs.glm_mean(DATA["w"], found.beta, family, offset), expected.predict())


def score_and_slope(family, y, eta):
    return jax.jit(jax.vmap(jax.value_and_grad(lambda e: ts.specs.glm_score(y, 1.0, e, family))))(
        eta
    )


def test_the_probit_score_in_the_far_tails():
    score, slope = score_and_slope("probit", 1.0, ETA)
    expected = np.sqrt(2 / np.pi) / special.erfcx(-ETA / np.sqrt(2))
    assert_allclose(score, expected, rtol=1e-12)
    assert_allclose(slope[1:], (-expected * (ETA + expected))[1:], rtol=1e-9)
    assert slope[0] == pytest.approx(-1)
    assert_allclose(score_and_slope("probit", 0.0, -ETA), (-score, slope), rtol=1e-14)


def test_the_logistic_score_in_the_far_tails():
    score, slope = score_and_slope("binomial", 1.0, ETA)
    assert_allclose(score, special.expit(-ETA), rtol=1e-13)
    assert_allclose(slope, -special.expit(ETA) * special.expit(-ETA), atol=1e-15)


def test_small_probabilities_keep_their_digits():
    for family, link in (("binomial", special.expit), ("probit", special.ndtr)):
        assert_allclose(ts.specs.glm_mean(1.0, -30.0, family), link(-30), rtol=1e-12)


@pytest.mark.parametrize("family", ["binomial", "probit"])
def test_an_extreme_row_that_fits_changes_nothing(family):
    y, w = DATA["y"] > 2, DATA["w"].copy()
    y[0], w[0, 1] = True, 1e6
    model = (sm.Logit if family == "binomial" else sm.Probit)(1.0 * y[1:], w[1:])
    assert_allclose(fit(family, y, w).params, model.fit(disp=False, tol=1e-12).params, rtol=1e-8)


@pytest.mark.parametrize("family", ["binomial", "probit", "poisson"])
@pytest.mark.parametrize("seed", range(5))
def test_separation_is_refused(family, seed):
    data = patients(seed)
    group = data["w"][:, 1] > 1
    w = np.column_stack([data["w"][:, :3], group])
    with pytest.raises(ts.SolveError, match="separation"):
        fit(family, data["a"] * ~group, w)
    if family != "poisson":
        with pytest.raises(ts.SolveError, match="separation"):
            fit(family, group, data["w"])


@pytest.mark.parametrize(("family", "value"), [("binomial", 2), ("probit", -1), ("poisson", -1)])
def test_an_outcome_out_of_range_is_refused(family, value):
    with pytest.raises(ts.SolveError, match="family does not allow"):
        fit(family, np.r_[value, DATA["a"][1:]])


def test_an_unknown_family():
    with pytest.raises(ts.SpecError, match=r"'logit' is not available.*'binomial'"):
        fit("logit", DATA["a"])
