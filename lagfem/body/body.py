"""The body that moves: a mesh, what it carries and what confines it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lagfem.base.arrays import Floats, Ints, Mask, read_only
from lagfem.base.parallel import all_rows, bounding_box, total
from lagfem.body.boundaries import FREE, BoundaryFacets
from lagfem.body.profile import Profile
from lagfem.body.slivers import Slivers, find_slivers
from lagfem.body.walls import Walls
from lagfem.fem.layout import Layout
from lagfem.fem.mass_matrix import MassMatrix
from lagfem.fem.periodic import PeriodicLayout
from lagfem.fem.reference import simplex

# Below this share of the typical density, a cell has too little mass to keep its shape. An
# interval has no shape to lose, so there only round-off counts.
_EMPTY = 1e-6
_EMPTY_IN_1D = 1e-14


@dataclass(frozen=True, eq=False)
class Body:
    """Everything that stays the same from one remeshing to the next.

    Attributes:
        layout: The nodes and the straight cells.
        origin: The map at the start. It differs from the identity only in curved cells.
        profile: The value that each point of the material has there.
        boundary: The boundary facets.
        walls: The fixed walls.
        cell_budget: The number of cells of the user's mesh.
        generation: How many remeshings lie between that mesh and this one.
        shares: If populations share the mass, their amounts, as `body.populations` has them.
    """

    layout: Layout
    origin: Floats
    profile: Profile
    boundary: BoundaryFacets
    walls: Walls
    cell_budget: int
    generation: int = 0
    shares: Floats | None = None

    def __post_init__(self) -> None:
        # The properties below are computed once from these.
        read_only(self.origin), read_only(self.profile.coefficients)

    @cached_property
    def origin_det(self) -> Floats:
        """J of `origin`, shaped as by `Layout.det`."""
        return self.layout.det(self.origin)

    @cached_property
    def weight(self) -> Floats:
        """Mass per volume of the straight cell, at the quadrature points."""
        return self.profile.at(self.layout.points) * self.origin_det

    @cached_property
    def weight_at_nodes(self) -> Floats:
        """The same at the nodes of each cell."""
        nodes = self.layout.basis.nodes
        return self.profile.at(nodes) * self.layout.det_at(self.origin, nodes)

    @cached_property
    def steepness(self) -> Floats:
        """The mean length of `slopes` in each cell."""
        return np.linalg.norm(self.slopes, axis=2) @ self.layout.weights

    @cached_property
    def slopes(self) -> Floats:
        """The gradient of the profile's polynomial in the straight cells, at those points."""
        layout = self.layout
        profile = self.profile
        corners = layout.corners()
        table = simplex(layout.dim, profile.degree).gradients(layout.points)
        differences = profile.coefficients - profile.coefficients[:, :1]
        inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        return np.einsum("cij,cn,qnj->cqi", inverse, differences, table, optimize=True)

    @cached_property
    def nodal_values(self) -> Floats:
        """A continuous profile of the layout's degree, as one column. Collective."""
        return self.layout.from_cells(self.profile.coefficients[:, :, None])

    def carrying(self, values: Floats) -> "Body":
        """Return the body with the profile that has these `nodal_values`."""
        layout = self.layout
        coefficients = values[layout.cell_nodes, 0]
        profile = Profile(layout.dim, layout.degree, coefficients, bounds=self.profile.bounds)
        return replace(self, profile=profile, shares=None)

    def grown(self, gain: Floats) -> "Body":
        """Return the body with e^θ times the mass, given θ at the nodes of one degree less."""
        return self.scaled(lambda points: np.exp(gain @ gain_table(self.layout, points).T))

    def scaled(self, factors_at: Callable[[Floats], Floats]) -> "Body":
        """Return the body with its mass times a factor, which is given at any reference points."""
        layout = self.layout
        profile = self.profile
        factors = factors_at(layout.points)
        if layout.degree == 1:
            return replace(self, profile=profile.scaled(factors[:, 0]))
        at_nodes = factors_at(simplex(layout.dim, profile.degree).nodes)
        body = replace(self, profile=profile.scaled(at_nodes))
        masses = layout.cell_means(self.weight * factors) * layout.volumes
        misses = np.divide(masses, body.masses, out=np.ones(len(masses)), where=body.masses > 0)
        return replace(body, profile=body.profile.scaled(misses))

    def nodes_on(self, kind: int) -> Mask:
        """Mark the nodes on the boundary facets of one kind. Collective."""
        return self.nodes_of(self.boundary.kind == kind)

    def nodes_of(self, facets: Mask) -> Mask:
        """Mark the nodes on some of the boundary facets. Collective."""
        marks = np.zeros(self.layout.nodes)
        marks[self.boundary.where(facets).nodes(self.layout)] = 1
        return self.layout.summed(marks) > 0

    @cached_property
    def cells_at_the_front(self) -> Mask:
        """The cells that touch the free boundary. Collective."""
        return self.nodes_on(FREE)[self.layout.cell_nodes].any(axis=1)

    def joined(self, tags: Sequence[int]) -> Layout:
        """Return the layout in which the periodic sides with these tags are one. Collective."""
        if not tags:
            return self.layout
        facets = self.boundary.where(np.isin(self.boundary.tag, tags))
        return PeriodicLayout(self.layout, self.origin, facets.nodes(self.layout))

    @cached_property
    def masses(self) -> Floats:
        """The mass of each cell."""
        return self.layout.cell_means(self.weight) * self.layout.volumes

    @cached_property
    def node_volumes(self) -> Floats:
        """This rank's share of the volume that each node stands for, if the mesh is held."""
        return MassMatrix(self.layout, self.origin).shares

    @cached_property
    def initial_means(self) -> Floats:
        """The mean density of each cell at the start."""
        return self.masses / self.layout.deformed_volumes(self.origin)

    @cached_property
    def typical_density(self) -> float:
        """The density at the start, averaged over the mass, or 1 without any. Collective."""
        sums = total(self.layout.comm, [self.initial_means @ self.masses, self.masses.sum()])
        return float(sums[0] / sums[1]) if sums[0] > 0 else 1.0

    @cached_property
    def empty(self) -> Mask:
        """The cells with too little mass to keep their shape."""
        return (
            self.initial_means
            < (_EMPTY_IN_1D if self.layout.dim == 1 else _EMPTY) * self.typical_density
        )

    @cached_property
    def extent(self) -> float:
        """The longest side of the mesh's bounding box at the start. Collective."""
        return float(np.ptp(bounding_box(self.layout.comm, self.origin), axis=0).max())

    @cached_property
    def slivers(self) -> Slivers | None:
        """What straight facets cut out of obstacles. Collective."""
        return find_slivers(self.layout, self.origin, self.boundary, self.walls, self.extent)

    @cached_property
    def boundary_mesh(self) -> "BoundaryMesh":
        """The whole boundary. Collective."""
        return BoundaryMesh(self.layout, self.boundary)


