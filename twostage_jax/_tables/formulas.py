"""Formulas, parsed and checked. Only this module and `encoding` know formulaic."""

import ast
import builtins
import itertools
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from twostage_jax._errors import SpecError, first_line, listing

# formulaic is imported where it is used: it is slow to load, and only recipes need it.


@dataclass(frozen=True)
class Side:
    """One side of the formula given as `option`, and the columns that it reads.

    `factors` are the columns that stand alone inside `C(...)`.
    """

    formula: Any
    option: str
    columns: tuple[str, ...]
    factors: frozenset[str]

    @classmethod
    def of(cls, formula: Any, option: str, available: Collection[Hashable]) -> "Side":
        factors = (factor for term in formula for factor in term.factors)
        found = [pair for factor in factors for pair in _columns(factor, available)]
        columns = tuple(dict.fromkeys(name for name, _ in found))
        return cls(formula, option, columns, frozenset(name for name, in_c in found if in_c))

    def with_intercept(self) -> "Side":
        """For terms that will stand beside a constant, so that factors drop a level."""
        from formulaic import Formula, SimpleFormula

        return replace(self, formula=SimpleFormula(dict.fromkeys([*Formula("1"), *self.formula])))

    @property
    def column(self) -> str:
        """The name of the column that is all of a left side."""
        factor, *others = self.formula[0].factors
        if others or not _is_column(_syntax(factor)[0]):
            raise SpecError(
                f"{self.option}= needs the name of a column on the left of the ~, not "
                f"{str(self.formula[0])!r}. Compute it as a column beforehand."
            )
        return self.columns[0]


class Model(NamedTuple):
    left: Side
    right: Side

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self.left.columns + self.right.columns))

    @property
    def outcome_only(self) -> list[str]:
        """The left's own columns. A change from baseline, I(y - y0) ~ y0, shares others."""
        return [name for name in self.left.columns if name not in self.right.columns]


def parse(
    formula: Any, option: str, available: Collection[Hashable], example: str = "y ~ age + C(site)"
) -> Model:
    """Parse a formula. `available` are the columns that it can name, and that `.` stands for."""
    from formulaic import SimpleFormula

    form = f'{option}= must be a formula with one outcome, such as "{example}"'
    parsed = _parsed(formula, form, available)
    sides = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not all(isinstance(side, SimpleFormula) for side in sides) or len(parsed.lhs) != 1:
        raise SpecError(f"{form}, not {formula!r}.")
    _refuse_arithmetic(formula, has_left=True)
    model = Model(*(Side.of(side, option, available) for side in sides))
    if not model.left.columns:
        raise SpecError(f"{form}. {formula!r} needs a column on the left of the ~.")
    if not model.outcome_only:
        raise SpecError(
            f"{option}= has {listing(model.left.columns)} on both sides of the ~. Keep only its "
            "predictors on the right."
        )
    return model


def parse_terms(formula: Any, option: str, available: Collection[Hashable]) -> Side:
    """Parse the right of a formula alone."""
    from formulaic import SimpleFormula

    form = f'{option}= must be the right of a formula, such as "age + C(site)"'
    parsed = _parsed(formula, form, available)
    if not isinstance(parsed, SimpleFormula):
        raise SpecError(f"{form}, not {formula!r}.")
    _refuse_arithmetic(formula, has_left=False)
    return Side.of(parsed, option, available)


def column_terms(names: Sequence[Any], option: str) -> Side:
    """A constant and a term for each column. The names are looked up, never parsed or run."""
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor, Term

    if not all(isinstance(name, str) for name in names):
        raise SpecError(f"{option}= must list the names of columns, as text, not {names!r}.")
    terms = [Term([Factor(name, eval_method="lookup")]) for name in dict.fromkeys(names)]
    return Side.of(SimpleFormula(terms), option, names).with_intercept()


def refuse_columns(side: Side, columns: Collection[Hashable], role: str) -> None:
    if used := [name for name in side.columns if name in columns]:
        raise SpecError(
            f"{side.option}= must not use {role} {listing(used)} there: the estimator does not "
            "allow for it. Remove it from the formula."
        )


