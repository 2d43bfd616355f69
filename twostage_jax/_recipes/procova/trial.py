"""A trial's checked rows, and fitting the second stage to them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from twostage_jax import specs
from twostage_jax._errors import DataError, SolveError
from twostage_jax._recipes.options import Options
from twostage_jax._recipes.procova.design import TrialDesign, TrialLayout
from twostage_jax._recipes.procova.diagnostics import Unadjusted, correlation_by_arm
from twostage_jax._recipes.procova.result import ProcovaFit
from twostage_jax._results.fit import Fit
from twostage_jax._results.learned import LearnedStage
from twostage_jax._tables.frames import Frame
from twostage_jax._tables.sample import Sample
from twostage_jax.specs._glm import BINARY


@dataclass(frozen=True)
class WorkingModel:
    model: str
    family: str
    effect: str

    def __post_init__(self) -> None:
        specs.procova(**vars(self))  # checks them


@dataclass(frozen=True)
class Trial:
    frame: Frame
    y: np.ndarray
    layout: TrialLayout
    working: WorkingModel
    options: Options

    @classmethod
    def of(
        cls,
        frame: Frame,
        y: np.ndarray,
        design: TrialDesign,
        working: WorkingModel,
        options: Options,
    ) -> "Trial":
        trial = cls(frame, y, design.layout(frame, working.model == "anhecova"), working, options)
        trial._check_outcomes()
        return trial

    def spec(self, **source: Any) -> Any:
        return specs.procova(**vars(self.working), **self.layout.labels, **source)

    def sample(self, **arrays: np.ndarray) -> Sample:
        return self.frame.sample({"y": self.y, **self.layout.arrays, **arrays})

    def fit_given(self, score: np.ndarray, source: str, history: Frame | None = None) -> Fit:
        """With a score that was learned from `history`, or elsewhere."""
        fit = self.options.fit(self.spec(score="score"), self.sample(score=score))
        valid = "the treatment effect and the arms' means"
        if "Intercept" in fit.params:
            valid = "the treatment effect" + " and Intercept" * (self.working.model != "ancova")
            valid += ", not for the other coefficients"
        n, dropped = (None, 0) if history is None else (history.size, history.dropped)
        return replace(fit, _learned=LearnedStage(n, dropped, valid), _design=source)

    def result(self, fit: Fit, score: np.ndarray, shift: pd.DataFrame | None = None) -> ProcovaFit:
        arms, means = self.layout.arms, fit.params[len(self.layout.arms.labels) - 1 :]
        if self.working.effect != "difference" and (means <= 0).any():
            raise SolveError(
                f"Second stage: {means.idxmin()} is {means.min():.3g}, but a ratio says which "
                'arm is higher only if the means are positive. Use effect="difference".'
            )
        return ProcovaFit(
            **fit._parts,
            _correlation=correlation_by_arm(self.frame, arms, self.y, score),
            _shift=shift,
            _unadjusted=Unadjusted.of(self.frame, arms, self.y, self.working.effect),
        )

    def _check_outcomes(self) -> None:
        """Causes that the solver would report only as separation."""
        y, family, effect = self.y, self.working.family, self.working.effect
        if effect == "odds_ratio" and (outside := y[(y < 0) | (y > 1)]).size:
            raise DataError(
                f"{self.frame.subject} has outcomes such as {outside[0]:g}, but "
                'effect="odds_ratio" needs them from 0 to 1. Use "ratio" or "difference".'
            )
        bounds = [0] if family != "gaussian" or effect != "difference" else []
        bounds += [1] if family in BINARY or effect == "odds_ratio" else []
        for code, arm in enumerate(self.layout.arms.labels):
            outcomes = y[self.layout.arms.codes == code]
            if outcomes[0] in bounds and np.ptp(outcomes) == 0:
                raise DataError(
                    f"{self.frame.subject} has the outcome {outcomes[0]:g} throughout arm "
                    f"{arm!r}. That is separation: the effect has no valid large-sample interval, "
                    "so use an exact test."
                )
