"""Recipes with a fixed effect for each cluster."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import twostage_jax as ts
from tests.recipes.cases import OTHER, TABLE, call

PANEL = TABLE.assign(state=np.arange(150) % 15)
TERMS = "age + C(state)"


def within(*columns):
    values = PANEL[list(columns)]
    return (values - values.groupby(PANEL["state"]).transform("mean")).to_numpy()


def clustered(influence):
    return np.linalg.norm(np.bincount(PANEL["state"], influence))


@pytest.mark.parametrize("coding", ["C(state)", "C(state, Sum)", "0 + C(state)"])
def test_panel_iv(coding):
    z, x, y = within("iv", "age"), within("x", "age"), within("y")[:, 0]
    weights = np.linalg.solve(z.T @ x, z.T)
    beta = weights @ y
    fit = call("tsls", PANEL, terms=f"age + {coding}", cluster="state")
    expected = beta[0], clustered(weights[0] * (y - x @ beta))
    assert_allclose([fit.params["x"], fit.se()["x"]], expected, rtol=1e-8)
    assert sorted(fit.se().dropna().index) == ["age", "x"]
    assert fit.first_stage_test()["p"].notna().equals(fit.se().notna())


def test_the_bootstrap_is_that_of_the_table_without_its_clusters_means():
    columns = ["y", "x", "iv", "age"]
    demeaned = PANEL.assign(**dict(zip(columns, within(*columns).T, strict=True)))
    expected = call("tsls", demeaned, terms="0 + age", cluster="state").bootstrap(16).estimates
    found = call("tsls", PANEL, terms=TERMS, cluster="state").bootstrap(16)
    assert found.failed == 0
    assert_allclose(found.estimates[["x", "age"]], expected[["x", "age"]], rtol=1e-6)
    assert found.se().notna().sum() == 2


def test_the_g_formula_keeps_the_variance_of_its_means():
    fit = ts.gformula(PANEL, outcome=f"y ~ arm + {TERMS}", treatment="arm", cluster="state")
    x, y = within("arm", "age"), within("y")[:, 0]
    weights = np.linalg.pinv(x)
    on_effect, effect = weights[0] * (y - x @ weights @ y), weights[0] @ y
    control = PANEL["y"] - effect * PANEL["arm"]
    on_control = (control - control.mean()) / 150 - PANEL["arm"].mean() * on_effect
    assert_allclose(fit.se().iloc[:2], [clustered(on_effect), clustered(on_control)], rtol=1e-8)


@pytest.mark.parametrize("name", ["augmented", "ipw", "aipw", "ipw_missing", "internal"])
@pytest.mark.long(keep=1)
def test_the_other_recipes_give_the_estimates_that_they_give_without_clusters(name):
    data = PANEL.assign(state=np.arange(150) // 30)
    fit, plain = (call(name, data, terms=TERMS, cluster=c) for c in ("state", None))
    assert_allclose(fit.params, plain.params, rtol=1e-8)
    assert fit.se().drop("Intercept", errors="ignore").filter(regex="^[^C]").gt(0).all()


def test_a_marginal_effect_that_one_cluster_determines_has_no_standard_error():
    data = PANEL.assign(arm=np.where(PANEL["state"] == 0, PANEL["arm"], PANEL["state"] % 2))
    with pytest.warns(UserWarning, match="empty arm-by-stratum"):
        fit = call(
            "procova", data, ts.Sample(OTHER), strata="state", cluster="state", effect="ratio"
        )
    assert np.isnan(fit.se()["treatment"])
