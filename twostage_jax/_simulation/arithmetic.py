"""A formula's factor in compiled code, if each row's value depends on that row alone.

The rules are those of `_data/evaluation.py`, which needs the values and so cannot be traced. Where
that refuses a row, this gives NaN, so that the replicate fails.
"""

import ast
import functools
import itertools
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

from twostage_jax._data.expressions import FUNCTION
from twostage_jax._errors import SpecError, suggestion

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: jnp.true_divide,
    ast.FloorDiv: jnp.floor_divide,
    ast.Mod: jnp.mod,
    ast.Pow: lambda base, exponent: jnp.power(1.0 * base, exponent),
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_TESTS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.And: jnp.minimum,
    ast.BitAnd: jnp.minimum,
    ast.Or: jnp.maximum,
    ast.BitOr: jnp.maximum,
}
_CONSTANTS = {"np.pi": jnp.pi, "np.e": jnp.e}

_TRANSFORMS = ("abs", "exp", "exp2", "log", "log2", "log10")
_OF_ONE = (
    *_TRANSFORMS,
    *("absolute", "arcsin", "arcsinh", "arctan", "cbrt", "ceil", "cos", "expm1", "floor"),
    *("log1p", "sign", "sin", "sqrt", "square", "tan", "tanh"),
)
_FUNCTIONS: dict[tuple[str, int], Callable[..., Any]] = {
    **{(name, 1): getattr(jnp, name) for name in _TRANSFORMS},
    **{(f"np.{name}", 1): getattr(jnp, name) for name in _OF_ONE},
    ("I", 1): operator.pos,
    ("exp10", 1): functools.partial(jnp.power, 10.0),
    ("np.maximum", 2): jnp.maximum,
    ("np.minimum", 2): jnp.minimum,
    ("np.power", 2): _ARITHMETIC[ast.Pow],
    ("np.clip", 3): jnp.clip,
    ("np.where", 3): jnp.where,
}
"""By their name in a formula and their number of arguments."""


class NotCompiled(Exception):
    """The factor has something other than the arithmetic and functions of this module."""


class Coded(NamedTuple):
    """A column of labels: each row's level by number, and the levels."""

    codes: Any
    levels: tuple[Any, ...]


def computed(tree: ast.expr, column: Callable[[str], Any]) -> Any:
    """The values of a factor. `column` gives the numbers or the `Coded` that a name stands for."""
    reader = _Reader(column)
    values = reader.value(tree)
    return jnp.where(reader.is_valid, values, jnp.nan)


class _Reader:
    """Evaluates syntax, with True and False as 1 and 0, and notes the rows that `fit` refuses."""

    def __init__(self, column: Callable[[str], Any]) -> None:
        self._column = column
        self.is_valid: Any = True

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(int() | float() as number):
                return +number
            case ast.Name(name) if not name.startswith(FUNCTION):
                if isinstance(values := self._column(name), Coded):
                    raise NotCompiled
                self.is_valid &= jnp.isfinite(values)  # A comparison would hide a missing value.
                return values
            case ast.Attribute():
                return _entry(_CONSTANTS, _name(node))
            case ast.UnaryOp(ast.Invert() | ast.Not(), operand):
                return 1 - self._truth(operand)
            case ast.UnaryOp(sign, operand):
                return _ARITHMETIC[type(sign)](self.value(operand))
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as word, right):
                return _LOGIC[type(word)](self._truth(left), self._truth(right))
            case ast.BinOp(left, symbol, right):
                return _entry(_ARITHMETIC, type(symbol))(self.value(left), self.value(right))
            case ast.BoolOp(conjunction, operands):
                return functools.reduce(_LOGIC[type(conjunction)], map(self._truth, operands))
            case ast.Compare(left, [ast.Eq() | ast.NotEq() as test], [right]):
                left, right = (right, left) if isinstance(left, ast.Constant) else (left, right)
                equal = self._equals(left, right)
                return equal if isinstance(test, ast.Eq) else 1 - equal
            case ast.Call(ast.Attribute(left, "isin"), [ast.List(items) | ast.Tuple(items)], []):
                return jnp.minimum(sum(self._equals(left, item) for item in items), 1.0)
            case ast.Compare(left, tests, others):
                pairs = itertools.pairwise(map(self.value, [left, *others]))
                links = zip(tests, pairs, strict=True)
                holds = (_entry(_TESTS, type(test))(*pair) for test, pair in links)
                return 1.0 * functools.reduce(operator.and_, holds)
            case ast.Call(function, arguments, []):
                own = _entry(_FUNCTIONS, (_name(function), len(arguments)))
                return own(*map(self.value, arguments))
        raise NotCompiled

    def _equals(self, left: ast.expr, right: ast.expr) -> Any:
        match left, right:
            case ast.Name(name), ast.Constant(label) if not name.startswith(FUNCTION):
                if isinstance(own := self._column(name), Coded):
                    if label not in own.levels:
                        hint = suggestion(label, own.levels)
                        raise SpecError(f"A formula tests for {label!r}, which is no level. {hint}")
                    return 1.0 * (own.codes == own.levels.index(label))
        return 1.0 * (self.value(left) == self.value(right))

    def _truth(self, node: ast.expr) -> Any:
        values = self.value(node)
        self.is_valid &= (values == 0) | (values == 1)
        return values


def _name(node: ast.expr) -> str | None:
    """The name of a function or a constant, as the user wrote it. A column's method has None."""
    text = ast.unparse(node)
    return text.removeprefix(FUNCTION) if text.startswith(FUNCTION) else None


def _entry(table: Mapping[Any, Any], key: Any) -> Any:
    if key not in table:
        raise NotCompiled
    return table[key]