def gain_table(layout: Layout, points: Floats) -> Floats:
    """Return the basis of the gain θ, which has one degree less than the map, as J has."""
    if layout.degree == 1:
        return np.ones((len(points), 1))
    return simplex(layout.dim, layout.degree - 1).values(points)


class BoundaryMesh:
    """The boundary of all ranks' cells as straight facets, the same on every rank.

    Attributes:
        facets: The points of each facet, ordered so that its normal points outwards.
        labels: The row of `BoundaryFacets.table` that each facet is, or is a piece of.
    """

    def __init__(
        self, layout: Layout, boundary: BoundaryFacets, *, subdivided: bool = True
    ) -> None:
        self._comm = layout.comm
        basis = layout.basis
        pieces = basis.facet_pieces
        if not subdivided:
            pieces = simplex(layout.dim, 1).facet_pieces
        nodes = layout.cell_nodes[boundary.cell[:, None, None], pieces[boundary.side]]
        nodes = np.where(
            layout.orientation[boundary.cell, None, None] > 0, nodes, nodes[:, :, ::-1]
        )
        self._nodes = np.unique(nodes)
        numbers = all_rows(self._comm, layout.global_nodes[self._nodes])
        known, self._first = np.unique(numbers, return_index=True)
        everyone = all_rows(self._comm, layout.global_nodes[nodes].reshape(-1, layout.dim))
        self.facets: Ints = np.searchsorted(known, everyone)
        self.labels = BoundaryFacets(
            *all_rows(self._comm, boundary.table()).repeat(pieces.shape[1], axis=0).T
        )
        self.has_free = bool((self.labels.kind == FREE).any())

    def points(self, x: Floats) -> Floats:
        """Return where the boundary's points are under the map. Collective."""
        return all_rows(self._comm, x[self._nodes])[self._first]
