"""The walls as an obstacle for a free front in 2D."""

from functools import cached_property
from typing import Any

import numpy as np
import shapely

from lagfem.base.arrays import Floats, Ints
from lagfem.body.walls import CurvedWall, Walls

NO_WALL = -1
# Each wall facet is cut into so many segments, which follow a curve better than any cell does.
_PARTS = 4
# The most that a new edge turns along a curved wall.
_LARGEST_TURN = np.pi / 12
# A wall goes on beyond its end for a quarter turn in so many segments, or if it is flat for so
# many lengths of its last facet.
_SEGMENTS_BEYOND = 96
_FAR_BEYOND = 1e4


class WallOutline:
    """The walls as short segments, which follow curved patches closely.

    A wall with a loose end goes on beyond it, as it does for the nodes that slide on it,
    unless that would cut through the material.

    Attributes:
        volume: The area within the walls, or 0 if they enclose none.
    """

    def __init__(self, walls: Walls, boundary: Floats) -> None:
        """Take the walls, and the points on the material's boundary."""
        self.walls = walls
        ends = walls.points[walls.facets]
        points = ends[:, :1] + np.linspace(0, 1, _PARTS + 1)[:, None] * (ends[:, 1:] - ends[:, :1])
        points[:, -1] = ends[:, 1]
        inner = self.project(
            points[:, 1:-1].reshape(-1, 2), np.arange(len(ends)).repeat(_PARTS - 1)
        )
        points[:, 1:-1] = inner.reshape(-1, _PARTS - 1, 2)
        lines = list(shapely.linestrings(points))
        chains = shapely.get_parts(
            shapely.line_merge(shapely.MultiLineString(lines), directed=True)
        )
        self._loops = [shapely.Polygon(chain.coords) for chain in chains if chain.is_closed]
        self._open = [chain for chain in chains if not chain.is_closed]
        self._depth = 2 * float(np.sum(shapely.length(lines))) / max(len(lines), 1)
        areas = (loop.area if loop.exterior.is_ccw else -loop.area for loop in self._loops)
        self.volume = 0.0 if self._open else max(sum(areas), 0.0)

        facets = list(range(len(lines)))
        loose = np.bincount(walls.facets.ravel())[walls.facets] == 1
        for facet, end in zip(*np.nonzero(loose), strict=True):
            line = self._continuation(facet, end)
            behind = line.offset_curve(-self._depth / 2).buffer(self._depth / 4, cap_style="flat")
            if not shapely.contains_xy(behind, boundary).any():
                self._open.append(line)
                lines.append(line)
                facets.append(facet)
        self._tree = shapely.STRtree(lines)
        self._facets = np.array(facets, dtype=int)

    @cached_property
    def solid(self) -> Any:
        """What lies behind the walls."""
        solid = shapely.Polygon()
        if self.volume:
            box = shapely.multipolygons(self._loops).envelope
            solid = box.buffer(box.length / 4, join_style="mitre")
        for loop in sorted(self._loops, key=lambda loop: -loop.area):
            solid = solid.difference(loop) if loop.exterior.is_ccw else solid.union(loop)
        strips = shapely.buffer(self._open, -self._depth, single_sided=True, join_style="mitre")
        solid = shapely.union_all([solid, *strips])
        shapely.prepare(solid)
        return solid

    def nearest(self, points: Floats) -> tuple[Ints, Floats]:
        """Return the wall facet that is nearest to each point, and how far it is."""
        facet = np.zeros(len(points), dtype=int)
        distance = np.full(len(points), np.inf)
        (rows, found), gaps = self._tree.query_nearest(
            shapely.points(points), return_distance=True, all_matches=False
        )
        facet[rows] = self._facets[found]
        distance[rows] = gaps
        return facet, distance

    def _continuation(self, facet: int, end: int) -> Any:
        """Return the wall beyond one end of a facet, in the facet's direction."""
        path = list(self.walls.points[self.walls.facets[facet, [1 - end, end]]])
        if isinstance(self.walls.surfaces[self.walls.patch[facet]], CurvedWall):
            # Up to a quarter turn, beyond which nothing is known of the curve.
            step = min(self.longest_edges[facet] / 16, 10 * self._depth)
            for _ in range(_SEGMENTS_BEYOND):
                ahead = path[-1] + step * (path[-1] - path[-2]) / np.linalg.norm(
                    path[-1] - path[-2]
                )
                path.append(self.project(ahead[None], np.array([facet]))[0])
        else:
            path.append(path[1] + _FAR_BEYOND * (path[1] - path[0]))
        return shapely.LineString(path[1:] if end else path[:0:-1])

    @cached_property
    def groups(self) -> Ints:
        """Equal numbers for facets of equal patch and tag. NO_WALL indexes itself."""
        pairs = np.stack([self.walls.patch, self.walls.tag], axis=1)
        return np.append(np.unique(pairs, axis=0, return_inverse=True)[1], NO_WALL)

    @cached_property
    def longest_edges(self) -> Floats:
        """The edge length that still follows the curve at each facet, and at NO_WALL."""
        walls = self.walls
        middles = walls.points[walls.facets].mean(axis=1)
        bends = np.zeros(len(walls.facets))
        for patch, wall in enumerate(walls.surfaces):
            if isinstance(wall, CurvedWall):
                rows = walls.patch == patch
                bends[rows] = np.abs(wall.curvature(middles[rows])).max(axis=(1, 2))
        return _LARGEST_TURN / np.maximum(np.append(bends, 0), 1e-300)

    def project(self, points: Floats, facets: Ints) -> Floats:
        """Move points onto the patches of their wall facets. Those with NO_WALL stay."""
        points = points.copy()
        patches = np.append(self.walls.patch, NO_WALL)[facets]
        for patch in np.unique(patches[patches != NO_WALL]):
            rows = patches == patch
            for _ in range(3):
                level, normal = self.walls.surfaces[patch].level(points[rows])
                points[rows] -= (level / (normal**2).sum(axis=1))[:, None] * normal
        return points

    def junctions(self, points: Floats, before: Ints, after: Ints) -> Floats:
        """Return where two walls meet, or a front and a wall, given points close to there."""
        points = self.project(points, np.maximum(before, after))
        for row in np.flatnonzero(np.minimum(before, after) != NO_WALL):
            sides = (
                self.walls.facets[self.groups[:-1] == self.groups[f[row]]] for f in (before, after)
            )
            shared = self.walls.points[np.intersect1d(*sides)]
            if len(shared):
                points[row] = shared[np.linalg.norm(shared - points[row], axis=1).argmin()]
        return points
