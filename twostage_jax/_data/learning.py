"""Which factors of a formula take their meaning from the rows that they are computed on."""

import ast
import re

from twostage_jax._data.expressions import FUNCTION
from twostage_jax._data.formulas import Side

_LEARNING = re.compile(
    "center|scale|standardize|poly|bs|cr|cs|cc|len|size|count|rank|argsort|mode|ptp|sem|agg"
    "|aggregate|transform|groupby|factorize|codes|norm"
    "|(nan|cum)?(mean|average|median|std|var|quantile|percentile|min|max|amin|amax|sum|prod)"
)
_SETTLED_BY = {"scale": {"center", "scale"}, "bs": {"knots", "lower_bound", "upper_bound"}}
"""The keywords that leave a transform nothing to learn, if all of them are given."""


def learns_from_rows(side: Side) -> list[str]:
    """The factors that use a learned transform, such as `center`, or a summary, such as `mean`.

    Only the formula's syntax is read. The levels of a factor do not count: they label its terms.
    """
    return [part.label for part in side.expressions.values() if _learns(part.tree)]


def _learns(tree: ast.expr) -> bool:
    nodes = list(ast.walk(tree))
    settled = {node.func for node in nodes if isinstance(node, ast.Call) and _is_settled(node)}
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
