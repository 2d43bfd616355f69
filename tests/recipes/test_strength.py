"""The warning about weak instruments, where the robust F misleads."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import twostage_jax as ts

ROWS = np.arange(240)


def cases(judge, strength=0.0):
    e, noise = np.random.default_rng(0).normal(size=(2, 240))
    x = strength * (judge % 2) + e
    return pd.DataFrame({"judge": judge, "x": x, "y": x + e + noise})


def tsls(table, **options):
    return ts.tsls(table, first="x ~ C(judge)", outcome="y ~ x", **options)


@pytest.mark.parametrize("alone", [1, 2, 6])
def test_levels_with_one_row(alone):
    judge = np.where(alone > ROWS, ROWS, alone + ROWS % (8 - alone))
    table = cases(judge)
    table.loc[0, "x"] = 3.0
    assert smf.ols("x ~ C(judge)", table).fit().fvalue < 3
    with pytest.warns(UserWarning, match="are weak: the effective first-stage F"):
        tsls(table)
    tsls(cases(judge, strength=3))


def test_the_effective_f_of_balanced_groups_is_the_classical_one():
    table = cases(ROWS % 8)
    table.loc[table["judge"] < 2, "x"] = 0.0  # Two levels without variance make it singular.
    expected = smf.ols("x ~ C(judge)", table).fit().fvalue
    with pytest.warns(UserWarning, match=f"effective first-stage F statistic is {expected:.2f},"):
        tsls(table)


@pytest.mark.parametrize("correction", ["HC0", "HC3"])
def test_a_regular_first_stage_reports_the_robust_f(correction):
    table = cases(ROWS % 8)
    expected = smf.ols("x ~ C(judge)", table).fit(cov_type=correction).fvalue
    with pytest.warns(UserWarning, match=f"robust first-stage F statistic is {expected:.2f},"):
        tsls(table, correction=correction)


def test_hardly_more_clusters_than_instruments():
    table = cases(ROWS % 8).assign(court=ROWS % 9)
    robust = smf.ols("x ~ C(judge)", table).fit(cov_type="cluster", cov_kwds={"groups": ROWS % 9})
    assert robust.fvalue > 10
    with pytest.warns(UserWarning, match="are weak"):
        tsls(table, cluster="court")


def test_instruments_that_single_out_clusters_cannot_be_judged():
    table = cases(ROWS % 8, strength=3).assign(court=np.where(ROWS == 0, 8, ROWS % 8))
    with pytest.warns(UserWarning, match="cannot be judged: they vary in too few .* clusters"):
        tsls(table, cluster="court")


def test_a_control_that_the_second_sample_lacks_is_no_instrument():
    rng = np.random.default_rng(0)
    first = pd.DataFrame({"site": ROWS % 3, "iv": rng.normal(size=240)})
    first["x"] = 5 * (first["site"] == 2) + rng.normal(size=240)
    second = pd.DataFrame({"site": ROWS % 2, "iv": rng.normal(size=240), "y": rng.normal(size=240)})
    expected = smf.ols("x ~ iv + C(site)", first).fit(cov_type="HC0").tvalues["iv"] ** 2
    with pytest.warns(UserWarning, match=f"robust first-stage F statistic is {expected:.2f},"):
        ts.tsls(second, first, first="x ~ iv + C(site)", outcome="y ~ x + C(site)")


def test_a_first_stage_that_fits_exactly_is_not_weak():
    table = cases(ROWS % 8).assign(x=ROWS % 8 / 3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tsls(table)
    assert not [w for w in caught if "instruments" in str(w.message)]
