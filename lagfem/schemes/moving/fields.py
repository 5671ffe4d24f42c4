"""Fields on a moving mesh, in the space of the map. They are the last columns of the unknown."""

from collections.abc import Iterator, Sequence

import numpy as np

from lagfem.base.arrays import Floats, Mask, read_only
from lagfem.base.dual import Value, dot
from lagfem.base.function import Function, Values
from lagfem.base.parallel import total
from lagfem.body.body import Body
from lagfem.body.conditions import tagged
from lagfem.body.constraints import Constraints
from lagfem.fem.pins import BlockMatrix, pin
from lagfem.fem.reference import barycentric, quadrature, simplex
from lagfem.fem.weak import Rule, WeakForm
from lagfem.flows.densities import DensityEquation
from lagfem.flows.field import FieldEquation, mean_from_zero
from lagfem.schemes import columns
from lagfem.schemes.moving.points import Points, root, rows, times


def add_field(
    form: WeakForm,
    row: int,
    field: FieldEquation,
    points: Points,
    values: Values,
    rates: Sequence[Value],
) -> None:
    """Add capacity (ċ − w·∇c) − ∇·(D∇c) − reaction, given the rates of change of all columns."""
    gradient, supply = points.gradient(field.name), field.reaction(values)
    if not field.is_elliptic:
        change = rates[row] - dot(rates[: len(gradient)], gradient)
        supply = supply - field.capacity(values) * change
    flux = times(rows(field.diffusion, values), gradient)
    form.add(row, -(points.det * supply), points.against_slopes(flux))


def field_energy(field: FieldEquation, points: Points, values: Values) -> Floats:
    """Return the field's own energy within the cells, per volume of the straight ones."""
    gradient = points.gradient(field.name)
    work = values[field.name] * mean_from_zero(field.reaction, {**values, "rho": 0.0}, [field.name])
    return (dot(times(rows(field.diffusion, values), gradient), gradient) / 2 - work) * points.det


class Inlet:
    """The facets with one `Flux` that are the same side of their cells."""

    def __init__(self, body: Body, row: int, flux: Function, facets: Mask, side: int) -> None:
        layout, dim = body.layout, body.layout.dim
        self.row, self.flux = row, flux
        vertices = simplex(dim, 1).facet_nodes[side]
        points, weights = np.zeros((1, 0)), np.ones(1)
        if dim > 1:
            points, weights = quadrature(dim - 1, layout.quadrature_degree)
        points = barycentric(points) @ simplex(dim, 1).nodes[vertices]
        cells = body.boundary.cell[facets & (body.boundary.side == side)]
        self.rule = Rule(layout, cells, points, weights)
        self.weight = (body.profile.at(points) * layout.det_at(body.origin, points))[cells]
        opposite = dim * (dim + 1) // 2 - vertices.sum()
        self._normal = dim * simplex(dim, 1).gradients(points[:1])[0, opposite]

    @classmethod
    def all_of(cls, equation: DensityEquation, body: Body) -> Iterator["Inlet"]:
        """Yield those that this rank has."""
        for row, field in enumerate(equation.fields.values(), start=body.layout.dim):
            for tags, flux in field.conditions.fluxes:
                facets = tagged(body, tags)
                for side in np.unique(body.boundary.side[facets]):
                    yield cls(body, row, flux, facets, side)

    def work(self, name: str, points: Points, values: Values) -> float:
        """Return the integral over the facets of the flux's primitive in its field."""
        primitive = mean_from_zero(self.flux, {**values, "rho": 0.0}, [name]) * values[name]
        return float(np.sum(primitive * self.area(points) * self.rule.weights))

    def area(self, points: Points) -> Value:
        """Return the area of the deformed facet per volume of the straight cell."""
        normal = [dot(row, self._normal) for row in points.areas]
        return root(dot(normal, normal))


