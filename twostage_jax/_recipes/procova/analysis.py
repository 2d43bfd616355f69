"""PROCOVA from a trial's table, and a formula, a learner or a ready score."""

from collections.abc import Hashable, Sequence
from typing import Any

from twostage_jax._data.encoding import check_range, encode, encode_outcome
from twostage_jax._data.sample import Data
from twostage_jax._errors import DataError, SpecError
from twostage_jax._fitting.known import Known
from twostage_jax._fitting.learned import refuse_same_sample
from twostage_jax._recipes.centring import Centring
from twostage_jax._recipes.options import Options
from twostage_jax._recipes.overlap import Rows, shared_rows
from twostage_jax._recipes.procova import scores
from twostage_jax._recipes.procova.design import TrialDesign, warn_if_treated
from twostage_jax._recipes.procova.diagnostics import shift_table
from twostage_jax._recipes.procova.result import ProcovaFit
from twostage_jax._recipes.procova.trial import Trial, WorkingModel
from twostage_jax._recipes.published import Published
from twostage_jax._recipes.separation import Glm
from twostage_jax._recipes.transforms import FirstModel
from twostage_jax._recipes.units import warn_if_proportions, warn_if_subjects_repeat


def procova(
    trial: Data,
    historical: Data | Known | None = None,
    *,
    prognostic: str | None = None,
    treatment: Hashable,
    control: Any = None,
    model: str = "ancova",
    covariates: str | Sequence[str] | None = None,
    strata: Hashable | Sequence[Hashable] | None = None,
    family: str = "gaussian",
    effect: str = "difference",
    learner: Any = None,
    score: Hashable | None = None,
    outcome: Hashable | None = None,
    correction: str = "HC0",
    df: float | None = None,
    missing: str = "raise",
    cluster: Any = None,
    weights: Any = None,
    frequencies: Any = None,
) -> ProcovaFit:
    """Prognostic covariate adjustment of a randomised trial.

    A model fitted to `historical` gives each trial patient a score s. The trial's outcome is then
    regressed on the arm a and the score, g(E y) = β₀ + β_A a + β₁ s. The term `treatment` is the
    marginal effect; with several active arms, each has a `treatment[label]`. The remaining options
    are those of `TwoStage.fit` and `Sample`.

    Args:
        trial: A row per patient, with the outcome, the covariates and the arm.
        historical: Untreated patients who are not in the trial, with the outcome and covariates.
            Or the prognostic model's coefficients, as a `Known` labelled with the formula's terms.
        prognostic: A formulaic formula, such as "y ~ age + C(site)". Its levels and transforms
            are learned from `historical`. Formulas run Python code: pass only ones you trust.
        treatment: The column of `trial` that holds the arm.
        control: The control arm's label. It may be left out for 0/1 or boolean arms.
        model: "ancova"; "centered", where the score is centred so that `Intercept` is the control
            mean; or "anhecova", which also gives each arm its own slopes.
        covariates: Baseline terms to enter beside the score: "age + C(sex)", or a list of columns.
        strata: The column, or list of columns, that randomisation was stratified by.
        family: "gaussian", "binomial", "probit" or "poisson", for both stages.
        effect: The "difference", "ratio" or "odds_ratio" of the arms' means. Unless it is a
            gaussian difference, the terms are `treatment`, `mean_control` and `mean_treated`.
        learner: A scikit-learn-style estimator to give the score. A copy is fitted to the
            formula's columns in `historical`. There is then no V_est.
        score: A column of `trial` with a score from elsewhere, on the link scale. It takes the
            place of `historical` and `prognostic`, and there is no V_est.
        outcome: With `score`, the column that holds the outcome.

    Examples:
        >>> import pandas as pd, twostage_jax as ts
        >>> historical = pd.DataFrame({"x": [0, 1, 2, 3], "y": [1, 2, 5, 6]})
        >>> trial = pd.DataFrame({"x": [0, 1, 2] * 2, "y": [1, 2, 6, 3, 6, 6], "arm": [*"cccttt"]})
        >>> fit = ts.procova(trial, historical, prognostic="y ~ x", treatment="arm", control="c")
        >>> print(round(fit.params["treatment"], 6))
        2.0
    """
    options = Options(correction, df, missing, cluster, weights, frequencies)
    working = WorkingModel(model, family, effect)
    present = options.table(trial, "Second stage: the trial table")
    _check_source(historical, prognostic, learner, score, outcome, treatment)
    if score is not None:
        design = TrialDesign.of(present, treatment, control, covariates, strata, [outcome])
        frame = present.frame([outcome, score, *design.columns])
        y, values = frame.numbers(outcome, "the outcome"), frame.numbers(score, "the score")
        check_range(y, family, f"{frame.subject} has values of the outcome {outcome!r}")
        patients = Trial.of(frame, y, design, working, options)
        scores.check_varies(values, values, f"Check column {score!r}.", rounding=1e-14)
        return patients.result(patients.fit_given(values, f"score in column {score!r}"), values)

    if isinstance(historical, Known):
        formula = scores.parse_prognostic(prognostic, present, treatment)
        late = formula.outcome_only
        design = TrialDesign.of(present, treatment, control, covariates, strata, late)
        frame = present.frame([*formula.columns, *design.columns])
        published = Published.of(historical, [formula], present, frame)
        (y,) = encode_outcome(formula.left, family, frame)
        patients = Trial.of(frame, y, design, working, options)
        return patients.result(*patients.fit_published(published))

    if learner is not None:
        refuse_same_sample(trial, historical)
    past = options.first_table(historical, present, "First stage: the historical table")
    formula = scores.parse_prognostic(prognostic, past, treatment)
    design = TrialDesign.of(present, treatment, control, covariates, strata, formula.outcome_only)
    first, frame = past.frame(formula.columns), present.frame([*formula.columns, *design.columns])
    columns = encode(formula.right, first, frame)
    first_y, y = encode_outcome(formula.left, family, first, frame)
    earlier = [FirstModel(formula.right, columns.terms, first)]
    patients = Trial.of(frame, y, design, working, options, earlier)
    warn_if_treated(past, first, treatment, patients.layout.arms)
    warn_if_subjects_repeat(past, first)
    warn_if_proportions(first, first_y, family)
    samples, controls = (Rows(past, first), Rows(present, frame)), patients.layout.arms.codes == 0
    shared = shared_rows(*samples, formula.right.columns, formula.outcome_only, controls)
    scores.warn_if_shared(shared, learner is not None)
    first_w, w = columns.matrices
    if learner is None:
        centring = Centring.of("First stage", columns.terms, first_w, first)
        subject, names = "First stage: the prognostic model", formula.right.columns
        glm = Glm(subject, family, first, names, columns.terms, centring(first_w), first_y)
        fit, values = patients.fit_both(glm, centring(w), centring.change)
    else:
        rows = first.repeated_rows()
        repeated = columns._replace(matrices=[first_w[rows], w])
        own = None if first.weights is None else first.weights[rows]
        mean = scores.predictions(learner, family, repeated, first_y[rows], own)
        scores.check_varies(mean, mean, "The learner predicts one value for every patient.")
        values = scores.on_link_scale(mean, family, first.size)
        fit = patients.fit_given(values, f"score learned by {type(learner).__name__}", first)
    return patients.result(fit, values, shift_table(columns, first, frame))


