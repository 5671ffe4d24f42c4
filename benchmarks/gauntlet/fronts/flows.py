"""A problem of this group as a user would give it to lagfem."""

import operator
from functools import reduce
from typing import Any

import numpy as np

import lagfem as lf
from benchmarks.gauntlet.fronts.meshing import INNER, mesh_of
from benchmarks.gauntlet.fronts.problem import At, Blob, Coating, Drop, Formula, Problem, Setup
from benchmarks.gauntlet.signatures import asking_for

_SYMMETRIES = (None, "cylindrical", "spherical")
# By shape, how many powers of the radius in a volume the mesh itself provides.
_MESHED_POWERS = {"disk": 1, "half disk": 1}
# Radii are kept this far from 0, where a root has no slope.
_OFF_CENTRE = 1e-12


def flow_of(problem: Problem, setup: Setup) -> Any:
    match problem:
        case Drop():
            return _DropStatement(problem, setup).flow()
        case Blob():
            return _blob(problem, setup)
        case Coating():
            return _coating(problem, setup)


class _Scales:
    """What lagfem is given for a 1 of each quantity, where the pressure is ρᵐ in any units."""

    def __init__(self, setup: Setup, m: float | None = None) -> None:
        self._is_round = setup.shape in _MESHED_POWERS
        self.length = setup.units.length
        self.density = setup.units.density
        self.rate = 1 / setup.units.time
        self.pressure = self.density ** (m or 2)
        self.potential = self.pressure / self.density
        self.tension = self.pressure * self.length
        self.stiffness = self.pressure * (self.length / self.density) ** 2
        self.mobility = self.length**2 * self.rate / self.potential

    def coordinate(self, x: Any) -> Any:
        """Return the problem's own coordinate, at lagfem's points."""
        if self._is_round:
            return np.sqrt((x[0] ** 2 + x[1] ** 2) / self.length**2 + _OFF_CENTRE**2)
        return x[0] / self.length

    def mobility_of(self, law: Formula | None, factor: float = 1.0) -> Any:
        if law is None:
            return self.mobility * factor
        return lambda rho: self.mobility * factor * law(rho / self.density)


def _discretisation(setup: Setup, power: int = 0) -> dict[str, Any]:
    """Return the keywords for the symmetry, and for the degree unless that is left to lagfem."""
    keywords: dict[str, Any] = {"symmetry": _SYMMETRIES[power - _MESHED_POWERS.get(setup.shape, 0)]}
    if setup.degree is not None:
        keywords["degree"] = setup.degree
    return keywords


def _blob(blob: Blob, setup: Setup) -> lf.WassersteinFlow:
    scales = _Scales(setup, blob.m)
    energy = lf.PorousMedium(blob.m) + lf.Cohesion(scales.pressure)
    energy += lf.SurfaceTension(blob.tension * scales.tension)
    on_a_wall = {INNER: lf.Sliding(), "default": lf.Free()}
    return lf.WassersteinFlow(
        mesh_of(blob, setup),
        lambda x: np.full_like(x[0], blob.density * scales.density),
        energy,
        on_a_wall if setup.shape == "half blob" else lf.Free(),
        mobility=scales.mobility,
        growth=blob.growth * scales.rate or None,
        **_discretisation(setup),
    )


def _coating(coating: Coating, setup: Setup) -> lf.WassersteinFlow:
    scales = _Scales(setup)

    def place(x: Any) -> list[Any]:
        across = [x[1] / scales.length] if setup.shape == "rectangle" else []
        return [scales.coordinate(x), *across]

    energy: Any = lf.GradientEnergy(coating.stiffness * scales.stiffness)
    if disjoining := coating.energy:
        energy += lf.InternalEnergy(lambda rho: scales.pressure * disjoining(rho / scales.density))
    if potential := coating.potential:
        energy += lf.Potential(lambda x: scales.potential * potential(place(x)))
    return lf.WassersteinFlow(
        mesh_of(coating, setup),
        lambda x: scales.density * coating.initial(place(x)),
        energy,
        lf.Periodic() if coating.is_periodic else lf.Sliding(),
        mobility=scales.mobility_of(coating.mobility),
        **_discretisation(setup, coating.power),
    )


