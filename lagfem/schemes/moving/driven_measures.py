"""What a moving mesh with growth or fields holds at one time, apart from any step."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.function import Values
from lagfem.base.parallel import sum_of
from lagfem.body.body import Body, gain_table
from lagfem.fem.weak import Rule, WideMatrix
from lagfem.flows.densities import DensityEquation, seen_time
from lagfem.schemes import columns
from lagfem.schemes.moving.fields import FieldConstraints, Inlet, field_energy
from lagfem.schemes.moving.forces import Forces
from lagfem.schemes.moving.gain import Gain
from lagfem.schemes.moving.points import Points
from lagfem.schemes.moving.wasserstein import WassersteinSystem
from lagfem.terms.internal import NEGLIGIBLE_DENSITY
from lagfem.time.history import Row
from lagfem.time.state import ENTERED, FIELDS, GAIN, MAP, Unknowns


class DrivenMeasures(WassersteinSystem):
    """The measures of a map and fields. They see the time and the θ that were last looked at."""

    constraints: FieldConstraints  # type: ignore[assignment]
    matrix: WideMatrix  # type: ignore[assignment]

    def __init__(
        self, equation: DensityEquation, body: Body, jit_options: Mapping[str, Any] | None
    ) -> None:
        super().__init__(equation, body, jit_options)
        layout, growth = body.layout, equation.rho.transport.growth
        self.matrix = WideMatrix(self.assembler, layout.dim + len(equation.fields))
        self.constraints = FieldConstraints(equation, body, self.matrix)
        self._map = self.constraints.map_of
        self._rule = Rule(layout, slice(None), layout.points, layout.weights)
        self._inlets = list(Inlet.all_of(equation, body))
        self._gain = Gain(growth, body) if growth else None
        self._forces = Forces(equation, layout.comm)
        self._least = NEGLIGIBLE_DENSITY * body.typical_density
        self._theta: Floats | None = None

    def packed(self, unknowns: Unknowns) -> Floats:
        return (
            np.hstack([unknowns[MAP], unknowns[FIELDS]]) if self.equation.fields else unknowns[MAP]
        )

    def gap(self, new: Unknowns, old: Unknowns) -> float:
        """Weigh by the present mass, and count θ and the fields with a capacity too."""
        layout, masses = self.layout, self._masses(new.get(GAIN))
        shares = masses / sum_of(layout.comm, masses)
        nodes = layout.cell_nodes
        at_nodes = np.bincount(
            nodes.ravel(), shares.sum(axis=1).repeat(nodes.shape[1]), layout.nodes
        )
        at_points = shares.sum(axis=1, keepdims=True) if layout.degree == 1 else shares
        gap = self.weighted_distance(new[MAP], old[MAP], at_points, at_nodes / nodes.shape[1])
        if self._gain:
            grown = sum_of(
                layout.comm, shares * np.abs(self._gain.at_points(new[GAIN] - old[GAIN]))
            )
            gap = max(gap, grown)
        if not self.equation.fields:
            return gap
        volumes = layout.deformed_volumes(new[MAP]).repeat(nodes.shape[1]) / nodes.shape[1]
        weights = np.bincount(nodes.ravel(), volumes, layout.nodes)
        counted = ~(self.constraints.given | self.constraints.is_elliptic)
        gaps = columns.gaps(
            layout.comm, new[FIELDS], old[FIELDS], weights, counted, self.state.sizes
        )
        return max(gap, *gaps)

    def row(self, t: float, unknowns: Unknowns, dt: float) -> Row:
        self._look_at(t, unknowns.get(GAIN))
        row = super().row(t, unknowns, 0.0)._replace(dt=dt)
        if ENTERED in unknowns:
            row = row._replace(**columns.entered_columns(unknowns[ENTERED]))
        if names := self.equation.field_names:
            weights = self.constraints.integrals(self.packed(unknowns))
            row = row._replace(
                named=columns.field_columns(self.layout.comm, names, unknowns[FIELDS], weights)
            )
        return row

    def energy(self, x: Floats) -> float:
        equation, points = self.equation, self._points(x)
        values, mass = self._values(points, self.body.weight)
        inside, outside = self._forces.energy(points, values, mass), 0.0
        for row, field in enumerate(equation.fields.values(), start=self.layout.dim):
            if weight := equation.energy_weight(field.name):
                inside = inside + weight * field_energy(field, points, values)
                for inlet, on_facets, there in self._at_inlets(x, slopes=False):
                    if inlet.row == row:
                        outside -= weight * inlet.work(field.name, on_facets, there)
        return float(np.sum(inside * self._rule.weights) + outside) + super().energy(self._map(x))

    def moments(self, x: Floats) -> tuple[float, float]:
        masses = self._masses(self._theta)
        squares = (self.layout.positions(self._map(x), self.layout.points) ** 2).sum(axis=2)
        return float(masses.sum()), float(np.vdot(masses, squares))

    def peak(self, x: Floats) -> float:
        density = self.peak_weight * self._factors(self._theta) / self.layout.det(self._map(x))
        return float(density.max(initial=0))

    def least_growth(self, x: Floats) -> float:
        return super().least_growth(self._map(x))

    def norm(self, change: Floats) -> float:
        return super().norm(change[:, : self.layout.dim])

    def _look_at(self, t: float, gain: Floats | None) -> None:
        """Set the time and θ that the measures and the terms see."""
        self.constraints.t = t
        if gain is not self._theta:
            self._theta = gain
            for term in self.energies:
                term.reweigh(np.nan_to_num(self._factors(gain)))

    def _factors(self, gain: Floats | None) -> Floats:
        return (
            np.exp(self._gain.at_points(gain))
            if self._gain and gain is not None
            else np.ones((1, 1))
        )

    def _masses(self, gain: Floats | None) -> Floats:
        return self.body.weight * self._factors(gain) * self._rule.weights

    def _points(self, x: Floats, rule: Rule | None = None, *, slopes: bool = False) -> Points:
        t = seen_time(self.constraints.t)
        return Points(rule or self._rule, x, self.equation.field_names, t, slopes=slopes)

    def _values(
        self, points: Points, weight: Floats, rule: Rule | None = None
    ) -> tuple[Values, Any]:
        rule, gain = rule or self._rule, self._theta
        there = None if gain is None else gain[rule.cells] @ gain_table(self.layout, rule.points).T
        return points.values(weight, there, self._least)

    def _at_inlets(self, x: Floats, *, slopes: bool) -> Iterator[tuple[Inlet, Points, Values]]:
        for inlet in self._inlets:
            points = self._points(x, inlet.rule, slopes=slopes)
            yield inlet, points, self._values(points, inlet.weight, inlet.rule)[0]
