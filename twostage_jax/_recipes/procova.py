"""PROCOVA from two DataFrames and a formula."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from twostage_jax import specs
from twostage_jax._errors import DataError, SolveError, SpecError, listing
from twostage_jax._options import check_fit_options, warn_if_same_sample
from twostage_jax._results.fit import Fit
from twostage_jax._tables.arms import treated
from twostage_jax._tables.formulas import Model, encode, parse
from twostage_jax._tables.frames import as_frame, check_table

_HISTORICAL, _TRIAL = "First stage: the historical table", "Second stage: the trial table"


def procova(
    trial: pd.DataFrame,
    historical: pd.DataFrame | None = None,
    *,
    prognostic: str,
    treatment: Hashable,
    control: Any = None,
    model: str = "ancova",
    correction: str = "HC0",
    df: float | None = None,
    missing: str = "raise",
) -> Fit:
    """Prognostic covariate adjustment of a randomised two-arm trial.

    A linear model fitted to `historical` gives each trial patient a score. The trial's outcome is
    then regressed on `Intercept`, `treatment` and `score`; `treatment` is the average effect.

    Args:
        trial: A row per patient, with the outcome, the covariates and the arm.
        historical: Untreated patients who are not in the trial, with the outcome and covariates.
        prognostic: A formulaic formula, such as "y ~ age + C(site)". Its levels and transforms
            are learned from `historical`. Formulas run Python code: pass only ones you trust.
        treatment: The column of `trial` that holds the arm.
        control: The control arm's label. It may be left out for 0/1 or boolean arms.
        model: "ancova"; "centered", where the score is centred so that `Intercept` is the control
            mean; or "anhecova", which also adds `treatment:score`.
        correction: As for `TwoStage.fit`.
        df: As for `TwoStage.fit`.
        missing: As for `TwoStage.fit`.

    Example:
        >>> import pandas as pd, twostage_jax as ts
        >>> historical = pd.DataFrame({"x": [0, 1, 2, 3], "y": [1, 2, 5, 6]})
        >>> trial = pd.DataFrame({"x": [0, 1, 2] * 2, "y": [1, 2, 6, 3, 6, 6], "arm": [*"cccttt"]})
        >>> fit = ts.procova(trial, historical, prognostic="y ~ x", treatment="arm", control="c")
        >>> print(round(fit.params["treatment"], 6))
        2.0
    """
    check_fit_options(correction, df, missing)
    spec = specs.procova(model)
    check_table(trial, _TRIAL)
    if historical is None:
        raise DataError(
            "PROCOVA needs historical=, the table that the prognostic model is fitted to."
        )
    check_table(historical, _HISTORICAL)
    warn_if_same_sample(trial, historical)
    formula = parse(prognostic, "prognostic", [c for c in historical.columns if c != treatment])
    _check_baseline_only(formula, treatment)

    first = as_frame(historical, formula.columns, _HISTORICAL, missing)
    second = as_frame(trial, [*formula.columns, treatment], _TRIAL, missing)
    arm = treated(second, treatment, control)
    past, present = encode(formula, first, second)
    fit = replace(spec, first_names=past.terms).fit(
        {
            "y": second.restore(present.outcome),
            "w": second.restore(present.matrix),
            "a": second.restore(arm),
        },
        first_data={"y": first.restore(past.outcome), "w": first.restore(past.matrix)},
        correction=correction,
        df=df,
        missing=missing,
    )
    _check_score_varies(present.matrix, fit.theta)
    return fit


def _check_baseline_only(formula: Model, treatment: Hashable) -> None:
    if treatment in formula.columns:
        raise SpecError(
            f"prognostic= must not use the treatment column {treatment!r}: the score predicts the "
            "untreated outcome from baseline covariates. Remove it from the formula."
        )
    # A change from baseline, I(y - y0) ~ y0, shares some of its columns but not all.
    if set(formula.outcome_columns) <= set(formula.predictor_columns):
        raise SpecError(
            f"prognostic= has the outcome {listing(formula.outcome_columns)} on both sides of the "
            "~. Keep only baseline covariates on the right."
        )


def _check_score_varies(covariates: np.ndarray, theta: np.ndarray) -> None:
    """Once centred, a score that is constant up to rounding looks like any other regressor."""
    if np.ptp(covariates @ theta) <= 1e-12 * np.max(np.abs(covariates) @ np.abs(theta)):
        raise SolveError(
            "Second stage: the score is constant in the trial, so the terms 'Intercept' and "
            "'score' are linearly dependent. Check that the historical outcome and the trial's "
            "covariates vary."
        )