class _DropStatement:
    """One population makes a `WassersteinFlow`, and several make a `Mixture`."""

    def __init__(self, drop: Drop, setup: Setup) -> None:
        self._drop = drop
        self._setup = setup
        self._scales = _Scales(setup, drop.m)
        self._has_a_wall = setup.shape != "disk" and not drop.has_two_fronts

    def flow(self) -> Any:
        drop = self._drop
        mesh = mesh_of(drop, self._setup)
        shared = {
            "energy": self._energy(),
            "boundary": lf.Sliding() if drop.is_confined else self._on_the_front(lf.Free()),
            "fields": {"c": self._nutrient()} if drop.uptake else {},
            **_discretisation(self._setup, drop.power),
        }
        if len(drop.populations) == 1:
            return lf.WassersteinFlow(mesh, **self._population("rho"), **shared)
        species = {name: lf.Species(**self._population(name)) for name in drop.populations}
        return lf.Mixture(mesh, species, **shared)

    def _energy(self) -> Any:
        drop, scales = self._drop, self._scales
        terms: list[Any] = []
        if drop.stiffness:
            terms.append(lf.GradientEnergy(drop.stiffness * scales.stiffness))
        if drop.m:
            terms.append(lf.PorousMedium(drop.m))
        if drop.cohesion:
            terms.append(lf.Cohesion(drop.cohesion * scales.pressure))
        if drop.tension:
            terms.append(lf.SurfaceTension(drop.tension * scales.tension))
        if potential := drop.potential:
            terms.append(lf.Potential(lambda x: scales.potential * potential(scales.coordinate(x))))
        return reduce(operator.add, terms)

    def _on_the_front(self, condition: Any, on_the_wall: Any = None) -> Any:
        if not self._has_a_wall:
            return condition
        return {INNER: on_the_wall or lf.Sliding(), "default": condition}

    def _nutrient(self) -> lf.Field:
        names, scales = list(self._drop.populations), self._scales
        uptake = self._drop.uptake / scales.density

        def reaction(c: Any, *densities: Any) -> Any:
            return -uptake * c * sum(densities)

        return lf.Field(
            initial=1.0,
            diffusion=scales.length**2,
            reaction=asking_for(["c", *names], reaction),
            capacity=0,
            boundary=self._on_the_front(lf.Value(1.0), lf.Flux(0.0)),
        )

    def _population(self, name: str) -> dict[str, Any]:
        """Return the keywords that describe it."""
        population, scales = self._drop.populations[name], self._scales
        return {
            "initial": lambda x: scales.density * population.initial(scales.coordinate(x)),
            "mobility": scales.mobility_of(self._drop.mobility, population.mobility),
            "growth": self._growth(name),
            "source": self._source(name),
        }

    def _growth(self, name: str) -> Any:
        drop, scales = self._drop, self._scales
        population = drop.populations[name]
        loss = sum(population.turns_into.values())
        if not (law := population.growth):
            return -loss * scales.rate or None
        count = len(drop.populations)

        def growth(*values: Any) -> Any:
            at = At(sum(values[:count]) / scales.density, *values[count:])
            return scales.rate * (law(at) - loss)

        return asking_for([*drop.populations, *["c"] * bool(drop.uptake)], growth)

    def _source(self, name: str) -> Any:
        rates = {
            donor: each.turns_into[name] * self._scales.rate
            for donor, each in self._drop.populations.items()
            if name in each.turns_into
        }

        def source(*densities: Any) -> Any:
            return sum(rate * rho for rate, rho in zip(rates.values(), densities, strict=True))

        return asking_for(list(rates), source) if rates else None
