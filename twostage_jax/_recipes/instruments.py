"""Whether the first stage's predictors identify the second stage, and how strongly."""

import contextlib

import numpy as np
from scipy.linalg import null_space

from twostage_jax._errors import SpecError, listing, warn
from twostage_jax._recipes.predicted import Arrays
from twostage_jax._results.fit import Fit

_WEAK_BELOW = 10
_ROUNDING = 1e-10


def check_enough(arrays: Arrays, option: str, kind: str) -> None:
    """`kind` is what the recipe calls a predictor that the outcome's model leaves out."""
    excluded = _residual(_unit_columns(np.hstack(arrays.w)), arrays.controls)
    found, needed = np.linalg.matrix_rank(excluded, _ROUNDING), len(arrays.w)
    if found < needed:
        raise SpecError(
            f"There are too few {kind}: {found} for the {needed} predicted "
            f"({listing(arrays.first_terms)}). {option}= needs, for each, a term that varies in "
            "the data and that outcome= neither has nor implies."
        )


def check_controls(arrays: Arrays) -> None:
    """2SLS is consistent because each first stage's residual is orthogonal to every regressor."""
    instruments = [term for terms in arrays.first_terms.values() for term in terms]
    for name, w in zip(arrays.first_terms, arrays.w, strict=True):
        if left_out := _outside(arrays.z, arrays.terms, w):
            raise SpecError(
                f"The first stage for {name!r} leaves out the controls {listing(left_out)}, which "
                "makes 2SLS inconsistent. Add every control of outcome= to first=."
            )
        if left_out := _outside(np.hstack(arrays.w), instruments, w):
            raise SpecError(
                f"The first stage for {name!r} leaves out the instruments {listing(left_out)}, "
                "which can make 2SLS inconsistent. Give every formula in first= the same terms."
            )


def warn_of_products(arrays: Arrays, fit: Fit) -> None:
    """The residual times an interacting control is orthogonal only in a saturated first stage."""
    predicted = _predicted(arrays, fit)
    regressors = arrays.z + np.einsum("ipk,ik->ip", arrays.loading, predicted)
    products = [
        term
        for term, factors in zip(arrays.terms, arrays.loading.transpose(1, 2, 0), strict=True)
        if any(
            np.ptp(factor) > 0 and _outside(regressors * factor[:, None], arrays.terms, arrays.w[0])
            for factor in factors
        )
    ]
    if products:
        warn(
            f"The terms {listing(products)} multiply a prediction by a control. That is consistent "
            "only if first= is the true conditional mean, and is not the usual 2SLS. For that, "
            "make each product a column with its own first stage, and interact the instruments."
        )


def warn_if_weak(arrays: Arrays, fit: Fit) -> None:
    for name, statistic in _f_statistics(arrays, fit).items():
        if statistic < _WEAK_BELOW:
            kind = "first-stage" if len(arrays.w) == 1 else "conditional first-stage"
            warn(
                f"The instruments for {name!r} are weak: the robust {kind} F statistic is "
                f"{statistic:.2f}, below {_WEAK_BELOW}. 2SLS may be biased, and its intervals "
                "may not cover."
            )


def _f_statistics(arrays: Arrays, fit: Fit) -> dict[str, float]:
    """Sanderson and Windmeijer's F for each regressor, from the first stage's own sandwich.

    It tests that the instruments predict nothing of it beyond the controls and what they predict
    of the other regressors. For one regressor that is the usual F of the excluded instruments.
    """
    assert fit.first_stage is not None
    common = _unit_columns(arrays.w[0])
    excluded = null_space(_coefficients(common, _unit_columns(arrays.controls)).T, _ROUNDING).T
    blocks = [excluded @ _coefficients(common, w) for w in arrays.w]
    root = np.sqrt(arrays.second.repeats * arrays.second.sampling_weights)[:, None]
    partial = _residual(root * _predicted(arrays, fit), root * arrays.controls)
    statistics = {}
    for index, name in enumerate(arrays.first_terms):
        others = _coefficients(np.delete(partial, index, axis=1), partial[:, [index]])
        weights = np.insert(-others, index, 1.0)
        contrast = np.hstack([k * block for k, block in zip(weights, blocks, strict=True)])
        # A first stage that fits exactly has no variance to test against, and is not weak.
        with contextlib.suppress(SpecError):
            test = fit.first_stage.wald_test(contrast)
            statistics[name] = test.statistic * test.df / (test.df - len(others))
    return statistics


def _predicted(arrays: Arrays, fit: Fit) -> np.ndarray:
    thetas = fit.theta if isinstance(fit.theta, tuple) else [fit.theta]
    return np.column_stack([w @ theta for w, theta in zip(arrays.w, thetas, strict=True)])


def _outside(columns: np.ndarray, names: list[str], span: np.ndarray) -> list[str]:
    """The names of the columns that are no linear combination of those of `span`."""
    left = np.linalg.norm(_residual(_unit_columns(columns), span), axis=0)
    return list(dict.fromkeys(n for n, size in zip(names, left, strict=True) if size > _ROUNDING))


def _residual(columns: np.ndarray, span: np.ndarray) -> np.ndarray:
    return columns - span @ _coefficients(span, columns)


def _coefficients(span: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(_unit_columns(span), columns, 1e-14)[0] / _norms(span)[:, None]


def _unit_columns(matrix: np.ndarray) -> np.ndarray:
    return matrix / _norms(matrix)


def _norms(matrix: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(matrix, axis=0)
    return np.where(norms > 0, norms, 1.0)
