"""Keeping pinned nodes in place and sliding nodes on their walls."""

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.parallel import all_rows, largest, min_of
from lagfem.body.body import Body
from lagfem.body.boundaries import PINNED
from lagfem.body.walls import CurvedWall
from lagfem.fem.pins import BlockMatrix

_PINNED_PATCH = -1
# The way back to a curved wall converges quadratically, so after a miss of this share of the
# mesh's extent only round-off is left.
_ON_THE_WALL = 1e-9
_MOST_CORRECTIONS = 10
# Walls whose normals span less than this, as an eigenvalue of their Gram matrix, are parallel.
_PARALLEL = 1e-10


class Constraints:
    """The directions in which boundary nodes may move, and the way back to curved walls.

    Each node stays on the fixed wall itself, so no volume can leak however far it slides.
    """

    def __init__(self, body: Body, matrix: BlockMatrix) -> None:
        self._layout = layout = body.layout
        self._matrix = matrix
        self._origin = body.origin
        self._extent = body.extent
        node, patch = _memberships(body)
        self._nodes, self._slot = np.unique(node, return_inverse=True)
        self._any_node = bool(largest(layout.comm, len(self._nodes)))
        self._pinned = np.isin(self._nodes, node[patch == _PINNED_PATCH])
        sliding = ~self._pinned[self._slot]
        self._slot = self._slot[sliding]
        patch = patch[sliding]
        surfaces = body.walls.surfaces
        self._groups = [(surfaces[p], np.flatnonzero(patch == p)) for p in np.unique(patch)]
        self._curves = [(w, rows) for w, rows in self._groups if isinstance(w, CurvedWall)]
        self._any_curve = any(isinstance(wall, CurvedWall) for wall in surfaces)
        self._straight = np.ones(len(self._nodes), dtype=bool)
        for _, rows in self._curves:
            self._straight[self._slot[rows]] = False
        self._rest = self._orient(self._origin)

        slot = np.full(layout.nodes, -1, dtype=np.int32)
        slot[self._nodes] = np.arange(len(self._nodes))
        self._blocks = []
        for ends in (matrix.rows, matrix.columns):
            blocks = np.flatnonzero(slot[ends] >= 0)
            self._blocks.append((blocks, slot[ends[blocks]]))

    def project(self, vectors: Floats) -> Floats:
        """Remove, in place, the components that the boundary does not allow."""
        if len(self._nodes):
            vectors[self._nodes] = np.einsum("nij,nj->ni", self._projectors, vectors[self._nodes])
        return vectors

    def reduce(self, x: Floats, residual: Floats) -> Floats:
        """Return the part of this rank's residual that acts along the walls at `x`."""
        if self._curves:
            self._orient(x)
            self._reaction = np.einsum("ki,ki->k", self._across, residual[self._nodes[self._slot]])
        return self.project(residual)

    def reduce_matrix(self, x: Floats) -> Floats:
        """Confine the map's part of the matrix to the walls, as the last `reduce` found them.

        Returns:
            The size of the diagonal at each of this rank's own nodes, as one column.
        """
        wide = self._matrix.blocks
        diagonal = self._matrix.diagonal
        dim = self._layout.dim
        blocks = wide[:, :dim, :dim]
        whole = self._layout.summed(blocks[diagonal], ghosts=False)
        sizes = np.einsum("nij->n", np.abs(whole)) / dim
        for wall, rows in self._curves:
            nodes = self._nodes[self._slot[rows]]
            blocks[diagonal[nodes]] -= self._reaction[rows, None, None] * wall.curvature(x[nodes])
        (rows, left), (columns, right) = self._blocks
        wide[rows, :dim] = self._projectors[left] @ wide[rows, :dim]
        wide[columns, :, :dim] = wide[columns, :, :dim] @ self._projectors[right]
        own = self._nodes < self._layout.owned
        blocked = np.eye(dim) - self._projectors[own]
        blocks[diagonal[self._nodes[own]]] += sizes[self._nodes[own], None, None] * blocked
        return sizes[:, None]

    def retract(self, x: Floats) -> Floats:
        """Return the nearest map whose boundary nodes are where they belong. Collective."""
        # Terms know a map by its identity, so it must be a new array on all ranks or on none.
        if self._any_node:
            x = x.copy()
            start = self._origin[self._nodes]
            moves = np.einsum("nij,nj->ni", self._projectors, x[self._nodes] - start)
            x[self._nodes[self._straight]] = (start + moves)[self._straight]
        for _ in range(_MOST_CORRECTIONS if self._curves else 0):
            misses = self._rest - self._orient(x)
            np.add.at(x, self._nodes[self._slot], misses[:, None] * self._across)
            if np.abs(misses).max() < _ON_THE_WALL * self._extent:
                break
        return self._layout.with_ghosts(x[: self._layout.owned]) if self._any_curve else x

    def volume_change(self, old: Floats, new: Floats, *, proven: bool = True) -> Floats:
        """Return the least and the greatest ratio of J. Collective.

        The least is 0 unless J is positive: throughout each cell if that is to be `proven`.
        """
        layout = self._layout
        ratios = layout.det(new) / layout.det(old)
        least = float(ratios.min(initial=1))
        greatest = float(ratios.max(initial=1))
        if not least > 0 or (
            proven and layout.degree > 1 and not (layout.least_det(new) > 0).all()
        ):
            least = 0.0
            greatest = np.inf
        return largest(layout.comm, [-least, greatest]) * [-1, 1]

    def admits(self, x: Floats) -> bool:
        """Tell whether J is positive everywhere. Collective."""
        return min_of(self._layout.comm, self._layout.least_det(x)) > 0

    def _orient(self, x: Floats) -> Floats:
        """Find the projectors at `x`, and return the level of each node on each of its walls."""
        dim = self._layout.dim
        count = len(self._nodes)
        levels = np.zeros(len(self._slot))
        normals = np.zeros((len(self._slot), dim))
        for wall, rows in self._groups:
            levels[rows], normals[rows] = wall.level(x[self._nodes[self._slot[rows]]])
        gram = np.zeros((count, dim, dim))
        np.add.at(gram, self._slot, normals[:, :, None] * normals[:, None, :])
        gram[self._pinned] = np.eye(dim)
        values, vectors = np.linalg.eigh(gram)
        blocked = values > _PARALLEL
        self._projectors = (vectors * ~blocked[:, None]) @ vectors.transpose(0, 2, 1)
        inverse = (
            vectors * (blocked / np.maximum(values, _PARALLEL))[:, None]
        ) @ vectors.transpose(0, 2, 1)
        # Moving a node by this raises its level on one wall by 1, and keeps the others.
        self._across = np.einsum("kij,kj->ki", inverse[self._slot], normals)
        return levels


def _memberships(body: Body) -> tuple[Ints, Ints]:
    """Return the pairs of a node and a patch that holds it, also through other ranks' facets."""
    layout = body.layout
    boundary = body.boundary
    boundary = boundary.where((boundary.kind == PINNED) | (boundary.patch >= 0))
    nodes = boundary.nodes(layout)
    patches = np.where(boundary.kind == PINNED, _PINNED_PATCH, boundary.patch).repeat(
        nodes.shape[1]
    )
    pairs = np.stack([layout.global_nodes[nodes.ravel()], patches], axis=1)
    pairs = np.unique(all_rows(layout.comm, pairs), axis=0)
    local = layout.index_map.global_to_local(np.ascontiguousarray(pairs[:, 0]))
    return local[local >= 0], pairs[local >= 0, 1]
