"""Formulas as the functions that flows, energies and meshes take."""

from collections.abc import Callable
from functools import reduce
from typing import Any, cast

import numpy as np

from lagfem.base.errors import InputError
from lagfem.cli.cases.grammar import parse
from lagfem.cli.cases.terms import RADIUS, SQUARED_RADIUS, Term, evaluate

type Function = Callable[[Any], Any]
"""Takes arrays, or the symbols of `Expression.record`."""

_AXES = "xyz"


def constant(name: str, text: str) -> float:
    """Return the value of a formula without variables, such as "2*pi"."""
    return cast(float, parse(name, text, {})[0])


def of_scalar(name: str, text: str, variable: str) -> Function:
    """Return a formula in one variable as a function."""
    term, _ = parse(name, text, {variable: variable})
    return lambda value: _value(term, {variable: value}, like=value)


def of_position(name: str, text: str, dim: int) -> Function:
    """Return a formula in x, y, z and r as a function of `x[0]`, `x[1]`, ..."""
    term, used = parse(name, text, {"x": "x", "y": "y", "z": "z", "r": RADIUS})
    if absent := sorted(used.intersection(_AXES[dim:])):
        raise InputError(
            f"{name} uses {absent[0]}, but the mesh is {dim}D. "
            f"Write it in {', '.join(_AXES[:dim])} and r."
        )

    def function(x: Any) -> Any:
        values = {axis: x[i] for i, axis in enumerate(_AXES[:dim])}
        if "r" in used:
            values[SQUARED_RADIUS] = reduce(np.add, [np.power(v, 2.0) for v in values.values()])
        return _value(term, values, like=x[0])

    return function


def _value(term: Term, values: dict[str, Any], like: Any) -> Any:
    # `where` computes both branches, so a NaN on the way is no fault. Callers check the result.
    with np.errstate(all="ignore"):
        value = evaluate(term, values)
    if isinstance(like, np.ndarray):
        return np.full(like.shape, value, dtype=float)
    return value
