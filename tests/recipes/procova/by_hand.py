"""PROCOVA's second stage from statsmodels, and a sandwich from numerical derivatives."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special
from statsmodels.tools.numdiff import approx_fprime

FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson(),
}
COMPARED = {
    "difference": lambda m: m[1:] - m[0],
    "ratio": lambda m: m[1:] / m[0],
    "odds_ratio": lambda m: np.exp(special.logit(m[1:]) - special.logit(m[0])),
}


def table(seed, n, arms=2):
    rng = np.random.default_rng(seed)
    x, z, noise = rng.normal(size=(3, n))
    arm, site = np.arange(n) % arms, rng.permutation(np.resize(["north", "east", "west"], n))
    y = x + np.abs(x) + z / 2 + (site == "west") + arm * (1 + x / 2) + noise
    columns = {"x": x, "z": z, "site": site, "arm": arm, "y": y}
    return pd.DataFrame(columns | {"event": 1 * (y > 1.5), "count": rng.poisson(np.exp(y / 4))})


TRIAL, HISTORY = table(1, 180), table(2, 150, arms=1)


def glm(family, y, x):
    return sm.GLM(np.asarray(y, float), x, FAMILIES[family]).fit(tol=1e-14, maxiter=200)


def regressors(a, baseline, interacted):
    crossed = [column[:, None] * baseline for column in a.T] if interacted else []
    return np.column_stack([np.ones(len(a)), a, baseline, *crossed])


def standardised(y, arm, baseline, family="gaussian", effect="difference", interacted=False):
    """The effects and then the means, and their HC0 covariance. `arm` counts from control, 0."""
    y, arm, baseline = np.asarray(y, float), np.asarray(arm), np.column_stack([baseline]) * 1.0
    baseline = (baseline - baseline.mean(0)) / baseline.std(0)
    member = np.eye(arm.max() + 1)[arm]
    x, count = regressors(member[:, 1:], baseline, interacted), member.shape[1]
    under = [regressors(0 * member[:, 1:] + k[1:], baseline, interacted) for k in np.eye(count)]
    fitted = glm(family, y, x)

    def predicted(coef):
        return np.column_stack([fitted.model.predict(coef, matrix) for matrix in under])

    def scores(parameters):
        """The means are in their augmented form, which is standardisation for a canonical link."""
        coef, (means, shares) = parameters[: x.shape[1]], parameters[x.shape[1] :].reshape(2, -1)
        augmented = predicted(coef) + member * (y[:, None] - predicted(coef)) / shares
        return np.hstack(
            [fitted.model.score_obs(coef, scale=1), augmented - means, member - shares]
        )

    m, shares = predicted(fitted.params), member.mean(0)
    means = (m + member * (y[:, None] - m) / shares).mean(0)
    at = np.hstack([fitted.params, means, shares])
    jacobian = approx_fprime(at, lambda p: scores(p).sum(0), centered=True)
    influence = np.linalg.solve(jacobian, scores(at).T)[-2 * count : -count]

    def reported(means):
        return np.hstack([COMPARED[effect](means), means])

    influence = approx_fprime(means, reported, centered=True) @ influence
    return reported(means), influence @ influence.T