def refuse_nonlinear(side: Side, predicted: Collection[str], option: str) -> None:
    """Each term may be at most of first degree in the `predicted` columns."""
    for term in side.formula:
        if sum(_degree(*_syntax(factor), predicted) for factor in term.factors) > 1:
            raise SpecError(
                f"The term {str(term)!r} is a nonlinear or learned function of what {option}= "
                "predicts. The function of a prediction is not the prediction of the function, so "
                f"the estimate would be biased. Make the term a column, with its own {option}= "
                "formula."
            )


def _degree(node: ast.AST, quoted: dict[str, str], predicted: Collection[str]) -> int:
    """0 for an expression free of the `predicted` columns, 1 if affine in them, and else more."""
    if _is_column(node):
        return int(_name(node, quoted) in predicted)
    parts = [_degree(child, quoted, predicted) for child in _operands(node)]
    operator = getattr(node, "op", None)
    if isinstance(operator, ast.Add | ast.Sub | ast.UAdd | ast.USub) or _calls(node, "I"):
        return max(parts, default=0)
    if isinstance(operator, ast.Mult) or (isinstance(operator, ast.Div) and parts[1] == 0):
        return sum(parts)
    return 2 * any(parts)


def _parsed(formula: Any, form: str, available: Collection[Hashable]) -> Any:
    from formulaic import Formula

    if not isinstance(formula, str):
        raise SpecError(f"{form}, not {type(formula).__name__}.")
    names = [name for name in available if isinstance(name, str)]
    try:
        return Formula(formula, _context={"__formulaic_variables_available__": names})
    except Exception as error:
        raise SpecError(
            f"{form}. {formula!r} cannot be read: {first_line(error)} Put backticks around a name "
            "with spaces or signs in it."
        ) from None


def _refuse_arithmetic(formula: str, has_left: bool) -> None:
    """`y - y0 ~ x` and `y ~ x^2` are both valid formulas that mean just `y ~ x`."""
    from formulaic.parser.algos import tokenize

    on_left = has_left
    for before, token in itertools.pairwise(tokenize(formula)):
        if token.kind.value != "operator":
            continue
        on_left = on_left and "~" not in token.token
        if on_left or (token.token in ("^", "**") and before.kind.value in ("name", "python")):
            raise SpecError(
                f"In {formula!r}, the {token.token} after {before.token} is a formula operator, "
                "not arithmetic. Wrap arithmetic in I(), as in I(y - baseline) ~ I(age**2)."
            )


def _columns(factor: Any, available: Collection[Hashable]) -> Iterator[tuple[str, bool]]:
    """Each column that a factor reads, and whether it is the argument of `C`.

    formulaic's `required_variables` misses the arguments of `center`, `bs` and the like.
    """
    from formulaic.transforms import TRANSFORMS

    root, quoted = _syntax(factor)

    def walk(node: ast.AST, in_c: bool) -> Iterator[tuple[str, bool]]:
        if not _is_column(node):
            for index, child in enumerate(_operands(node)):
                yield from walk(child, index == 0 and _calls(node, "C"))
            return
        name, certain = _name(node, quoted), node is root or _calls(node, "Q")
        if certain or name in available or not (name in TRANSFORMS or hasattr(builtins, name)):
            yield name, in_c

    return walk(root, False)


def _syntax(factor: Any) -> tuple[ast.AST, dict[str, str]]:
    """A factor as Python syntax, and the names that stand for backticked ones in it."""
    from formulaic.utils.code import sanitize_variable_names

    quoted: dict[str, str] = {}
    if factor.eval_method.value == "python":
        return ast.parse(sanitize_variable_names(factor.expr, {}, quoted), mode="eval").body, quoted
    return (ast.Name if factor.eval_method.value == "lookup" else ast.Constant)(factor.expr), quoted


def _operands(node: ast.AST) -> list[ast.AST]:
    """The children of a node, less operators and the name of a function that it calls."""
    called = node.func if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None
    children = (child for child in ast.iter_child_nodes(node) if child is not called)
    return [child for child in children if not isinstance(child, ast.operator | ast.unaryop)]


def _is_column(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) or (_calls(node, "Q") and bool(_operands(node)))


def _name(node: Any, quoted: dict[str, str]) -> str:
    if isinstance(node, ast.Name):
        return quoted.get(node.id, node.id)
    return str(getattr(_operands(node)[0], "value", ""))


def _calls(node: ast.AST, function: str) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == function
