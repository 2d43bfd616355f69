"""One side of a formula as an array, with its levels and transforms learned from one sample."""

import warnings
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from twostage_jax._errors import DataError, SpecError, first_line
from twostage_jax._tables.formulas import Side
from twostage_jax._tables.frames import Frame, conform


class Encoded(NamedTuple):
    """The names of the columns, and a matrix for each frame."""

    terms: list[str]
    matrices: list[np.ndarray]

    def without_intercept(self) -> "Encoded":
        kept = [index for index, term in enumerate(self.terms) if term != "Intercept"]
        return Encoded([self.terms[index] for index in kept], [m[:, kept] for m in self.matrices])


def encode(side: Side, first: Frame, *others: Frame) -> Encoded:
    """Encode each frame with the levels and transforms of the `first`."""
    matrices = _model_matrices(side, first, others)
    if matrices[0].shape[1] == 0:
        raise SpecError("A formula has no terms on its right. For a constant alone, write 1.")
    return Encoded(list(matrices[0].columns), [np.asarray(m, float) for m in matrices])


def encode_outcome(side: Side, family: str, first: Frame, *others: Frame) -> list[np.ndarray]:
    """The same for the left of a formula, which must be in the range of the GLM `family`."""
    matrices, name = _model_matrices(side, first, others), str(side.formula[0])
    if matrices[0].shape[1] != 1 or matrices[0].model_spec.factor_contrasts:
        raise DataError(
            f"{first.subject} must hold numbers in the outcome {name!r}, not text or categories. "
            "Recode it; or, if it is from Stata or SPSS, read the file with labels=False."
        )
    outcomes = [np.asarray(matrix, float)[:, 0] for matrix in matrices]
    for outcome, frame in zip(outcomes, (first, *others), strict=True):
        check_range(outcome, family, f"{frame.subject} has values of the outcome {name!r}")
    return outcomes


def check_range(outcome: np.ndarray, family: str, subject: str) -> None:
    if family == "gaussian":
        return
    highest, allowed = (np.inf, "0 or more") if family == "poisson" else (1, "from 0 to 1")
    if (outside := outcome[(outcome < 0) | (outcome > highest)]).size:
        raise DataError(
            f"{subject} outside the range of family={family!r} in {outside.size} rows, such as "
            f"{outside[0]:g}. They must be {allowed}: recode them, or choose another family."
        )


def _model_matrices(side: Side, first: Frame, others: Sequence[Frame]) -> list[Any]:
    frames = [first, *(conform(other, first, side.columns, side.factors) for other in others)]
    tables = [_widened(frame.rows[list(side.columns)], side.factors) for frame in frames]
    learned = _materialise(side.formula, tables[0], first.subject)
    subjects, repeats = [frame.subject for frame in frames], first.frequencies
    if repeats is not None:
        if learned.model_spec.transform_state:
            repeated = tables[0].iloc[first.repeated_rows()].reset_index(drop=True)
            spec = _materialise(side.formula, repeated, first.subject).model_spec
            learned = _materialise(spec, tables[0], first.subject)
        # Some of the rows again, to show any term that repeating them would change.
        tables.append(tables[0][repeats == repeats.max()])
        subjects.append(first.subject)
    matrices = [learned] + [
        _materialise(learned.model_spec, table, subject)
        for table, subject in zip(tables[1:], subjects[1:], strict=True)
    ]
    for matrix, subject in zip(matrices, subjects, strict=True):
        _refuse_non_finite(matrix, subject)
    if len(tables) > 1:
        pooled = pd.concat(tables, ignore_index=True)
        _refuse_relearning(matrices, _materialise(learned.model_spec, pooled, subjects[-1]))
    return matrices[: len(frames)]


def _refuse_relearning(matrices: Sequence[Any], pooled: Any) -> None:
    """`x - x.mean()` is computed afresh in each table, so pooling them changes its values."""
    apart = np.concatenate([np.asarray(matrix, float) for matrix in matrices])
    gap = np.abs(np.asarray(pooled, float) - apart).max(axis=0)
    if (differs := ~(gap <= 1e-10 * np.abs(apart).max(axis=0))).any():
        raise SpecError(
            f"The term {pooled.columns[differs][0]!r} depends on other rows of its sample, so it "
            "would change its meaning when applied to other rows, arms or frequencies. Use "
            "center() or scale(), which are learned once, or compute the column beforehand."
        )


def _refuse_non_finite(matrix: Any, subject: str) -> None:
    for term, column in matrix.items():
        if count := int((~np.isfinite(column.to_numpy(float))).sum()):
            raise DataError(
                f"{subject} makes the term {term!r} infinite or NaN in {count} rows, as the "
                "log of zero does. Change the transform, or correct those rows."
            )


def _widened(rows: pd.DataFrame, factors: Collection[str]) -> pd.DataFrame:
    """Whole numbers as float64, so powers cannot overflow and True + True is 2. Not factors."""
    integers = [k for k, column in rows.items() if column.dtype.kind in "ib" and k not in factors]
    return rows.astype(dict.fromkeys(integers, np.float64))


def _materialise(formula: Any, rows: pd.DataFrame, subject: str) -> Any:
    from formulaic.errors import DataMismatchWarning

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            return formula.get_model_matrix(rows, context={}, na_action="raise")
        except DataMismatchWarning as warning:
            found = str(warning).partition("{")[2].rpartition("}")[0]
            raise DataError(
                f"{subject} gives a factor levels that the first stage does not know: {found}. "
                "Merge or relabel the levels."
            ) from None
        except Exception as error:
            message = f"{subject} cannot be used in the formula: {first_line(error)}"
            if "null values" in message:
                message += " A transform, such as the log of a negative number, gave NaN."
            elif "extend beyond" in message:
                message += ' To extrapolate a spline, give it extrapolation="extend".'
            raise DataError(message) from None
