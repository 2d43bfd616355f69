"""The values of a formula's factor, with arithmetic and logic as a statistician reads them.

NumPy's own rules differ: True + True is True, `~1` is -2, `3 ^ 2` is 1, and integers overflow.
"""

import ast
import builtins
import copy
import functools
import itertools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from twostage_jax._errors import SpecError, warn
from twostage_jax._tables.expressions import FUNCTION, Expression

State = dict[int, dict[str, Any]]
"""What each call of a transform in one factor has learned, in the order of the calls."""

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "FloorDiv": operator.floordiv,
    "Mod": operator.mod,
    "Pow": operator.pow,
    "MatMult": operator.matmul,
    "USub": operator.neg,
    "UAdd": operator.pos,
}
_LOGIC = {"BitAnd": operator.and_, "BitOr": operator.or_, "BitXor": operator.xor}
_POWERS = (operator.pow, np.power)
_GROWING = (*_POWERS, operator.add, operator.sub, operator.mul, np.add, np.multiply, np.square)
_ARITHMETIC_METHODS = ("add", "radd", "sub", "rsub", "mul", "rmul", "pow", "rpow")


def evaluate(
    expression: Expression, columns: Mapping[Any, Any], transforms: Mapping[str, Any], state: State
) -> Any:
    """Compute a factor. Its transforms reuse `state`, and add to it what they have yet to learn."""
    if expression.is_column:
        return columns[next(iter(expression.columns.values()))]
    tree = ast.Expression(_Redirect().visit(copy.deepcopy(expression.tree)))
    functions = {**vars(builtins), **transforms}
    scope = {FUNCTION + name: function for name, function in functions.items()}
    scope |= {
        name: columns[label] for name, label in expression.columns.items() if label in columns
    }
    # The module's name lets a warning pass this frame on its way to the user's line.
    scope |= {"_rules": _Rules(expression.label, state), "__name__": __name__}
    return eval(compile(ast.fix_missing_locations(tree), "<formula>", "eval"), scope)


class _Redirect(ast.NodeTransformer):
    """Turns operators and calls into calls of the methods of `_Rules`."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        name = type(node.op).__name__
        rule = "logic" if name in _LOGIC else "arithmetic" if name in _ARITHMETIC else None
        return _rule(rule, ast.Constant(name), node.left, node.right) if rule else node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert | ast.Not):
            return _rule("negation", node.operand)
        return _rule("arithmetic", ast.Constant(type(node.op).__name__), node.operand)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        self.generic_visit(node)
        return _rule("every" if isinstance(node.op, ast.And) else "some", *node.values)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        pairs = zip(node.ops, itertools.pairwise([node.left, *node.comparators]), strict=True)
        links = [ast.Compare(left, [op], [right]) for op, (left, right) in pairs]
        return _rule("every", *links) if links[1:] else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.func, ast.Attribute) and node.func.attr in _ARITHMETIC_METHODS:
            node.func.value = _rule("real", node.func.value)
        call = _rule("call", node.func, *node.args)
        call.keywords = node.keywords
        return call


def _rule(name: str, *arguments: ast.expr) -> ast.Call:
    method = ast.Attribute(ast.Name("_rules", ast.Load()), name, ast.Load())
    return ast.Call(method, list(arguments), [])


class _Rules:
    """The meaning of operators and calls in the factor called `label`."""

    def __init__(self, label: str, state: State) -> None:
        self.label, self.state, self.calls = label, state, itertools.count()

    def call(self, function: Any, /, *arguments: Any, **options: Any) -> Any:
        if getattr(function, "__is_stateful_transform__", False):
            options["_state"] = self.state.setdefault(next(self.calls), {})
            arguments = (*map(_real, arguments[:1]), *arguments[1:])
        elif isinstance(function, np.ufunc):
            if len(arguments) > function.nin:
                raise SpecError(
                    f"In {self.label}, {function.__name__} is given {len(arguments)} arguments, "
                    f"but it reads {function.nin} and would overwrite the next. Nest the calls, "
                    "or for a logarithm's base write log(x) / log(2)."
                )
            keeps_booleans = any(types.endswith("?->?") for types in function.types)
            if function is np.invert:
                return self.negation(*arguments)
            if not options and (function in (np.add, np.multiply) or not keeps_booleans):
                return _calculate(function, *arguments)
        return function(*arguments, **options)

    def real(self, value: Any) -> Any:
        return _real(value)

    def arithmetic(self, name: str, *operands: Any) -> Any:
        return _calculate(_ARITHMETIC[name], *operands)

    def logic(self, name: str, left: Any, right: Any) -> Any:
        if name == "BitXor" and not all(np.ndim(v) and _is_binary(v) for v in (left, right)):
            raise SpecError(f"In {self.label}, ^ is Python's exclusive or. Write ** for a power.")
        if _kind(left) in "iu" and _kind(right) in "iu":
            return _LOGIC[name](left, right)  # The user cast both to integers, to read their bits.
        if _kind(left) == "b" and _kind(right) == "f" and not _is_binary(right):
            warn(f"In {self.label}, every number other than 0 counts as True.")
            right = right != 0
        return _LOGIC[name](self._truth(left), self._truth(right))

    def negation(self, value: Any) -> Any:
        return np.logical_not(self._truth(value))

    def every(self, *values: Any) -> Any:
        return functools.reduce(operator.and_, map(self._truth, values))

    def some(self, *values: Any) -> Any:
        return functools.reduce(operator.or_, map(self._truth, values))

    def _truth(self, value: Any) -> Any:
        if not _is_binary(value):
            raise SpecError(
                f"{self.label} applies logic to values other than True and False, or 0 and 1. "
                "Compare them first, as in I((dose > 0) & (sex == 'F'))."
            )
        return _unboxed(value) == 1


def _calculate(function: Callable[..., Any], *operands: Any) -> Any:
    """Booleans count as 0 and 1, and integers become floats where they would overflow."""
    if function in (operator.mul, np.multiply) and all(_kind(v) == "b" for v in operands):
        return function(*operands)  # The product is the same, and C() labels it True or False.
    numbers = [_number(value) for value in operands]
    whole = any(map(np.ndim, numbers)) and all(_kind(value) in "iu" for value in numbers)
    if whole and function in _GROWING:
        wide = function(*map(_real, numbers))
        if np.any(np.abs(wide) >= 2.0**63) or (function in _POWERS and np.any(numbers[1] < 0)):
            return wide
    return function(*numbers)


def _kind(value: Any) -> str:
    """NumPy's letter for the type of a column or a number, and "O" for anything else."""
    if isinstance(value, int | float):
        return np.asarray(value).dtype.kind
    return value.dtype.kind if isinstance(value, pd.Series | np.ndarray | np.generic) else "O"


def _number(value: Any) -> Any:
    is_narrow = _kind(value) in "biu" and hasattr(value, "astype") and value.dtype.itemsize < 8
    return value.astype(np.int64) if is_narrow else value


def _real(value: Any) -> Any:
    return value.astype(np.float64) if _kind(value) in "biu" and hasattr(value, "astype") else value


def _unboxed(value: Any) -> Any:
    """A categorical column as its values, since it refuses to be compared with other ones."""
    is_categorical = isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)
    return value.astype(object) if is_categorical else value


def _is_binary(value: Any) -> bool:
    value = _unboxed(value)
    return bool(np.all((value == 0) | (value == 1)))
