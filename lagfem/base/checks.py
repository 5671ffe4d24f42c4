"""Checks of the values that users pass."""

import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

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


def duration(name: str, value: Any) -> float:
    """Return `value` if it is greater than zero. It may be infinite."""
    return math.inf if isinstance(value, Real) and value == math.inf else positive(name, value)


def non_negative(name: str, value: Any) -> float:
    """Return `value` if it is zero or more."""
    if finite(name, value) < 0:
        raise InputError(f"{name} must not be negative, but is {value!r}.")
    return float(value)


def switch(name: str, value: Any, *, optional: bool = False) -> None:
    """Refuse what only looks like a truth value: "no" would count as True."""
    if not (isinstance(value, bool | np.bool_) or (optional and value is None)):
        raise InputError(f"{name} must be True or False, not {value!r}.")


def options(name: str, value: Any) -> dict[str, Any]:
    """Return options by their names, without PETSc's dash."""
    value = {} if value is None else value
    if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
        raise InputError(f"{name} must be a dict with names as its keys, not {value!r}.")
    return {key.lstrip("-"): entry for key, entry in value.items()}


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
