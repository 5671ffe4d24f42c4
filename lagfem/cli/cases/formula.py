"""Formulas as the functions that flows, energies and meshes take."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, cast

import numpy as np

from lagfem.base.errors import InputError
from lagfem.cli.cases.grammar import parse
from lagfem.cli.cases.terms import RADIUS, SQUARED_RADIUS, Term, evaluate

type Function = Callable[..., Any]
"""Takes arrays, or the symbols of `Expression.record`."""

_AXES = "xyz"


@dataclass(frozen=True)
class Names:
    """What a case has named.

    Attributes:
        unknowns: Its species and fields.
        tables: Its tables, which formulas call like functions.
        is_meridian: Whether the mesh is the (r, z) plane of a cylinder.
    """

    unknowns: Sequence[str] = ()
    tables: Mapping[str, Function] = field(default_factory=dict)
    is_meridian: bool = False


NO_NAMES = Names()


def constant(name: str, text: str) -> float:
    """Return the value of a formula without variables, such as "2*pi"."""
    return cast(float, parse(name, text, {})[0])


def of_scalar(name: str, text: str, variable: str, names: Names = NO_NAMES) -> Function:
    """Return a formula in one variable as a function."""
    term, _ = parse(name, text, {variable: variable}, names.tables)
    return lambda value: _value(term, {variable: value}, like=value)


def of_position(
    name: str, text: str, dim: int, names: Names = NO_NAMES, scalars: Sequence[str] = ()
) -> Function:
    """Return a formula in x, y, z, r and some scalars.

    The function takes the position, and then those scalars that it uses, by their names.
    """
    variables: dict[str, Term] = {"x": "x", "y": "y", "z": "z", "r": RADIUS}
    if names.is_meridian:
        variables |= {"r": "x", "z": "y"}
    term, used = parse(name, text, variables | {each: each for each in scalars}, names.tables)
    if not names.is_meridian and (absent := sorted(used.intersection(_AXES[dim:]))):
        raise InputError(
            f"{name} uses {absent[0]}, but the mesh is {dim}D. "
            f"Write it in {', '.join(_AXES[:dim])} and r."
        )
    asked = [each for each in scalars if each in used]

    def function(x: Any, *others: Any) -> Any:
        values = {axis: x[i] for i, axis in enumerate(_AXES[:dim])}
        if "r" in used:
            values[SQUARED_RADIUS] = reduce(np.add, [np.power(v, 2.0) for v in values.values()])
        return _value(term, values | dict(zip(asked, others, strict=True)), like=x[0])

    return _asking_for(["x", *asked], function)


def stacked(functions: Sequence[Function]) -> Function:
    """Return the function that gives a list of the values of some results of `of_position`."""
    asked = [list(inspect.signature(each).parameters) for each in functions]
    every = list(dict.fromkeys(name for names in asked for name in names))

    def function(*arguments: Any) -> list[Any]:
        values = dict(zip(every, arguments, strict=True))
        return [each(*map(values.get, names)) for each, names in zip(functions, asked, strict=True)]

    return _asking_for(every, function)


def _asking_for(names: Sequence[str], function: Any) -> Function:
    kind = inspect.Parameter.POSITIONAL_ONLY
    function.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])
    return function


def _value(term: Term, values: dict[str, Any], like: Any) -> Any:
    """Evaluate a formula, and give a constant result the shape of the array `like`."""
    # `where` computes both branches, so a NaN on the way is no fault. Callers check the result.
    with np.errstate(all="ignore"):
        value = evaluate(term, values)
    if isinstance(like, np.ndarray):
        return np.full(like.shape, value, dtype=float)
    return value
