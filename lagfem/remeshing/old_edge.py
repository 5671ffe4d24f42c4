"""The edge of the old material in 2D, as segments that follow its curved facets closely."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from lagfem.base.arrays import TINY, Floats, Ints, Mask
from lagfem.body.body import Body
from lagfem.body.boundaries import FREE
from lagfem.fem.reference import simplex
from lagfem.meshes import simplices

# A curved facet becomes so many segments for each degree beyond the first.
_SEGMENTS = 6
# The segment that is nearest to a point is among so many with the nearest middles.
_CANDIDATES = 6


@dataclass(frozen=True)
class OldEdge:
    """Segments with the material on their left.

    Attributes:
        segments: Their ends, of shape (segments, 2, 2).
        cells: The cell of each.
        is_free: Whether each is on a front, and not on a wall.
        per_facet: How many in a row make up one facet.
    """

    segments: Floats
    cells: Ints
    is_free: Mask
    per_facet: int

    @classmethod
    def of(cls, body: Body, x: Floats, occupied: Mask) -> "OldEdge":
        """Find the edge of some cells of a body that lives on one rank."""
        layout = body.layout
        cells = np.flatnonzero(occupied)
        cell, side = np.nonzero(simplices.is_outer(layout.cell_nodes[cells, :3]).reshape(-1, 3))
        cell = cells[cell]
        count = max(_SEGMENTS * (layout.degree - 1), 1)

        ends = simplices.outward_facets(np.arange(3)[None])
        shares = np.linspace(0, 1, count + 1)
        along = np.stack([1 - shares, shares], axis=1) @ simplex(2, 1).nodes[ends]
        tables = layout.basis.values(along.reshape(-1, 2)).reshape(3, count + 1, -1)
        paths = tables[side] @ x[layout.cell_nodes[cell]]
        # Neighbours must meet bit for bit.
        paths[:, [0, -1]] = x[layout.cell_nodes[cell[:, None], ends[side]]]
        paths = np.where(layout.orientation[cell, None, None] > 0, paths, paths[:, ::-1])

        walls = body.boundary.where(body.boundary.kind != FREE)
        is_free = ~np.isin(3 * cell + side, 3 * walls.cell + walls.side)
        segments = np.stack([paths[:, :-1], paths[:, 1:]], axis=2).reshape(-1, 2, 2)
        return cls(segments, cell.repeat(count), is_free.repeat(count), count)

    @cached_property
    def middles(self) -> Floats:
        """The middle of each segment."""
        return self.segments.mean(axis=1)

    def nearest_cells(self, points: Floats) -> Ints:
        """Return the cell of the segment whose middle is nearest to each point."""
        return self.cells[self._tree.query(points)[1]]

    def snapped(self, points: Floats, reach: float) -> Floats:
        """Move those points that are within `reach` of the edge onto it."""
        nearest = self._tree.query(points, min(_CANDIDATES, self._tree.n))[1]
        start, end = self.segments[nearest].transpose(2, 0, 1, 3)
        offsets = points[:, None] - start
        along = end - start
        shares = (offsets * along).sum(axis=2) / (along**2).sum(axis=2)
        moves = shares.clip(0, 1)[:, :, None] * along - offsets
        lengths = np.linalg.norm(moves, axis=2)
        moves = moves[np.arange(len(points)), lengths.argmin(axis=1)]
        return points + moves * (lengths.min(axis=1, keepdims=True) < reach)

    def clearances(self, most: float) -> tuple[Floats, Floats]:
        """Return points on the fronts in narrow gaps and sharp bays, and their clearances.

        A clearance is the radius of the greatest empty disk that touches there, up to `most`.
        """
        chosen = np.flatnonzero(self.is_free)[:: max(self.per_facet // 3, 1)]
        points = self.middles[chosen]
        along = np.diff(self.segments[chosen], axis=1)[:, 0]
        normals = along[:, ::-1] * [1, -1] / np.linalg.norm(along, axis=1, keepdims=True)
        pairs = scipy.spatial.KDTree(points).query_pairs(2 * most, output_type="ndarray")
        here, there = np.vstack([pairs, pairs[:, ::-1]]).T
        offsets = points[there] - points[here]
        curvatures = np.zeros(len(points))
        ahead = np.einsum("pi,pi->p", offsets, normals[here])
        np.maximum.at(curvatures, here, 2 * ahead / ((offsets**2).sum(axis=1) + TINY))
        is_narrow = curvatures > 1 / most
        return points[is_narrow], 1 / curvatures[is_narrow]

    @cached_property
    def _tree(self) -> "scipy.spatial.KDTree":
        return scipy.spatial.KDTree(self.middles)
