"""Theorems 1 and 2 of Seya and Taguri, and the centred variant in their appendix."""

import numpy as np
import pytest

import twostage_jax as ts
from tests.models import patients

N = 400_000


@pytest.fixture(scope="module")
def samples():
    history = patients(2, N)
    history["y"] = history["y"] + history["w"][:, 3] ** 2  # another population
    return patients(1, N), history


@pytest.mark.parametrize("model", ["ancova", "centered", "anhecova"])
def test_which_sensitivities_vanish(samples, model):
    fit = ts.specs.procova(model).fit(*samples)

    def sensitivity(**weights):
        return fit.contrast(weights).sensitivity[0]

    # The covariates are independent with unit variance, so the score's population slope is
    # θᵀc / θᵀθ, with c their covariance with the outcome (in the control arm, for ANHECOVA).
    theta, c = np.array([2, -0.5, 4.5]), np.array([2, -1 if model == "anhecova" else -0.5, 0.5])
    slope = theta @ c / (theta @ theta)
    error = 5 / np.sqrt(N)  # each entry is a mean of N terms of order one
    of_slope = np.append(0, (c - 2 * slope * theta) / (theta @ theta))
    assert np.abs(of_slope).max() > 9 * error

    np.testing.assert_allclose(sensitivity(treatment=1), 0, atol=error)
    np.testing.assert_allclose(sensitivity(score=1), of_slope, atol=error)
    for arm_mean in (sensitivity(Intercept=1), sensitivity(Intercept=1, treatment=1)):
        if model == "ancova":
            assert arm_mean[0] == pytest.approx(-slope, abs=error)
        else:
            np.testing.assert_allclose(arm_mean, 0, atol=error)

    assert fit.summary()["variance_ratio"]["treatment"] == pytest.approx(1, abs=1e-4)
    assert abs(fit.params["treatment"] - 1) < 4 * fit.se()["treatment"]
