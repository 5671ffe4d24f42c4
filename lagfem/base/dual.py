"""Arrays that carry their derivatives, so that a residual also gives its Jacobian."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

type Value = Any
"""A number, an array, or a `Dual`."""


class Dual:
    """A value, and by some key its derivative by each input that it depends on."""

    __slots__ = ("slopes", "value")
    # Otherwise an array times a dual would try to make an array of the dual.
    __array_ufunc__ = None

    def __init__(self, value: Any, slopes: dict[Hashable, Any]) -> None:
        self.value = value
        self.slopes = slopes

    def __add__(self, other: Value) -> "Dual":
        return chained(self.value + plain(other), [(1, self), (1, other)])

    def __sub__(self, other: Value) -> "Dual":
        return chained(self.value - plain(other), [(1, self), (-1, other)])

    def __rsub__(self, other: Value) -> "Dual":
        return -self + other

    def __neg__(self) -> "Dual":
        return self * -1

    def __mul__(self, other: Value) -> "Dual":
        return chained(self.value * plain(other), [(plain(other), self), (self.value, other)])

    def __truediv__(self, other: Value) -> "Dual":
        return self * (1 / other)

    def __rtruediv__(self, other: Value) -> "Dual":
        inverse = 1 / self.value
        return chained(inverse, [(-(inverse**2), self)]) * other

    __radd__, __rmul__ = __add__, __mul__


def plain(value: Value) -> Any:
    """Return a value without its derivatives."""
    return value.value if isinstance(value, Dual) else value


def slopes_of(value: Value) -> dict[Hashable, Any]:
    """Return a value's derivatives, of which a plain one has none."""
    return value.slopes if isinstance(value, Dual) else {}


def chained(value: Any, parts: Iterable[tuple[Any, Value]]) -> Value:
    """Return a function's value, given for each operand the derivative by it and the operand."""
    slopes: dict[Hashable, Any] = {}
    for factor, operand in parts:
        for key, slope in slopes_of(operand).items():
            term = slope if isinstance(factor, int) and factor == 1 else factor * slope
            slopes[key] = slopes[key] + term if key in slopes else term
    return Dual(value, slopes) if slopes else value


def mapped(operation: Callable[[Any], Any], value: Value) -> Value:
    """Apply a linear operation, such as a sum, to a value and to its derivatives."""
    if not isinstance(value, Dual):
        return operation(value)
    return Dual(operation(value.value), {k: operation(s) for k, s in value.slopes.items()})


def keyed(value: Value, label: Hashable) -> Value:
    """Pair the key of each derivative with a label."""
    if not isinstance(value, Dual):
        return value
    return Dual(value.value, {(key, label): slope for key, slope in value.slopes.items()})


def where(condition: Any, chosen: Value, other: Value) -> Value:
    """Choose between two values, entry by entry."""
    first, second = slopes_of(chosen), slopes_of(other)
    value = np.where(condition, plain(chosen), plain(other))
    slopes = {k: np.where(condition, first.get(k, 0), second.get(k, 0)) for k in first | second}
    return Dual(value, slopes) if slopes else value


def minimum(first: Value, second: Value) -> Value:
    """Return the lesser of two values."""
    return where(plain(first) <= plain(second), first, second)


def maximum(first: Value, second: Value) -> Value:
    """Return the greater of two values."""
    return where(plain(first) >= plain(second), first, second)


def dot(first: Iterable[Value], second: Iterable[Value]) -> Value:
    """Return the inner product of two lists of components."""
    head, *rest = (a * b for a, b in zip(first, second, strict=True))
    return sum(rest, head)
