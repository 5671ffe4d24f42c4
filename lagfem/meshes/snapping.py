"""Snap functions, which move points from straight boundary facets onto the curved boundary."""

from dataclasses import dataclass

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.meshes import simplices
from lagfem.meshes.supports.region import Region

# A barycentric coordinate below this is round-off, and the point is on an edge or a vertex.
_ZERO_WEIGHT = 1e-6
# A point is on a facet within this fraction of the facet's radius, plus these units of round-off.
_ON_FACET = 1e-8
_ON_FACET_ULPS = 16


@dataclass(frozen=True)
class QuadraticSnap:
    """The boundary of a second-order mesh.

    Attributes:
        facets: The corners of the curved facets, of shape (n, dim, dim).
        bulges: For each edge of each, the step from its midpoint to its middle node.
    """

    facets: Floats
    bulges: Floats

    def __call__(self, points: Floats) -> Floats:
        """Return the points on the curved facets. Points elsewhere stay where they are."""
        moved = np.array(points, dtype=float)
        rows, facets, weights = locate(self.facets, moved)
        i, j = simplices.edge_pairs(moved.shape[1]).T
        moved[rows] += np.einsum(
            "pe,ped->pd", 4 * weights[:, i] * weights[:, j], self.bulges[facets]
        )
        return moved


@dataclass(frozen=True)
class ContourSnap:
    """The zero contour of a function.

    Attributes:
        region: Where the function is positive.
        facets: The corners of the facets on the contour, of shape (n, dim, dim).
        reach: At each of these corners, the direction and distance in which to search.
    """

    region: Region
    facets: Floats
    reach: Floats

    def __call__(self, points: Floats) -> Floats:
        """Return the points on the contour. Vertices and points on the box's sides stay."""
        moved = np.array(points, dtype=float)
        rows, facets, weights = locate(self.facets, moved)
        between = weights.max(axis=1) < 1 - _ZERO_WEIGHT
        rows = rows[between]
        facets = facets[between]
        weights = weights[between]
        # A point on an edge in a side of the box must stay in that side exactly.
        weights = np.where(weights < _ZERO_WEIGHT, 0, weights)
        reach = np.einsum("pv,pvd->pd", weights, self.reach[facets])
        start = moved[rows].clip(self.region.lower, self.region.upper)
        moved[rows], _ = self.region.project(start, reach)
        return moved


def locate(facets: Floats, points: Floats) -> tuple[Ints, Ints, Floats]:
    """Find the points that lie on facets of shape (n, dim, dim).

    Returns:
        The rows of those points, a facet for each, and their barycentric coordinates in it.
    """
    from scipy.spatial import KDTree

    centres = facets.mean(axis=1)
    dim = facets.shape[2]
    radii = np.linalg.norm(facets - centres[:, None], axis=2).max(axis=1)
    slack = _ON_FACET * radii + _ON_FACET_ULPS * np.spacing(np.abs(facets).max())
    nearby = KDTree(points.reshape(-1, dim)).query_ball_point(centres, radii + slack)
    facet = np.repeat(np.arange(len(facets)), [len(rows) for rows in nearby])
    row = np.concatenate(nearby).astype(int)
    sides = facets[facet, 1:] - facets[facet, :1]
    offsets = points[row] - facets[facet, 0]
    local = np.linalg.solve(sides @ sides.mT, sides @ offsets[:, :, None])[:, :, 0]
    weights = np.column_stack([1 - local.sum(axis=1), local])
    off = np.linalg.norm(offsets - np.einsum("pv,pvd->pd", local, sides), axis=1)
    miss = np.maximum(off, -weights.min(axis=1) * radii[facet])
    hits = np.flatnonzero(miss <= slack[facet])
    hits = hits[np.argsort(miss[hits], kind="stable")]
    hits = hits[np.unique(row[hits], return_index=True)[1]]
    return row[hits], facet[hits], weights[hits]
