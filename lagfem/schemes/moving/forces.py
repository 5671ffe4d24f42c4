"""The friction, the pressure and the potentials of a density, point by point."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.dual import Value, chained, dot, maximum, plain
from lagfem.base.function import Values
from lagfem.base.parallel import Comm, total
from lagfem.body.slivers import Slivers, free_det
from lagfem.fem.forms import Assembler, Forms, Symbols
from lagfem.fem.weak import WeakForm
from lagfem.flows.densities import DensityEquation
from lagfem.schemes.moving.points import Matrix, Points, cofactors, rows, times
from lagfem.terms.summand import Integral

# Friction is the inverse of the mobility, so that counts as at least this share of its mean.
_LEAST_MOBILITY = 1e-9


class Forces:
    """∫ ρ K⁻¹ (ẋ − b)·v − P(ρ) ∇·v + ρ ∇V·v over the deformed cells."""

    def __init__(self, equation: DensityEquation, comm: Comm) -> None:
        self._equation, self._comm = equation, comm

    def begin(self, values: Values, masses: Floats) -> float:
        """Return the mean mobility, given the mass at each point. Collective."""
        self._mobility = 1.0
        if tensor := self._equation.rho.transport.mobility:
            matrix = rows(tensor, values)
            trace = sum(np.abs(row[i]) for i, row in enumerate(matrix)) / len(matrix)
            weighted, mass = total(self._comm, [np.sum(trace * masses), masses.sum()])
            self._mobility = float(weighted / mass) or _LEAST_MOBILITY
        return self._mobility

    def add(
        self, form: WeakForm, points: Points, values: Values, mass: Value, velocity: Sequence[Value]
    ) -> Value:
        """Add the forces, given the mass per volume of the straight cell. Return the pressure."""
        equation, transport = self._equation, self._equation.rho.transport
        if transport.drift:
            velocity = [w - b(values) for w, b in zip(velocity, transport.drift, strict=True)]
        force = times(self._friction(values), velocity) if transport.mobility else list(velocity)
        for potential in equation.rho.potentials:
            if "x" in potential.needs:
                force = [each + potential.slope(i)(values) for i, each in enumerate(force)]
            for name in sorted(potential.needs.intersection(equation.fields)):
                slope = potential.slope(name)(values)
                force = [f + slope * g for f, g in zip(force, points.gradient(name), strict=True)]
        pressure = self._pressure(values["rho"])
        for i, areas in enumerate(points.areas):
            form.add(i, mass * force[i], [-(pressure * area) for area in areas])
        return pressure

    def energy(self, points: Points, values: Values, mass: Floats) -> Floats:
        """Return the energy per volume of the straight cell."""
        parts = (term.compression for term in self._equation.rho.terms)
        internal = sum(part.energy(values["rho"]) for part in parts if part) * (mass > 0)
        return internal * points.det + mass * sum(
            each(values) for each in self._equation.rho.potentials
        )

    def _pressure(self, density: Value) -> Value:
        pressure, slope = np.zeros((2, *plain(density).shape))
        for term in self._equation.rho.terms:
            if compression := term.compression:
                pressure += compression.pressure(plain(density))
                if density is not plain(density):
                    slope += term.diffusivity(plain(density))
        return chained(pressure, [(slope, density)])

    def _friction(self, values: Values) -> Matrix:
        matrix, least = (
            rows(self._equation.rho.transport.mobility, values),
            _LEAST_MOBILITY * self._mobility,
        )
        for i, row in enumerate(matrix):
            row[i] = maximum(row[i], 0.0) + least
        inverse = cofactors(matrix)
        det = dot(matrix[0], inverse[0])
        return [[entry / det for entry in row] for row in inverse]


class SliverPressure(Integral):
    """The work of a given pressure on the volume that facets cut out of an obstacle."""

    def __init__(self, assembler: Assembler, slivers: Slivers) -> None:
        super().__init__(Forms(assembler, SliverPressure, self.functional, slivers[0]))
        self.set(**slivers[1])

    @staticmethod
    def functional(s: Symbols) -> Any:
        return s.per_cell("pressure") * (s.det - free_det(s)) * s.dx_det
