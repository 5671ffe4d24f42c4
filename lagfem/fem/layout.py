"""The nodes of the flow map on one rank's cells."""

import copy
import math
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
from dolfinx import fem, la

from lagfem.base.arrays import Floats, Ints, read_only
from lagfem.base.parallel import Comm
from lagfem.fem.determinant import determinants, lower_bounds
from lagfem.fem.reference import VARIANT, barycentric, quadrature, simplex
from lagfem.fem.symmetry import Symmetry, weight_at
from lagfem.meshes.simplices import CELL_NAMES, edge_lengths, signed_volumes

# On the axis, a ratio of radii is 0/0. So it is taken this share of the way to the cell's centre.
_OFF_THE_AXIS = 1e-8

type Rule = tuple[Floats, Floats]
"""Points on the reference cell, and their weights."""


def map_element(dim: int, degree: int) -> Any:
    """Return the element of the flow map."""
    return basix.ufl.element("Lagrange", CELL_NAMES[dim], degree, VARIANT, shape=(dim,))


def quadrature_degree(degree: int) -> int:
    """Return the degree of the rule for elements of some degree. It integrates the inertia well."""
    return 2 * degree + 2


class Layout:
    """A vector Lagrange space on a mesh of straight cells, seen as arrays.

    A map is an array of shape (nodes, dim): this rank's own nodes, then copies of its
    neighbours'. J is remembered for the last few maps, which become read-only for that.

    With a `symmetry`, volumes and J are those of the whole body of revolution. At degree 1, J is
    then its mean over each cell, so that it stays constant there.

    Attributes:
        cell_nodes: The nodes of each of this rank's cells.
        owned: How many nodes are this rank's own.
        volumes: The volume of each straight cell.
        orientation: 1 for an anticlockwise cell, −1 for a clockwise one.
        scale: What turns a determinant by the coordinates of the reference cell into J.
        points: The quadrature points on the reference cell.
        weights: Their weights, which sum to 1.
        point_shares: The share of its straight cell's volume that each stands for. Without a
            symmetry these are the `weights`, and with one there is a row for each cell.
        copies: Those of this rank's own nodes that only repeat one across a periodic boundary.
        idle: The numbers that those had over all ranks, before they took their originals'.
        periods: The period along each axis, or 0 where there is none.
    """

    def __init__(
        self, mesh: Any, degree: int, quadrature_degree: int, symmetry: Symmetry | None = None
    ) -> None:
        self.mesh = mesh
        self.symmetry = symmetry
        self.degree = degree
        self.quadrature_degree = quadrature_degree
        self.comm: Comm = mesh.comm
        self.dim: int = mesh.topology.dim
        self.basis = simplex(self.dim, degree)
        self.space = fem.functionspace(mesh, map_element(self.dim, degree))
        self.index_map = self.space.dofmap.index_map
        self.owned: int = self.index_map.size_local
        self.nodes: int = self.owned + self.index_map.num_ghosts
        self.cells: int = mesh.topology.index_map(self.dim).size_local
        self.cell_nodes: Ints = np.array(self.space.dofmap.list[: self.cells]).reshape(
            self.cells, len(self.basis.nodes)
        )
        volumes = signed_volumes(self.corners())
        self.volumes = np.abs(volumes)
        self.orientation = np.sign(volumes)
        with np.errstate(divide="ignore"):
            self.scale = 1 / (volumes * math.factorial(self.dim))
        self.points, self.weights = quadrature(self.dim, quadrature_degree)
        self._gradients = self.basis.gradients(self.points[: 1 if degree == 1 else None])
        self._recent: list[tuple[Floats, Floats]] = []
        self._bounded: tuple[Floats | None, Floats] = (None, np.zeros(0))
        self._buffers: dict[int, Any] = {}
        self.copies = self.idle = np.zeros(0, dtype=int)
        self.periods = np.zeros(self.dim)
        self._flat: Layout | None = None
        self.point_shares = self.shares_of((self.points, self.weights))
        if symmetry:
            self.volumes = self.volumes * symmetry.mean_over(self.corners())

    @property
    def body_dim(self) -> int:
        """The dimension of the body that the mesh stands for."""
        return self.dim + (self.symmetry.power if self.symmetry else 0)

    @property
    def flat(self) -> "Layout":
        """The same cells without a symmetry, for what depends on their shapes alone."""
        if self.symmetry and not self._flat:
            self._flat = flat = copy.copy(self)
            flat.symmetry = None
            flat.volumes = np.abs(signed_volumes(self.corners()))
            flat.point_shares = self.weights
            flat._recent = []
        return self._flat or self

    @property
    def is_periodic(self) -> bool:
        """Whether opposite sides are one."""
        return bool(self.periods.any())

    def corners(self) -> Floats:
        """Return the vertices of the straight cells, of shape (cells, dim + 1, dim)."""
        geometry = self.mesh.geometry
        return geometry.x[:, : self.dim][geometry.dofmaps[0][: self.cells, : self.dim + 1]]

    @cached_property
    def mean_edges(self) -> Floats:
        """The mean length of the edges of each straight cell."""
        return edge_lengths(self.corners()).mean(axis=1)

    @cached_property
    def global_nodes(self) -> Ints:
        """The number of each node over all ranks."""
        return self.index_map.local_to_global(np.arange(self.nodes, dtype=np.int32))

    def pieces(self) -> Ints:
        """Return the nodes of positively oriented straight pieces, as (cells, pieces, dim + 1)."""
        return self.oriented(self.cell_nodes[:, self.basis.pieces])

    def oriented(self, per_corner: Any) -> Any:
        """Swap, in place, the first two corners of the pieces of clockwise cells."""
        clockwise = self.orientation < 0
        per_corner[clockwise, :, :2] = per_corner[clockwise, :, 1::-1]
        return per_corner

    def from_cells(self, values: Floats) -> Floats:
        """Return the nodal array that has `values`, of shape (cells, nodes of a cell, width)."""
        if not values.shape[2]:
            return np.zeros((self.nodes, 0))
        # With ghost cells, a rank may own a node that none of its own cells has.
        x = np.zeros((self.nodes, values.shape[2]))
        known = np.zeros((self.nodes, 1))
        x[self.cell_nodes] = values
        known[self.cell_nodes] = 1
        means = self.summed(x) / self.summed(known)
        return self.with_ghosts(np.where(known, x, means)[: self.owned], values.shape[2])

    def with_ghosts(self, own: Floats, width: int | None = None) -> Floats:
        """Extend values at this rank's own nodes to the copies. Collective.

        Each node has `width` values, by default as many as a position.
        """
        width = width or self.dim
        if self.comm.size == 1:
            return own.reshape(-1, width).copy()
        buffer = self._buffer(width)
        buffer.array[: own.size] = own.ravel()
        buffer.scatter_forward()
        return buffer.array.reshape(-1, width).copy()

    def summed(self, local: Floats, *, ghosts: bool = True) -> Floats:
        """Add up the ranks' contributions to each node, for all nodes or the own. Collective."""
        if self.comm.size == 1:
            return local
        buffer = self._buffer(math.prod(local.shape[1:]))
        buffer.array[:] = local.ravel()
        buffer.scatter_reverse(la.InsertMode.add)
        if ghosts:
            buffer.scatter_forward()
        return buffer.array.reshape(local.shape)[: None if ghosts else self.owned].copy()

    def to_nodes(self, values: Floats) -> Floats:
        """Sum values of shape (cells, nodes of a cell, ...) at the nodes. Collective."""
        columns = values.reshape(self.cell_nodes.size, math.prod(values.shape[2:])).T
        sums = [np.bincount(self.cell_nodes.ravel(), column, self.nodes) for column in columns]
        return self.summed(np.stack(sums, axis=1).reshape(self.nodes, *values.shape[2:]))

    def means_at_nodes(self, values: Floats) -> Floats:
        """Average what `to_nodes` sums. A cell may give one value for all its nodes. Collective."""
        spread = np.broadcast_to(values, self.cell_nodes.shape + values.shape[2:])
        return self.to_nodes(spread) / self.to_nodes(np.ones(spread.shape))

    def det(self, x: Floats) -> Floats:
        """Return J at the quadrature points; at degree 1, where it is constant, at only one."""
        for known, det in self._recent:
            if known is x:
                return det
        det = determinants(read_only(x), self.cell_nodes, self._gradients, self.scale)
        det = read_only(det * self.widening(x, self.points) if self.symmetry else det)
        self._recent = [(x, det), *self._recent[:3]]
        return det

    def det_at(self, x: Floats, points: Floats) -> Floats:
        """Return J at the same reference points in every cell."""
        det = determinants(read_only(x), self.cell_nodes, self.basis.gradients(points), self.scale)
        return det * self.widening(x, points) if self.symmetry else det

    def widening(self, x: Floats, points: Floats, cells: Ints | None = None) -> Floats:
        """Return the factor of J that comes of the symmetry, at the same points in every cell.

        If `cells` are given, each has one point of its own, and the result has one column.
        """
        assert self.symmetry is not None
        chosen = slice(None) if cells is None else cells
        straight, nodes = self.corners()[chosen], x[self.cell_nodes[chosen]]
        if self.degree == 1:
            return (self.symmetry.mean_over(nodes) / self.symmetry.mean_over(straight))[:, None]
        points = points + _OFF_THE_AXIS * (1 / (self.dim + 1) - points)
        tables = self.basis.values(points), barycentric(points)
        if cells is not None:
            tables = tables[0][:, None], tables[1][:, None]
        now, before = tables[0] @ nodes, tables[1] @ straight
        return (now[..., 0] / before[..., 0]) ** self.symmetry.power

    def least_det(self, x: Floats) -> Floats:
        """Return a lower bound of J over the whole of each cell, apart from any symmetry."""
        if self.degree == 1:
            return self.flat.det(x)[:, 0]
        if x is not self._bounded[0]:
            values = determinants(read_only(x), self.cell_nodes, self._bound_gradients, self.scale)
            bounds = lower_bounds(self.dim, self.dim * (self.degree - 1), values)
            self._bounded = (x, read_only(bounds))
        return self._bounded[1]

    def shares_of(self, rule: Rule) -> Floats:
        """Return the `point_shares` of another rule."""
        points, weights = rule
        if not self.symmetry:
            return weights
        weighted = weights * weight_at(self.symmetry, barycentric(points) @ self.corners())
        return weighted / weighted.sum(axis=1, keepdims=True)

    def cell_means(self, values: Floats, rule: Rule | None = None) -> Floats:
        """Average values at the points of a rule or the layout's, or at the one point of `det`."""
        if values.shape[1] == 1:
            return values[:, 0]
        shares = self.shares_of(rule) if rule else self.point_shares
        return np.einsum("cp,cp->c", values, shares) if self.symmetry else values @ shares

    def point_volumes(self, x: Floats, rule: Rule | None = None) -> Floats:
        """Return the deformed volume that each point of a rule, or of the layout's, stands for."""
        flat = self.flat
        points, weights = rule or (self.points, self.weights)
        volumes = (
            (flat.det_at(x, points) if rule else flat.det(x)) * weights * flat.volumes[:, None]
        )
        if not self.symmetry:
            return volumes
        return volumes * weight_at(self.symmetry, self.positions(x, points))

    def det_weight(self, values: Floats) -> Floats:
        """Reduce values at the quadrature points to the points of `det`, keeping integrals."""
        return self.cell_means(values)[:, None] if self.degree == 1 else values

    def deformed_volumes(self, x: Floats) -> Floats:
        """Return the volume of each deformed cell."""
        return self.cell_means(self.det(x)) * self.volumes

    def positions(self, x: Floats, points: Floats) -> Floats:
        """Return the images of reference points, of shape (cells, points, dim)."""
        return self.basis.values(points) @ x[self.cell_nodes]

    @cached_property
    def _bound_gradients(self) -> Floats:
        return self.basis.gradients(simplex(self.dim, self.dim * (self.degree - 1)).nodes)

    def _buffer(self, width: int) -> Any:
        if width not in self._buffers:
            self._buffers[width] = la.vector(self.index_map, width)
        return self._buffers[width]
