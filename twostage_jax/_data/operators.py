"""Formula operators that were probably meant as arithmetic.

In a formula `x*x`, `x:x` and `(x - 50)**2` all mean just `x`, and `x/z` means `x + x:z`.
"""

import difflib
import re
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

from twostage_jax._data.advice import WRAP
from twostage_jax._errors import SpecError, folded, warn

Terms = list[tuple[str, ...]]
"""Each term of an operand, as the keys of its factors."""


class Doubt(NamedTuple):
    """A reading of a formula that its author may not expect, to refuse if `fatal` or else warn of.

    With `factors`, it arises only if one of them is a measurement. An indicator or a factor is its
    own square, so nothing is lost there.
    """

    message: str
    fatal: bool
    factors: tuple[str, ...] = ()

    def report(self) -> None:
        if self.fatal:
            raise SpecError(self.message)
        warn(self.message)


class Operation(NamedTuple):
    """A node of a parsed formula. `terms` expands it, and is called only where it is needed."""

    symbol: str
    operands: list["Operation"]
    terms: Callable[[], Terms]

    def uses(self, *symbols: str) -> bool:
        return any(node.symbol in symbols for node, _ in self.walk())

    def walk(self) -> Iterator[tuple["Operation", bool]]:
        """Each node, and whether it is part of the outermost sum."""
        pending = [(self, True)]  # A long sum is too deep for recursion.
        while pending:
            node, outer = pending.pop()
            yield node, outer
            is_sum = outer and node.symbol in ("+", "-")
            pending += [(child, is_sum and i == 0) for i, child in enumerate(node.operands)]


def doubts(right: Operation, available: Collection[Any]) -> list[Doubt]:
    """What is doubtful on the right of a formula. `available` are the columns that `.` covers."""
    found: list[Doubt] = []
    for node, outer in right.walk():
        if node.symbol in ("**", "^"):
            found += _of_power(node)
        elif node.symbol == "-":
            found += _of_removal(node, outer, available)
        elif node.symbol in ("*", ":", "/", "in"):
            found += _of_product(node)
    return list(dict.fromkeys(found))


def _of_power(node: Operation) -> Iterator[Doubt]:
    base, exponent = node.operands
    terms, crosses = base.terms(), f"{node.symbol} crosses terms with each other"
    if exponent.operands:
        yield Doubt(f"{crosses}, up to an order that must be one whole number. {WRAP}", True)
    elif base.uses(".") or exponent.terms() == [("1",)]:
        return
    elif len(terms) < 2:
        message = f"{crosses}, so it leaves {_shown(terms)} as it is. {WRAP}"
        yield Doubt(message, True, () if base.uses("-") else _factors(terms))
    elif len(node.terms()) == len(terms):
        message = f"{crosses}, which adds nothing to {_shown(terms)}. {WRAP}"
        yield Doubt(message, base.uses("/"), _factors(terms))


def _of_removal(node: Operation, outer: bool, available: Collection[Any]) -> Iterator[Doubt]:
    *left, right = node.operands
    removed = right.terms()
    if outer and removed == [("1",)]:
        return
    kept = left[0].terms() if left else []
    present = set(map(frozenset, kept))
    absent = [term for term in removed if frozenset(term) not in present]
    numbers = [term for term in absent if re.fullmatch(r"[\d.]+", term[0]) and term != ("1",)]
    if numbers or (absent == removed and not any(side.uses(".") for side in left)):
        lacking = _shown(numbers or absent)
        yield Doubt(f"- removes terms, but finds no {lacking} to remove. {WRAP}", bool(numbers))
        return
    # The arm, the outcome and the design are not part of `.`, so only a near miss is doubtful.
    for name in (term[0] for term in absent if len(term) == 1 and term[0] not in available):
        digits = re.findall(r"\d+", name)
        alike = {folded(k): k for k in _factors(kept) if re.findall(r"\d+", k) == digits}
        for close in difflib.get_close_matches(folded(name), alike, n=1, cutoff=0.85):
            yield Doubt(f"- finds no {name} to remove, and {alike[close]} stays in.", False)


def _of_product(node: Operation) -> Iterator[Doubt]:
    if node.uses("."):
        return
    left, right = (_factors(operand.terms()) for operand in node.operands)
    for name in (name for name in left if name in right):
        message = f"{name} crossed with itself is just {name}, not its square. {WRAP}"
        yield Doubt(message, not node.uses("+"), (name,))
    if node.symbol == "/":
        yield Doubt(
            f"/ nests terms within {', '.join(left)}, and does not divide. {WRAP}", False, left
        )


def _factors(terms: Terms) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for term in terms for name in term))


def _shown(terms: Terms) -> str:
    return " + ".join(":".join(term) for term in terms) or "nothing"
