"""The walls as an obstacle for a free front in 2D."""

from functools import cached_property
from typing import Any

import numpy as np
import shapely

from lagfem.arrays import Floats, Ints
from lagfem.geometry.walls import CurvedWall, Walls

NO_WALL = -1
_PARTS = 4
_LARGEST_TURN = np.pi / 12


class Container:
    """The walls as short segments, which follow curved patches closely.

    Attributes:
        closed: Whether the walls are all closed loops. An open one goes on beyond its ends.
    """

    def __init__(self, walls: Walls) -> None:
        self.walls = walls
        ends = walls.points[walls.facets]
        steps = np.linspace(0, 1, _PARTS + 1)[:, None]
        points = ends[:, :1] + steps * (ends[:, 1:] - ends[:, :1])
        points[:, -1] = ends[:, 1]
        inner = points[:, 1:-1].reshape(-1, 2)
        points[:, 1:-1] = self.project(inner, np.arange(len(ends)).repeat(_PARTS - 1)).reshape(
            -1, _PARTS - 1, 2
        )
        self._lines = shapely.linestrings(points) if len(points) else np.array([], dtype=object)
        self._tree = shapely.STRtree(self._lines)
        merged = shapely.line_merge(shapely.MultiLineString(list(self._lines)), directed=True)
        self._chains = shapely.get_parts(merged)
        self.closed = bool(shapely.is_closed(self._chains).all())

    @cached_property
    def solid(self) -> Any:
        """What lies behind the walls."""
        loops = [shapely.Polygon(chain.coords) for chain in self._chains if chain.is_closed]
        solid = shapely.Polygon()
        vessels = [loop for loop in loops if loop.exterior.is_ccw]
        if vessels and self.closed:
            whole = shapely.multipolygons(vessels)
            solid = whole.envelope.buffer(whole.envelope.length / 4, join_style="mitre")
        for loop in sorted(loops, key=lambda loop: -loop.area):
            solid = solid.difference(loop) if loop.exterior.is_ccw else solid.union(loop)
        for chain in self._chains[~shapely.is_closed(self._chains)]:
            depth = 2 * shapely.length(self._lines).mean()
            solid = solid.union(chain.buffer(-depth, single_sided=True, join_style="mitre"))
        shapely.prepare(solid)
        return solid

    @cached_property
    def volume(self) -> float:
        """The area within the walls, or 0 if they enclose none."""
        ends = self.walls.points[self.walls.facets] - self.walls.points[:1].sum(axis=0)
        return max(float(np.linalg.det(ends).sum() / 2), 0.0) if self.closed else 0.0

    def nearest(self, points: Floats) -> tuple[Ints, Floats]:
        """Return the wall facet that is nearest to each point, and how far it is."""
        facet, distance = np.zeros(len(points), dtype=int), np.full(len(points), np.inf)
        (rows, found), gaps = self._tree.query_nearest(
            shapely.points(points), return_distance=True, all_matches=False
        )
        facet[rows], distance[rows] = found, gaps
        return facet, distance

    @cached_property
    def groups(self) -> Ints:
        """Equal numbers for facets of equal patch and tag. NO_WALL indexes itself."""
        pairs = np.stack([self.walls.patch, self.walls.tag], axis=1)
        return np.append(np.unique(pairs, axis=0, return_inverse=True)[1], NO_WALL)

    @cached_property
    def longest_edges(self) -> Floats:
        """The edge length that still follows the curve at each facet, and at NO_WALL."""
        walls = self.walls
        middles, bends = walls.points[walls.facets].mean(axis=1), np.zeros(len(walls.facets))
        for patch, wall in enumerate(walls.surfaces):
            if isinstance(wall, CurvedWall):
                rows = walls.patch == patch
                bends[rows] = np.abs(wall.curvature(middles[rows])).max(axis=(1, 2))
        return _LARGEST_TURN / np.maximum(np.append(bends, 0), 1e-300)

    def project(self, points: Floats, facets: Ints) -> Floats:
        """Move points onto the patches of their wall facets. Those with NO_WALL stay."""
        points, patches = points.copy(), np.append(self.walls.patch, NO_WALL)[facets]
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
