"""The tree of a formula, and its value.

Only NumPy's ufuncs and `where` are used, so that one tree serves arrays and the symbols of
`Expression.record` alike.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Call:
    """A function of terms, at least one of which holds a variable.

    Attributes:
        function: A ufunc, or `np.where`.
        operands: Its arguments.
        depth: The number of levels in the tree.
        size: The number of calls that an evaluation makes.
    """

    function: Callable[..., Any]
    operands: tuple["Term", ...]
    depth: int
    size: int


type Term = float | str | Call
"""A number, a variable's name, or a call."""

SQUARED_RADIUS = "r^2"
"""The variable that stands for x² + y² + z²."""

RADIUS = Call(np.sqrt, (SQUARED_RADIUS,), 1, 1)

# How many of a function's first operands are factors of its result.
_FACTORS: dict[Any, int] = {np.multiply: 2, np.true_divide: 1, np.negative: 1}


def call(function: Callable[..., Any], *operands: Term) -> Term:
    """Return the term for a call, or its value if it has no variable."""
    if all(isinstance(operand, float) for operand in operands):
        with np.errstate(all="ignore"):
            return float(function(*operands))
    calls = [operand for operand in operands if isinstance(operand, Call)]
    depth = 1 + max((operand.depth for operand in calls), default=0)
    return Call(function, operands, depth, 1 + sum(operand.size for operand in calls))


def combined(function: Callable[..., Any], terms: Sequence[Term]) -> Term:
    """Join terms with an associative function, by halves so that a long sum stays shallow."""
    if len(terms) == 1:
        return terms[0]
    half = (len(terms) + 1) // 2
    return call(function, combined(function, terms[:half]), combined(function, terms[half:]))


def power(base: Term, exponent: Term) -> Term:
    """Return base^exponent, without the root in r, which has no derivative at the origin."""
    if isinstance(exponent, float):
        if base is RADIUS:
            return call(np.power, SQUARED_RADIUS, exponent / 2)
        if exponent % 2 == 0 and (rest := _over_radius(base)) is not None:
            square = call(np.multiply, power(rest, 2.0), SQUARED_RADIUS)
            return call(np.power, square, exponent / 2)
    return call(np.power, base, exponent)


def product(left: Term, right: Term) -> Term:
    """Return left·right, with a factor r in each joined to a square."""
    first = _over_radius(left)
    second = _over_radius(right)
    if first is None or second is None:
        return call(np.multiply, left, right)
    return call(np.multiply, call(np.multiply, first, second), SQUARED_RADIUS)


def evaluate(term: Term, values: Mapping[str, Any]) -> Any:
    """Return the term's value, given those of its variables."""
    if isinstance(term, Call):
        return term.function(*[evaluate(operand, values) for operand in term.operands])
    return values[term] if isinstance(term, str) else term


def _over_radius(term: Term) -> Term | None:
    """Return term / r if r is one of its factors."""
    if term is RADIUS:
        return 1.0
    if isinstance(term, Call):
        for i in range(_FACTORS.get(term.function, 0)):
            if (rest := _over_radius(term.operands[i])) is not None:
                return call(term.function, *term.operands[:i], rest, *term.operands[i + 1 :])
    return None
