"""PROCOVA from two DataFrames and a formula."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from twostage_jax import specs
from twostage_jax._errors import DataError, SolveError, SpecError
from twostage_jax._recipes.options import Options
from twostage_jax._results.fit import Fit
from twostage_jax._tables.arms import treated
from twostage_jax._tables.encoding import encode, encode_outcome
from twostage_jax._tables.formulas import parse, refuse_columns
from twostage_jax._tables.sample import Sample


def procova(
    trial: pd.DataFrame | Sample,
    historical: pd.DataFrame | Sample | None = None,
    *,
    prognostic: str,
    treatment: Hashable,
    control: Any = None,
    model: str = "ancova",
    correction: str = "HC0",
    df: float | None = None,
    missing: str = "raise",
    cluster: Any = None,
    weights: Any = None,
    frequencies: Any = None,
) -> Fit:
    """Prognostic covariate adjustment of a randomised two-arm trial.

    A linear model fitted to `historical` gives each trial patient a score. The trial's outcome is
    then regressed on `Intercept`, `treatment` and `score`; `treatment` is the average effect. The
    remaining options are those of `TwoStage.fit` and `Sample`.

    Args:
        trial: A row per patient, with the outcome, the covariates and the arm.
        historical: Untreated patients who are not in the trial, with the outcome and covariates.
        prognostic: A formulaic formula, such as "y ~ age + C(site)". Its levels and transforms
            are learned from `historical`. Formulas run Python code: pass only ones you trust.
        treatment: The column of `trial` that holds the arm.
        control: The control arm's label. It may be left out for 0/1 or boolean arms.
        model: "ancova"; "centered", where the score is centred so that `Intercept` is the control
            mean; or "anhecova", which also adds `treatment:score`.

    Example:
        >>> import pandas as pd, twostage_jax as ts
        >>> historical = pd.DataFrame({"x": [0, 1, 2, 3], "y": [1, 2, 5, 6]})
        >>> trial = pd.DataFrame({"x": [0, 1, 2] * 2, "y": [1, 2, 6, 3, 6, 6], "arm": [*"cccttt"]})
        >>> fit = ts.procova(trial, historical, prognostic="y ~ x", treatment="arm", control="c")
        >>> print(round(fit.params["treatment"], 6))
        2.0
    """
    options = Options(correction, df, missing, cluster, weights, frequencies)
    spec, present = specs.procova(model), options.table(trial, "Second stage: the trial table")
    if historical is None:
        raise DataError(
            "PROCOVA needs historical=, the table that the prognostic model is fitted to."
        )
    past = options.first_table(historical, present, "First stage: the historical table")
    formula = parse(prognostic, "prognostic", past.columns(treatment))
    if not formula.right.columns:
        raise SpecError(f"prognostic= needs a column on each side of the ~, unlike {prognostic!r}.")
    for side in formula:
        refuse_columns(side, [treatment], "the treatment column")

    first, second = past.frame(formula.columns), present.frame([*formula.columns, treatment])
    arm = treated(second, treatment, control)
    terms, (first_w, w) = encode(formula.right, first, second)
    first_y, y = encode_outcome(formula.left, "gaussian", first, second)
    fit = options.fit(
        replace(spec, first_names=terms),
        second.sample({"y": y, "w": w, "a": arm}),
        first.sample({"y": first_y, "w": first_w}),
    )
    _check_score_varies(w, fit.theta)
    return fit


def _check_score_varies(covariates: np.ndarray, theta: np.ndarray) -> None:
    """Once centred, a score that is constant up to rounding looks like any other regressor."""
    if np.ptp(covariates @ theta) <= 1e-12 * np.max(np.abs(covariates) @ np.abs(theta)):
        raise SolveError(
            "Second stage: the score is constant in the trial, so the terms 'Intercept' and "
            "'score' are linearly dependent. Check that the historical outcome and the trial's "
            "covariates vary."
        )
