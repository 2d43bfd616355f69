"""A formula's factors as a matrix, through formulaic's materialiser.

The factors are computed here and handed over as values. formulaic's own evaluation lets columns
hide transforms, shares one state between transforms, and counts booleans as NumPy does.
"""

import contextlib
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor, Term

from twostage_jax._data import advice
from twostage_jax._data.evaluation import State, evaluate
from twostage_jax._data.expressions import Expression
from twostage_jax._data.transforms import TRANSFORMS
from twostage_jax._errors import DataError, SpecError, TwoStageError, first_line

# formulaic keys columns by name, so one silently replaces another of the same name. It also skips
# levels that start with two underscores. A mark in each name, removed afterwards, prevents both.
_MARK = re.compile("\0[0-9]*\0")

_BOXED_NUMBERS = ("integer", "floating", "mixed-integer-float")


class Matrix(NamedTuple):
    """Columns with their names, which may repeat, and the formulaic spec that encodes others."""

    names: list[str]
    values: np.ndarray
    spec: Any


class Factors(NamedTuple):
    """The values of each factor, by its key, on the `size` rows of the table called `subject`."""

    values: dict[str, Any]
    size: int
    subject: str

    @classmethod
    def of(
        cls,
        expressions: Mapping[str, Expression],
        rows: pd.DataFrame,
        states: dict[str, State],
        subject: str,
    ) -> "Factors":
        """The transforms reuse `states`, and add to it what they have yet to learn."""
        columns, values = dict(rows.items()), {}
        for key, expression in expressions.items():
            with _explained(subject, f"the term {expression.label!r}"):
                found = evaluate(expression, columns, TRANSFORMS, states.setdefault(key, {}))
                values[key] = _typed(found, rows.index)
        return cls(values, len(rows), subject)

    def labels(self, key: str) -> pd.Series | None:
        """Each row's level if the factor is categorical, and otherwise None."""
        value = self.values[key]
        return pd.Series(value.__wrapped__) if _is_categorical(value) else None

    def width(self, key: str) -> int:
        """The number of columns of a numeric factor."""
        value = self.values[key]
        return len(value) if isinstance(value, dict) else math.prod(np.shape(value)[1:])

    def is_measurement(self, key: str) -> bool:
        """True if the factor holds numbers other than 0 and 1."""
        value = self.values.get(key)
        if value is None or _is_categorical(value):
            return False
        return isinstance(value, dict) or not np.isin(np.asarray(value), (0, 1)).all()

    def matrix(self, formula: Any, learned: Matrix | None = None) -> Matrix:
        """Encode the `formula`, with the levels of a `learned` matrix if there is one."""
        factors = {f.expr: f for term in formula for f in term.factors if f.metadata}
        names = {
            key: f"{factor.metadata['expression'].label}\0{index}\0"
            for index, (key, factor) in enumerate(factors.items())
        }
        spec = _lookups(formula, names) if learned is None else learned.spec
        context = {name: self.values[key] for key, name in names.items()}
        rows = pd.DataFrame(index=pd.RangeIndex(self.size))
        with _explained(self.subject, "the formula"):
            matrix = spec.get_model_matrix(rows, context=context, na_action="raise")
            values = np.asarray(matrix, float)
        # formulaic would apply the number in `2:x` twice to some factors, so it is applied here.
        scales = [math.prod(float(f.expr) for f in t.factors if not f.metadata) for t in formula]
        if any(scale != 1 for scale in scales):
            widths = [len(term.columns) for term in matrix.model_spec.structure]
            values = values * np.repeat(scales, widths)
        return Matrix([_MARK.sub("", name) for name in matrix.columns], values, matrix.model_spec)


def _lookups(formula: Any, names: Mapping[str, str]) -> Any:
    """The same terms, with each factor looked up under its marked name."""
    terms = ([Factor(names[f.expr]) for f in term.factors if f.metadata] for term in formula)
    constant = [Factor("1", eval_method="literal")]
    return SimpleFormula([Term(factors or constant) for factors in terms], _ordering="none")


def _is_categorical(value: Any) -> bool:
    metadata = getattr(value, "__formulaic_metadata__", None)
    return metadata is not None and metadata.kind is Factor.Kind.CATEGORICAL


def _typed(value: Any, index: pd.Index) -> Any:
    """Numbers as float64, so that products cannot overflow, and labels as a categorical factor."""
    if _is_categorical(value):
        labels = pd.Series(value.__wrapped__)
        return _with_every_level(FactorValues(labels, metadata=value.__formulaic_metadata__))
    if isinstance(value, FactorValues) or not hasattr(value, "dtype"):
        return value
    boxed = value.dtype == object and pd.api.types.infer_dtype(value) in _BOXED_NUMBERS
    if boxed or value.dtype.kind in "biuf":
        return value.astype(np.float64)
    if value.dtype.kind in "OUT" and value.ndim == 1:
        return _with_every_level(TRANSFORMS["C"](pd.Series(value, index)))
    raise SpecError(f"A formula gives {value.dtype} values, which are neither numbers nor labels.")


def _with_every_level(factor: Any) -> Any:
    """Mark the names of a categorical factor's columns, so that none is skipped or replaced."""
    encode = factor.__formulaic_metadata__.encoder

    def encoder(*arguments: Any, **options: Any) -> Any:
        encoded = encode(*arguments, **options)
        metadata = encoded.__formulaic_metadata__
        marked = {name: f"\0{i}\0{name}" for i, name in enumerate(metadata.column_names)}
        return FactorValues(
            encoded.__wrapped__.set_axis(list(marked.values()), axis=1),
            metadata=metadata,
            column_names=tuple(marked.values()),
            drop_field=marked.get(metadata.drop_field),
        )

    return FactorValues(factor, encoder=encoder)


@contextlib.contextmanager
def _explained(subject: str, place: str) -> Iterator[None]:
    """Turn a failure inside formulaic, or in a formula's own code, into an error with a remedy."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            yield
        except DataMismatchWarning as warning:
            found = str(warning).partition("{")[2].rpartition("}")[0]
            raise DataError(
                f"{subject} gives a factor levels that the first stage does not know: {found}. "
                "Merge or relabel the levels."
            ) from None
        except (TwoStageError, UserWarning):
            raise
        except Exception as error:
            reason = _MARK.sub("", first_line(error))
            message = f"{subject} cannot be used in {place}: {reason} {advice.for_failure(reason)}"
            raise DataError(message.strip()) from None
