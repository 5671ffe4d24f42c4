"""The integral of a user's function over the deformed mesh or its boundary. All is collective."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import InputError
from lagfem.base.function import Function
from lagfem.base.parallel import all_rows, sum_of, together, warn
from lagfem.base.scope import Scope
from lagfem.body.boundaries import UNTAGGED
from lagfem.body.density import Density
from lagfem.fem.layout import Rule
from lagfem.fem.reference import barycentric, facet_quadrature, quadrature, simplex, subdivision
from lagfem.fem.symmetry import weight_at
from lagfem.flows.densities import seen_time
from lagfem.flows.flow import Equation
from lagfem.terms.functions import NEGLIGIBLE_DENSITY
from lagfem.time.state import State

# A function that jumps is sampled at about so many points, and at no more than the next in a cell.
_POINTS = 400_000
_MOST_POINTS_IN_A_CELL = 3000


def integrand(label: str, given: Any, equation: Equation, state: State) -> Function:
    """Record a function to integrate. In a mixture, `rho` is the sum of the species."""
    layout = state.body.layout
    names = [*equation.species_names, *equation.field_names]
    scope = Scope(layout.dim, names, warn=partial(warn, layout.comm), data=state.labels.data)
    has_density = bool(equation.species_names) or not equation.is_mixture
    return replace(scope, has_density=has_density).scalar(label, given)


class Integrals:
    """Those of one state. With a symmetry, they are over the whole body."""

    def __init__(self, equation: Equation, state: State) -> None:
        self._equation = equation
        self._state = state
        self._layout = state.body.layout

    def over_the_cells(self, label: str, function: Function) -> float:
        """Each point has the density and the volume that the scheme gives it, so masses agree."""
        layout = self._layout
        rule = self._rule_for(function)
        volumes = layout.det_at(self._state.x, rule[0]) * layout.shares_of(rule)
        found = self._at(label, function, self._raw, rule[0], slice(None))
        return sum_of(layout.comm, (found * volumes).sum(axis=1) * layout.volumes)

    def over_a_boundary(self, label: str, function: Function, part: Any) -> float:
        """Integrate over the facets that have a tag or a name."""
        layout, boundary = self._layout, self._state.body.boundary
        facets = boundary.where(boundary.tag == self._tag_of(part))
        dim = layout.dim
        weights = quadrature(dim - 1, layout.quadrature_degree)[1] if dim > 1 else np.ones(1)
        cell = simplex(dim, 1)
        found = 0.0
        for side, points in enumerate(facet_quadrature(dim, layout.quadrature_degree)):
            cells = facets.cell[facets.side == side]
            corners = cell.nodes[cell.facet_nodes[side]]
            sides = self._jacobians(points, cells) @ (corners[1:] - corners[0]).T
            areas = np.sqrt(np.linalg.det(sides.mT @ sides)) / max(dim - 1, 1)
            areas *= weight_at(layout.symmetry, layout.positions(self._state.x, points)[cells])
            values = self._at(label, function, self._recovered, points, cells)
            found += float(((values * areas) @ weights).sum())
        return sum_of(layout.comm, found)

    @cached_property
    def _raw(self) -> Mapping[str, Density]:
        return self._parts(recovered=False)

    @cached_property
    def _recovered(self) -> Mapping[str, Density]:
        return self._parts(recovered=True)

    def _parts(self, *, recovered: bool) -> Mapping[str, Density]:
        parts = dict(self._equation.parts(self._state, recovered))
        if self._equation.species_names:
            parts["rho"] = self._equation.density(self._state, recovered)
        return parts

    def _rule_for(self, function: Function) -> Rule:
        layout = self._layout
        if not function.switches(kinks=False):
            return layout.points, layout.weights
        points, weights = quadrature(layout.dim, 2)
        count = min(_POINTS / sum_of(layout.comm, layout.cells), _MOST_POINTS_IN_A_CELL)
        parts = max(int((count / len(weights)) ** (1 / layout.dim)), layout.degree + 1)
        pieces = subdivision(layout.dim, parts)
        points = (barycentric(points) @ pieces).reshape(-1, layout.dim)
        return points, np.tile(weights, len(pieces)) / len(pieces)

    def _at(
        self,
        label: str,
        function: Function,
        parts: Mapping[str, Density],
        points: Floats,
        cells: Ints | slice,
    ) -> Floats:
        """Return the function at the same reference points in some cells."""
        layout, state = self._layout, self._state
        positions = layout.positions(state.x, points)[cells]
        values: dict[str, Any] = {"x": list(np.moveaxis(positions, 2, 0)), "t": seen_time(state.t)}
        for name in sorted(function.needs & parts.keys()):
            values[name] = parts[name].at(points)[cells]
            if parts[name].outside == 0:
                # As in the equations, no density is quite 0, so that ρ ln ρ has a value.
                values[name] = values[name] + NEGLIGIBLE_DENSITY * state.body.typical_density
        for name, (unknown, axis) in function.gradients.items():
            part = self._recovered[unknown]
            table = simplex(layout.dim, part.degree).gradients(points)
            local = np.einsum("cn,pnj->cpj", part.nodal[cells], table)
            values[name] = (local * np.linalg.inv(self._jacobians(points, cells))[..., axis]).sum(2)
        with together(layout.comm):
            if fault := function.fault(label, values):
                raise InputError(f"{fault}.")
        return np.broadcast_to(function(values), positions.shape[:2])

    def _jacobians(self, points: Floats, cells: Ints | slice) -> Floats:
        """Return the map's derivative by the reference coordinates, by cell and point."""
        nodes = self._state.x[self._layout.cell_nodes[cells]]
        return np.einsum("cni,pnj->cpij", nodes, self._layout.basis.gradients(points))

    def _tag_of(self, part: Any) -> int:
        body = self._state.body
        tags = set(all_rows(body.layout.comm, np.unique(body.boundary.tag)).tolist())
        present = {tag for tag in tags if tag > UNTAGGED}
        names = {n: tag for n, tag in self._state.labels.facet_names.items() if tag in present}
        tag = names.get(part) if isinstance(part, str) else part
        if not isinstance(tag, Integral) or tag not in present:
            known = ", ".join([*map(str, sorted(present)), *map(repr, names)]) or "none"
            raise InputError(f"No boundary facet has the tag {part!r}. The mesh has {known}.")
        return int(tag)
