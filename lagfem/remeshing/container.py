"""The walls as an obstacle for a free front in 2D."""

from functools import cached_property
from typing import Any

import numpy as np
import shapely

from lagfem.arrays import Floats, Ints
from lagfem.geometry.walls import CurvedWall, Walls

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
        points[:, 1:-1] = self.project(inner, walls.patch.repeat(_PARTS - 1)).reshape(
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

    def longest_edge(self, facets: Ints) -> Floats:
        """Return the edge length that still follows the wall's curve at these facets."""
        return self._longest[facets]

    @cached_property
    def _longest(self) -> Floats:
        walls = self.walls
        middles, bends = walls.points[walls.facets].mean(axis=1), np.zeros(len(walls.facets))
        for patch, wall in enumerate(walls.surfaces):
            if isinstance(wall, CurvedWall):
                rows = walls.patch == patch
                bends[rows] = np.abs(wall.curvature(middles[rows])).max(axis=(1, 2))
        return _LARGEST_TURN / np.maximum(bends, 1e-300)

    def project(self, points: Floats, patches: Ints) -> Floats:
        """Move points onto their patches. Those with the patch −1 stay."""
        points = points.copy()
        for patch in np.unique(patches[patches >= 0]):
            wall, rows = self.walls.surfaces[patch], patches == patch
            for _ in range(3 if isinstance(wall, CurvedWall) else 0):
                level, normal = wall.level(points[rows])
                points[rows] -= (level / (normal**2).sum(axis=1))[:, None] * normal
        return points