def _check_source(
    historical: Any, prognostic: Any, learner: Any, score: Any, outcome: Any, treatment: Any
) -> None:
    """The score comes from a column, or else from a history and a formula."""
    if score is None:
        if outcome is not None:
            raise SpecError("outcome= goes with score=. Here the left of prognostic= names it.")
        if historical is None:
            raise DataError(
                "PROCOVA needs historical=, the table that the prognostic model is fitted to, or "
                "else a ready score=."
            )
        if learner is not None:
            if isinstance(historical, Known):
                raise SpecError(
                    "learner= is trained on the historical rows, but a Known has only a model's "
                    "coefficients. Leave out learner=, or pass the historical table."
                )
            scores.check_learner(learner)
        return
    others = {"historical": historical, "prognostic": prognostic, "learner": learner}
    if given := [name for name, value in others.items() if value is not None]:
        raise SpecError(f"score= is ready-made, so {given[0]}= would not be used. Leave one out.")
    if not isinstance(score, Hashable):
        raise SpecError("score= must be the name of a column. Add the scores to the trial's table.")
    if outcome is None or not isinstance(outcome, Hashable):
        raise SpecError("score= needs outcome=, the name of the column that holds the outcome.")
    if score in (outcome, treatment) or outcome == treatment:
        raise SpecError("score=, outcome= and treatment= must name three different columns.")
