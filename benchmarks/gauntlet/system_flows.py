"""A driven or coupled problem as a lagfem flow, rescaled exactly to the setup's units."""

import inspect
import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

import lagfem as lf
from benchmarks.gauntlet.flows import kernel_of
from benchmarks.gauntlet.meshing import mesh_of
from benchmarks.gauntlet.problems.data import Data
from benchmarks.gauntlet.problems.drawing import Setup
from benchmarks.gauntlet.problems.equations import Problem
from benchmarks.gauntlet.problems.formulas import Formula, formula
from benchmarks.gauntlet.problems.systems import (
    SOLE_DENSITY,
    CoupledField,
    Mobility,
    Species,
    System,
    Wall,
)

# Fine enough that the spline's own error does not show in a verdict.
_TABLE_POINTS = {1: 201, 2: 101, 3: 41}
_TABLE_MARGIN = 1.05


def system_flow_of(problem: Problem, system: System, setup: Setup) -> Any:
    mesh, translator = mesh_of(problem, setup), _Translator(problem, system, setup)
    fields = {name: translator.field(each) for name, each in system.fields.items()}
    options: dict[str, Any] = {"fields": fields} if fields else {}
    species = {name: translator.species(name, each) for name, each in system.species.items()}
    if system.is_mixture:
        return lf.Mixture(mesh, {n: lf.Species(**each) for n, each in species.items()}, **options)
    return lf.WassersteinFlow(mesh, degree=setup.degree, **species[SOLE_DENSITY], **options)


class _Translator:
    def __init__(self, problem: Problem, system: System, setup: Setup) -> None:
        self._problem, self._system, self._units = problem, system, setup.units
        self._dim = problem.domain.dim

    def species(self, name: str, species: Species) -> dict[str, Any]:
        units = self._units
        terms = {
            "mobility": (_whole(species.mobility, units.mobility != 1), units.mobility),
            "drift": (species.drift, units.length / units.time),
            "growth": (species.growth, 1 / units.time),
            "source": (species.source, units.density / units.time),
        }
        closed = getattr(lf, self._problem.boundary)()
        return {
            "initial": self._initial(species.data, units.density),
            "energy": self._energy(name, species),
            "boundary": self._boundary(species.walls, units.density, closed),
            **{key: self._function(given, unit) for key, (given, unit) in terms.items() if given},
        }

    def field(self, field: CoupledField) -> Any:
        units, options = self._units, {}
        if field.walls:
            options["boundary"] = self._boundary(field.walls, units.field, lf.Flux(0))
        if field.capacity:
            options["initial"] = self._initial(field.data, units.field)
        return lf.Field(
            diffusion=self._function(field.diffusion, units.length**2 / units.time),
            reaction=self._function(field.reaction, units.field / units.time),
            capacity=field.capacity,
            **options,
        )

    def _initial(self, data: Data, unit: float) -> Any:
        if data.level is not None or data.is_flat:
            return unit * (1.0 if data.level is None else data.level)
        return lambda x: unit * data.values(x[: self._dim] / self._units.length)

    def _energy(self, name: str, species: Species) -> Any:
        units = self._units
        unit = units.length**2 / (units.time * units.mobility)
        terms: list[Any] = []
        if species.entropy:
            terms.append(lf.Entropy(species.entropy * unit))
        if species.m is not None:
            terms.append(lf.PorousMedium(species.m))
        if species.potential is not None:
            convert = self._table if species.is_tabulated else self._function
            terms.append(lf.Potential(convert(species.potential, unit)))
        for of, kernel in species.kernels.items():
            factor = unit / (units.density * units.length**self._dim)
            exerted: dict[str, Any] = {} if of == name else {"of": of}
            terms.append(lf.Interaction(kernel_of(kernel, factor, units.length), **exerted))
        return reduce(operator.add, terms)

    def _table(self, given: Formula, unit: float) -> Any:
        domain, count = self._problem.domain, _TABLE_POINTS[self._dim]
        is_round = domain.coordinates != "cartesian"
        reaches = domain.upper[:1] * self._dim if is_round else domain.upper
        axes = [np.linspace(-reach, reach, count) * _TABLE_MARGIN for reach in reaches]
        values = given({"x": np.meshgrid(*axes, indexing="ij")})
        return lf.Table(tuple(axis * self._units.length for axis in axes), unit * values)

    def _boundary(self, walls: tuple[Wall, ...], unit: float, closed: Any) -> Any:
        speed = self._units.length / self._units.time
        periodic = self._problem.domain.periodic
        # The tags of an interval and of a rectangle count their sides from 1.
        by_tag: dict[Any, Any] = {2 * a + end: lf.Periodic() for a in periodic for end in (1, 2)}
        for wall in walls:
            given = self._function(wall.given, unit if wall.kind == "Value" else unit * speed)
            if wall.side is None:
                return getattr(lf, wall.kind)(given)
            by_tag[wall.side + 1] = getattr(lf, wall.kind)(given)
        if len(by_tag) == 2 * self._dim:
            return by_tag
        return by_tag | {"default": closed} if by_tag else closed

    def _function(self, given: Formula, unit: float) -> Any:
        """Return a constant, or a function whose signature names what it needs."""
        if not given.needs:
            return _times(unit, given({}))

        def function(*arguments: Any) -> Any:
            pairs = zip(given.needs, arguments, strict=True)
            return _times(unit, given({name: self._plain(name, value) for name, value in pairs}))

        return _named(function, given.needs)

    def _plain(self, name: str, value: Any) -> Any:
        """Take the units off an argument."""
        units = self._units
        if name == "x":
            return [value[axis] / units.length for axis in range(self._dim)]
        if name == "t":
            return value / units.time
        return value / (units.field if name in self._system.fields else units.density)


def _whole(mobility: Mobility, even_if_one: bool) -> Formula | None:
    """Multiply the parts of a mobility."""
    parts = [part for part in (mobility.factor, mobility.materials) if part]
    if math.isfinite(mobility.limit):
        parts.append(formula(lambda rho: 1 - rho / mobility.limit))
    if not (parts or mobility.matrix or even_if_one):
        return None
    scalar = reduce(operator.mul, parts or [formula(1.0)])
    if mobility.matrix is None:
        return scalar
    return Formula(scalar.needs, lambda known: _times(scalar(known), mobility.matrix))


def _times(factor: Any, value: Any) -> Any:
    return [_times(factor, each) for each in value] if isinstance(value, list) else factor * value


def _named(function: Any, names: tuple[str, ...]) -> Callable[..., Any]:
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    function.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])
    return function