class FieldConstraints:
    """The walls for the map, and the given values and zero means for the fields.

    Attributes:
        t: The time for which values are given.
        resting: Whether only the elliptic fields may change.
        given: The entries of the fields that have a `Value`.
    """

    def __init__(self, equation: DensityEquation, body: Body, matrix: BlockMatrix) -> None:
        self._walls, self._matrix, self._layout = Constraints(body, matrix), matrix, body.layout
        self._dim, self._names, fields = (
            body.layout.dim,
            equation.field_names,
            equation.fields.values(),
        )
        self._values = [columns.Given(field.conditions, body, body.layout) for field in fields]
        self.given = (
            np.array([each.nodes for each in self._values], dtype=bool)
            .reshape(len(fields), body.layout.nodes)
            .T
        )
        self.is_elliptic = np.array([field.is_elliptic for field in fields], dtype=bool)
        self.floating = [self._dim + i for i, field in enumerate(fields) if field.floats]
        self.t, self.resting = 0.0, False
        self._maps: list[tuple[Floats, Floats]] = []

    def map_of(self, x: Floats) -> Floats:
        """Return the map's columns, as the same array each time, so that caches know it."""
        if not self._names:
            return x
        found = next((its_map for known, its_map in self._maps if known is x), None)
        if found is None:
            found = read_only(x)[:, : self._dim].copy()
            self._maps = [(x, found), *self._maps[:5]]
        return found

    def integrals(self, x: Floats) -> Floats:
        """Return this rank's share of each ∫ φᵢ on the deformed mesh."""
        layout = self._layout
        weights = layout.det(self.map_of(x)) * layout.weights * layout.volumes[:, None]
        local = weights @ layout.basis.values(layout.points)
        return np.bincount(layout.cell_nodes.ravel(), local.ravel(), layout.nodes)

    def project(self, vectors: Floats) -> Floats:
        self._walls.project(vectors[:, : self._dim])
        vectors[self._pinned] = 0
        return vectors

    def reduce(self, x: Floats, residual: Floats) -> Floats:
        self._walls.reduce(self.map_of(x), residual[:, : self._dim])
        residual[self._pinned] = 0
        return residual

    def reduce_matrix(self, x: Floats) -> Floats:
        of_the_map = self._walls.reduce_matrix(self.map_of(x))
        if not self._names:
            return of_the_map
        values = self._named(x, self._dim)
        ties = [tie for i, each in self._imposed() for tie in each.ties(i, values)]
        sizes = pin(self._matrix, self._pinned, ties)
        sizes[:, : self._dim] = of_the_map
        return sizes

    def retract(self, x: Floats) -> Floats:
        on_walls = self.map_of(x) if self.resting else self._walls.retract(self.map_of(x))
        if not self._names:
            return on_walls
        x = np.hstack([on_walls, x[:, self._dim :]])
        if self.floating:
            weights = self.integrals(x.copy())
            *sums, volume = total(
                self._layout.comm, [*(weights @ x[:, self.floating]), weights.sum()]
            )
            x[:, self.floating] -= np.array(sums) / volume
        return self.with_values(x)

    def with_values(self, x: Floats) -> Floats:
        """Write the given values into the unknown, and return it."""
        for column, given in self._imposed():
            given.impose(x[:, column], self._named(x, None))
        return x

    def volume_change(self, old: Floats, new: Floats, *, proven: bool = True) -> Floats:
        return self._walls.volume_change(self.map_of(old), self.map_of(new), proven=proven)

    def admits(self, x: Floats) -> bool:
        return self._walls.admits(self.map_of(x))

    @property
    def _pinned(self) -> Mask:
        of_the_map = np.full((self._layout.nodes, self._dim), self.resting)
        return np.hstack([of_the_map, self.given | (self.resting & ~self.is_elliptic)])

    def _imposed(self) -> list[tuple[int, columns.Given]]:
        chosen = np.flatnonzero(self.is_elliptic | (not self.resting))
        return [(self._dim + int(i), self._values[i]) for i in chosen if self._values[i]]

    def _named(self, x: Floats, first: int | None) -> Values:
        return columns.named(self._names, x[:, self._dim :], x[:, : self._dim], self.t, first)
