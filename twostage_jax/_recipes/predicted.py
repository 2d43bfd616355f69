"""What calibration and 2SLS share: formulas with predicted regressors, as the spec's arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from twostage_jax._errors import SpecError, listing
from twostage_jax._layout import check_distinct, prefixed
from twostage_jax._recipes.options import Input, Options
from twostage_jax._results.fit import Fit
from twostage_jax._spec.failures import check_enough_units
from twostage_jax._spec.two_stage import TwoStage
from twostage_jax._tables.encoding import encode, encode_outcome
from twostage_jax._tables.formulas import Model, parse, refuse_columns, refuse_nonlinear
from twostage_jax._tables.frames import Frame


@dataclass(frozen=True)
class Models:
    """A first-stage model for each predicted regressor, and the outcome's model."""

    first: list[Model]
    outcome: Model

    @classmethod
    def parse(cls, first: Any, option: str, outcome: Any, table: Input, other: Input) -> "Models":
        """`other` is the first stage's table, and `option` the name of the argument `first`."""
        formulas = first if isinstance(first, list | tuple) and first else [first]
        second = parse(outcome, "outcome", table.columns(), "y ~ x + age")
        available = other.columns(*second.outcome_only)
        models = cls([parse(f, option, available, "x ~ w + age") for f in formulas], second)
        predicted = models.predicted
        check_distinct(predicted, f"The regressors that {option}= predicts")
        if unused := [name for name in predicted if name not in second.right.columns]:
            raise SpecError(
                f"{option}= predicts {listing(unused)}, which is not on the right of outcome=. "
                "Use the same name in both formulas."
            )
        refuse_columns(second.left, predicted, "the predicted regressor")
        for model in models.first:
            refuse_columns(model.right, second.outcome_only, "the outcome")
            refuse_columns(model.right, predicted, "the predicted regressor")
        refuse_nonlinear(second.right, predicted, option)
        return models

    @property
    def predicted(self) -> list[str]:
        return [model.left.column for model in self.first]

    @property
    def predictors(self) -> list[str]:
        return [name for model in self.first for name in model.right.columns]

    @property
    def second_columns(self) -> list[str]:
        own = [name for name in self.outcome.columns if name not in self.predicted]
        return own + self.predictors


@dataclass(frozen=True)
class Arrays:
    """The data of `specs.regression_calibration`, with an entry of each list per regressor.

    `x` and `first_w` are on the rows of `firsts`, and the others on those of `second`.
    """

    firsts: Sequence[Frame]
    second: Frame
    x: list[np.ndarray]
    first_w: list[np.ndarray]
    w: list[np.ndarray]
    y: np.ndarray
    z: np.ndarray
    loading: np.ndarray
    terms: list[str]
    first_terms: dict[str, list[str]]

    @classmethod
    def encode(
        cls, models: Models, family: str, firsts: Sequence[Frame], second: Frame
    ) -> "Arrays":
        x, first_w, w, first_terms = [], [], [], {}
        for model, frame in zip(models.first, firsts, strict=True):
            name = model.left.column
            terms, matrices = encode(model.right, frame, *([] if frame is second else [second]))
            subject = f"First stage, model for {name!r}"
            check_enough_units(subject, frame.units(), frame.design.unit_name, len(terms))
            x.append(frame.numbers(name, "the predicted regressor"))
            first_w.append(matrices[0])
            w.append(matrices[-1])
            first_terms[name] = terms

        # The regressors are affine in the predictions, so zero and the unit vectors describe them.
        origin = second.with_columns(dict.fromkeys(models.predicted, 0.0))
        moved = [origin.with_columns({name: 1.0}) for name in models.predicted]
        terms, (z, *ones) = encode(models.outcome.right, origin, *moved)
        loading = np.stack([one - z for one in ones], axis=2)
        (y,) = encode_outcome(models.outcome.left, family, second)
        return cls(firsts, second, x, first_w, w, y, z, loading, terms, first_terms)

    @property
    def controls(self) -> np.ndarray:
        """The regressors that involve no prediction."""
        return self.z[:, ~self.loading.any(axis=(0, 2))]

    def fit_two_samples(self, spec: TwoStage, options: Options) -> Fit:
        first = self.firsts[0].sample({"x": _entries(self.x), "w": _entries(self.first_w)})
        return options.fit(self._named(spec), self.second.sample(self._second()), first)

    def fit_one_table(self, spec: TwoStage, options: Options, first_rows: Any = None) -> Fit:
        """Each of `firsts` has some or all of the rows of `second`."""
        x = [first.among(self.second, x) for first, x in zip(self.firsts, self.x, strict=True)]
        observed = ~np.isnan(x)
        arrays = {"x": _entries(list(np.nan_to_num(x)))} | self._second()
        if (observed != observed[0]).any():
            arrays["observed"] = tuple(1.0 * observed)
        return options.fit(self._named(spec), self.second.sample(arrays), first_rows=first_rows)

    def _second(self) -> dict[str, Any]:
        return {"y": self.y, "z": self.z, "w": _entries(self.w), "loading": self.loading}

    def _named(self, spec: TwoStage) -> TwoStage:
        lists = list(self.first_terms.values())
        first_names = lists[0] if len(lists) == 1 else prefixed(self.first_terms)
        return replace(spec, names=self.terms, first_names=first_names)


def _entries(arrays: list[np.ndarray]) -> Any:
    return arrays[0] if len(arrays) == 1 else tuple(arrays)
