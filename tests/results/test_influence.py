import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import twostage_jax as ts
from tests.models import IPW, PROCOVA, ols, patients, zeros

TRIAL, HISTORY = patients(1), patients(2)


def test_under_hc3_it_is_the_change_from_leaving_a_row_out():
    fit = ts.m_estimate(ols, zeros, TRIAL, correction="HC3")
    expected = sm.OLS(TRIAL["y"], TRIAL["w"]).fit().get_influence().dfbeta
    assert_allclose(fit.influence(), expected, rtol=1e-7)


@pytest.mark.parametrize("variance", ["fix", "est"])
def test_squares_add_up_to_the_covariance(variance):
    two_samples = PROCOVA.fit(TRIAL, HISTORY)
    for fit in (
        two_samples,
        two_samples.first_stage,
        IPW.fit(TRIAL).contrast(lambda b, t: b * t[1]),
    ):
        values = fit.influence(variance)
        assert_allclose(values.T @ values, fit.cov(variance), rtol=1e-9)
    assert (two_samples.influence(variance).loc["first"] == 0).all(axis=None) == (variance == "fix")


def test_rows_keep_their_labels_and_dropped_ones_have_none():
    table = pd.DataFrame({"y": [1, np.nan, 2, 6]}, index=[*"dcba"])
    fit = ts.m_estimate(lambda obs, mean: obs["y"] - mean, 0.0, table, missing="drop")
    assert fit.influence()["beta"].to_dict() == pytest.approx(
        {"d": -2 / 3, "c": 0, "b": -1 / 3, "a": 1}
    )


def test_a_fit_keeps_its_own_copy_of_the_data_but_a_pickle_has_none():
    data = patients(1)
    fit = IPW.fit(data)
    before, secret = fit.influence(), data["y"][:2].tobytes()
    data["y"][:] = 0
    pd.testing.assert_frame_equal(copy.deepcopy(fit).influence(), before)
    stored = pickle.dumps(fit)
    assert secret not in stored
    loaded = pickle.loads(stored)
    assert (
        loaded.contrast(lambda b, t: b + t[0]).wald_test()
        == fit.contrast(lambda b, t: b + t[0]).wald_test()
    )
    for method in ("influence", "bootstrap", "first_stage_test", "sensitivity_summary"):
        with pytest.raises(ts.SpecError, match=f"{method}.. needs the data"):
            getattr(loaded, method)()
