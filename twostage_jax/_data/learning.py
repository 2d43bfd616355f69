"""Which factors of a formula take their meaning from the rows that they are computed on."""

import ast
import re
from typing import Any

import numpy as np
import pandas as pd

from twostage_jax._data.encoding import typed_tables
from twostage_jax._data.expressions import FUNCTION
from twostage_jax._data.formulas import Side
from twostage_jax._data.frames import Frame
from twostage_jax._errors import DataError

_LEARNING = re.compile(
    "center|scale|standardize|poly|bs|cr|cs|cc|len|size|count|rank|argsort|mode|ptp|sem|agg"
    "|aggregate|transform|groupby|factorize|codes|norm"
    "|(nan|cum)?(mean|average|median|std|var|quantile|percentile|min|max|amin|amax|sum|prod)"
)
_UNORDERED = re.compile(rf"{FUNCTION}(contr\.)?(treatment|SAS|sum)\b", re.IGNORECASE)
"""The contrasts whose terms are defined by their labels, in whatever order the levels come."""
_SETTLED_BY = {"scale": {"center", "scale"}, "bs": {"knots", "lower_bound", "upper_bound"}}
"""The keywords that leave a transform nothing to learn, if all of them are given."""


def learns_from_rows(side: Side) -> list[str]:
    """The factors that use a learned transform, such as `center`, or a summary, such as `mean`.

    Only the formula's syntax is read. The levels of a factor do not count: they label its terms.
    The exception is a contrast that depends on their order, such as Helmert's, without `levels=`.
    """
    return [part.label for part in side.expressions.values() if _learns(part.tree)]


def depends_on_other_rows(side: Side, frame: Frame) -> list[str]:
    """The factors whose value in a row changes when other rows of `frame` are left out.

    This finds the hand-written summaries that `learns_from_rows` has no name for.
    """
    (table,) = typed_tables([frame], side.columns, side.factors)
    every = np.arange(len(table))
    parts = [every[:1], every[-1:], every[len(every) // 2 :], every[::-2]]

    def changes(key: str) -> bool:
        whole = _values(side, key, table, frame.subject)
        for rows in parts:
            try:
                own = _values(side, key, table.iloc[rows].reset_index(drop=True), frame.subject)
            except DataError:
                return True
            if not _same(own, whole[rows]):
                return True
        return False

    return [
        part.label for key, part in side.expressions.items() if not part.is_column and changes(key)
    ]


def _values(side: Side, key: str, table: pd.DataFrame, subject: str) -> np.ndarray:
    """One factor's labels or numbers, with a row for each of the table's."""
    from twostage_jax._data.matrices import Factors  # formulaic is slow to load.

    factors = Factors.of({key: side.expressions[key]}, table, {}, subject)
    if (labels := factors.labels(key)) is not None:
        return np.array([*map(str, labels)])
    value: Any = factors.values[key]
    value = np.column_stack([*value.values()]) if isinstance(value, dict) else np.asarray(value)
    return value if value.shape[:1] == (len(table),) else np.resize(value, len(table))


def _same(part: np.ndarray, whole: np.ndarray) -> bool:
    if part.shape != whole.shape or {part.dtype.kind, whole.dtype.kind} != {"f"}:
        return np.array_equal(part, whole)
    scale = np.abs(whole[np.isfinite(whole)]).max(initial=0)
    return np.allclose(part, whole, rtol=0, atol=1e-13 * scale, equal_nan=True)


def _learns(tree: ast.expr) -> bool:
    nodes = list(ast.walk(tree))
    settled = {node.func for node in nodes if isinstance(node, ast.Call) and _is_settled(node)}
    for call in (node for node in nodes if isinstance(node, ast.Call)):
        if _function(call.func) == "C":
            named = {keyword.arg: keyword.value for keyword in call.keywords}
            for contrast in [*call.args[1:2], *filter(None, [named.get("contrasts")])]:
                if "levels" not in named and not _UNORDERED.match(ast.unparse(contrast)):
                    return True
                settled |= {contrast, getattr(contrast, "func", contrast)}
    return any(_LEARNING.fullmatch(_function(node)) for node in nodes if node not in settled)


def _function(node: ast.AST) -> str:
    """The name of a function or a method, and no text for any other node."""
    if isinstance(node, ast.Name) and node.id.startswith(FUNCTION):
        return node.id.removeprefix(FUNCTION)
    return node.attr if isinstance(node, ast.Attribute) else ""


def _is_settled(call: ast.Call) -> bool:
    name = _function(call.func)
    given = {keyword.arg: ast.unparse(keyword.value) for keyword in call.keywords}
    if name == "poly":
        return given.get("raw") == "True"
    stated = {keyword for keyword, value in given.items() if value not in ("True", "None")}
    return name in _SETTLED_BY and _SETTLED_BY[name] <= stated


def learned_parts(side: Side, frame: Frame | None) -> list[str]:
    """The parts of a formula that learn from rows, as their syntax or their values show."""
    return learns_from_rows(side) or ([] if frame is None else depends_on_other_rows(side, frame))
