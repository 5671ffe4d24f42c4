"""Checks of the numbers that users pass."""

import math
from numbers import Integral, Real
from typing import Any

from lagfem.base.errors import InputError


def finite(name: str, value: Any) -> float:
    """Return `value` as a float, or refuse it by name."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def above(name: str, value: Any, bound: float) -> float:
    """Return `value` if it is greater than `bound`."""
    if finite(name, value) <= bound:
        raise InputError(f"{name} must be greater than {bound:g}, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return `value` if it is greater than zero."""
    return above(name, value, 0.0)


def non_negative(name: str, value: Any) -> float:
    """Return `value` if it is zero or more."""
    if finite(name, value) < 0:
        raise InputError(f"{name} must not be negative, but is {value!r}.")
    return float(value)


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """Return `value` if it is an integer from `least` to `most`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        span = f"of at least {least}" if most == math.inf else f"from {least} to {int(most):,}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)
