"""Formulas to arrays. Everything that works around formulaic is in this module."""

import ast
import builtins
import itertools
import warnings
from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from twostage_jax._errors import DataError, SpecError, first_line
from twostage_jax._tables.frames import Frame, conform

# formulaic is imported where it is used: it is slow to load, and only recipes need it.


@dataclass(frozen=True)
class Model:
    """A parsed `outcome ~ terms`, and the columns on each side.

    `factors` are the columns that stand alone inside `C(...)`.
    """

    formula: Any
    outcome_columns: tuple[str, ...]
    predictor_columns: tuple[str, ...]
    factors: frozenset[str]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self.outcome_columns + self.predictor_columns))


class Design(NamedTuple):
    outcome: np.ndarray
    matrix: np.ndarray
    terms: list[str]


def parse(formula: Any, option: str, available: Collection[Hashable]) -> Model:
    """Parse a formula. `available` are the columns that it can name, and that `.` stands for."""
    from formulaic import Formula, SimpleFormula

    form = f'{option}= must be a formula with one outcome, such as "y ~ age + C(site)"'
    if not isinstance(formula, str):
        raise SpecError(f"{form}, not {type(formula).__name__}.")
    names = [name for name in available if isinstance(name, str)]
    try:
        parsed: Any = Formula(formula, _context={"__formulaic_variables_available__": names})
    except Exception as error:
        raise SpecError(f"{form}. {formula!r} cannot be read: {first_line(error)}") from None
    sides = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not all(isinstance(side, SimpleFormula) for side in sides) or len(parsed.lhs) != 1:
        raise SpecError(f"{form}, not {formula!r}.")
    _refuse_arithmetic(formula)
    outcome, predictors = (list(_columns(side, names)) for side in sides)
    if not outcome or not predictors:
        raise SpecError(f"{form}. {formula!r} needs a column on each side of the ~.")
    return Model(
        parsed,
        tuple(name for name, _ in outcome),
        tuple(name for name, _ in predictors),
        frozenset(name for name, is_factor in predictors if is_factor),
    )


def encode(model: Model, first: Frame, second: Frame) -> tuple[Design, Design]:
    """Encode both samples, with the levels and transforms learned from the first."""
    tables = [
        _widened(frame.rows[model.columns], model.factors)
        for frame in (first, conform(second, first, model.factors))
    ]
    learned = _materialise(model.formula, tables[0], first.subject)
    reused = _materialise(learned.model_spec, tables[1], second.subject)
    designs = _design(learned, first.subject), _design(reused, second.subject)

    # `x - x.mean()` is computed afresh in each sample, so pooling them changes its values.
    pooled = _materialise(learned.model_spec, pd.concat(tables, ignore_index=True), second.subject)
    for side in ("lhs", "rhs"):
        apart = np.concatenate([np.asarray(getattr(m, side), float) for m in (learned, reused)])
        together = getattr(pooled, side)
        gap = np.abs(np.asarray(together, float) - apart).max(axis=0)
        differs = ~(gap <= 1e-10 * np.abs(apart).max(axis=0))
        if differs.any():
            raise SpecError(
                f"The term {together.columns[differs][0]!r} depends on other rows of its sample, "
                "so it would mean something else in each stage. Use center() or scale(), which "
                "carry over from the first sample, or compute the column beforehand."
            )
    return designs


def _refuse_arithmetic(formula: str) -> None:
    """`y - y0 ~ x` and `y ~ x^2` are both valid formulas that mean just `y ~ x`."""
    from formulaic.parser.algos import tokenize

    on_left = True
    for before, token in itertools.pairwise(tokenize(formula)):
        if token.kind.value != "operator":
            continue
        on_left = on_left and "~" not in token.token
        if on_left or (token.token in ("^", "**") and before.kind.value in ("name", "python")):
            raise SpecError(
                f"In {formula!r}, the {token.token} after {before.token} is a formula operator, "
                "not arithmetic. Wrap arithmetic in I(), as in I(y - baseline) ~ I(age**2)."
            )


def _columns(side: Any, available: Collection[str]) -> Iterator[tuple[str, bool]]:
    """Each column that one side reads, and whether it is the argument of `C`.

    formulaic's `required_variables` misses the arguments of `center`, `bs` and the like.
    """
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.code import sanitize_variable_names

    for factor in (factor for term in side for factor in term.factors):
        if factor.eval_method.value == "lookup":
            yield factor.expr, False
        elif factor.eval_method.value == "python":
            quoted: dict[str, str] = {}
            nodes = list(ast.walk(ast.parse(sanitize_variable_names(factor.expr, {}, quoted))))
            calls = [node for node in nodes if isinstance(node, ast.Call)]
            in_c = [call.args[0] for call in calls if call.args and _calls(call, "C")]
            for node in nodes:
                if isinstance(node, ast.Call) and _calls(node, "Q") and node.args:
                    yield str(getattr(node.args[0], "value", "")), node in in_c
                elif isinstance(node, ast.Name) and all(node is not call.func for call in calls):
                    name = quoted.get(node.id, node.id)
                    if name in available or not (name in TRANSFORMS or hasattr(builtins, name)):
                        yield name, node in in_c


def _calls(call: ast.Call, function: str) -> bool:
    return isinstance(call.func, ast.Name) and call.func.id == function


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


def _design(matrices: Any, subject: str) -> Design:
    if matrices.lhs.shape[1] != 1 or matrices.lhs.model_spec.factor_contrasts:
        (outcome,) = matrices.lhs.model_spec.terms
        raise DataError(
            f"{subject} must hold numbers in the outcome {str(outcome)!r}, not text or categories."
        )
    for side in (matrices.lhs, matrices.rhs):
        for term, column in side.items():
            if count := int((~np.isfinite(column.to_numpy(float))).sum()):
                raise DataError(
                    f"{subject} makes the term {term!r} infinite or NaN in {count} rows, as the "
                    "log of zero does. Change the transform, or correct those rows."
                )
    outcome, matrix = np.asarray(matrices.lhs, float)[:, 0], np.asarray(matrices.rhs, float)
    return Design(outcome, matrix, list(matrices.rhs.columns))
