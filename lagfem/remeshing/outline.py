"""The outline of the support in 2D: joined where it touches, and cut into new edges."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from lagfem.base.arrays import Floats, Ints
from lagfem.meshes.simplices import boundary_facets
from lagfem.meshes.sizing import divide
from lagfem.remeshing.container import NO_WALL, Container
from lagfem.remeshing.source import Source

# GEOS may move a boundary by a hundredth of a buffer's radius. Nothing this thin is meant.
_BLUR = 0.03
# The radius for closing gaps follows the small cells on the boundary: this quantile of them.
_SMALL_CELLS = 0.2
# A piece with less than this area, in squared cell sizes, gives its mass to its neighbours.
_SPECK = 0.3
# A stretch of wall or front shorter than this share of the closing radius would make a sliver
# of a cell, so it joins its neighbour.
_SCRAP = 0.6


@dataclass(frozen=True)
class NewBoundary:
    """The boundary of the new mesh.

    Attributes:
        region: Polygons whose edges are those of the mesh.
        middles: The middle of each edge.
        walls: The wall facet that each edge stands for, or NO_WALL.
        front: The free boundary before it was cut into edges.
    """

    region: Any
    middles: Floats
    walls: Ints
    front: Any


class Support:
    """The region that holds the mass."""

    def __init__(self, source: Source, sizes: Floats, container: Container) -> None:
        """Take the old density, the wanted edge length at its points, and the walls."""
        self._container = container
        self._sizes, self._tree = sizes, KDTree(source.points)
        edges = boundary_facets(source.pieces[source.occupied])
        self._covered = _covered(source.points[edges])
        self._size = np.quantile(sizes[edges], _SMALL_CELLS)

    def outline(self, scale: float, closing: float) -> NewBoundary:
        """Return the boundary, cut into edges.

        Args:
            scale: The length of the edges over the wanted size.
            closing: Gaps below twice this share of a cell close, lest contact recur at once.
        """
        self._radius = closing * self._size
        polygons, cuts = [], []
        for part in sorted(self._parts(), key=lambda part: part.bounds):
            holes = [r for r in part.interiors if shapely.Polygon(r).area > self._radius**2 / 100]
            rings = [self._cut_ring(ring, scale) for ring in (part.exterior, *holes)]
            polygons.append(shapely.Polygon(rings[0][0], [ring[0] for ring in rings[1:]]))
            cuts += rings
        region = shapely.MultiPolygon(polygons)
        if not region.is_valid:
            # Chords have crossed a narrow neck or gap.
            region = self._without_slivers(shapely.make_valid(region, method="structure"))
        return NewBoundary(
            region,
            np.concatenate([(points + np.roll(points, -1, axis=0)) / 2 for points, _, _ in cuts]),
            np.concatenate([walls for _, walls, _ in cuts]),
            shapely.MultiLineString([path for _, _, free in cuts for path in free]),
        )

    def _parts(self) -> Any:
        covered, solid, radius = self._covered, self._container.solid, self._radius
        joined = covered.union(solid).buffer(radius, quad_segs=4).buffer(-radius, quad_segs=4)
        parts = shapely.get_parts(self._without_slivers(joined.difference(solid)))
        parts = parts[shapely.intersects(parts, covered) & (shapely.area(parts) > 0)]
        local = self._size_at(shapely.get_coordinates(shapely.point_on_surface(parts)))
        areas = shapely.area(parts)
        return shapely.normalize(
            parts[(areas > _SPECK * local**2) | (areas == areas.max(initial=0))]
        )

    def _without_slivers(self, region: Any) -> Any:
        width = _BLUR * self._radius
        return region.buffer(-width, join_style="mitre").buffer(width, join_style="mitre")

    def _cut_ring(self, ring: Any, scale: float) -> tuple[Floats, Ints, list[Floats]]:
        """Return the new vertices, the wall facet of each new edge, and the free stretches."""
        points = shapely.get_coordinates(ring.segmentize(self._radius))[:-1]
        walls = self._walls_of(points)
        group = self._container.groups[walls]
        starts = np.flatnonzero(group != np.roll(group, 1))
        points[starts] = self._container.junctions(points[starts], walls[starts - 1], walls[starts])
        first = starts[0] if len(starts) else 0
        points, walls = np.roll(points, -first, axis=0), np.roll(walls, -first)
        points, bounds = np.vstack([points, points[:1]]), [0, *(starts[1:] - first), len(points)]

        new_points, new_walls, free = [], [], []
        for start, end in itertools.pairwise(bounds):
            path, wall = points[start : end + 1], walls[start]
            along = np.append(0, np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1)))
            longest = self._container.longest_edges[walls[start:end]]
            sizes = np.minimum(scale * self._size_at(path), np.append(longest, longest[-1]))
            least = 6 if len(starts) < 2 else 2 if len(starts) == 2 and wall == NO_WALL else 1
            cuts = divide(along, sizes, least)[:-1]
            cut = np.stack([np.interp(cuts, along, coordinate) for coordinate in path.T], axis=1)
            new_walls.append(np.full(len(cut), wall))
            kept = 1 if len(starts) else 0
            cut[kept:] = self._container.project(cut[kept:], new_walls[-1][kept:])
            new_points.append(cut)
            free += [path] if wall == NO_WALL else []
        return np.concatenate(new_points), np.concatenate(new_walls), free

    def _walls_of(self, points: Floats) -> Ints:
        """Return the wall facet that each edge of a ring lies on."""
        following = np.roll(points, -1, axis=0)
        middles, lengths = (points + following) / 2, np.linalg.norm(following - points, axis=1)
        facet, distance = self._container.nearest(middles)
        walls = np.where(distance < _BLUR * self._radius, facet, NO_WALL)

        group = self._container.groups[walls]
        run = np.cumsum(group != np.roll(group, 1))
        run[run == run[-1]] = run[0] if group[0] == group[-1] else run[-1]
        length = np.bincount(run, lengths) / self._radius
        for number in np.unique(run[length[run] < _SCRAP]) if length.max() >= _SCRAP else []:
            inside = run == number
            before, after = (walls[np.roll(inside, side) & ~inside][0] for side in (-1, 1))
            if NO_WALL in (before, after, walls[inside][0]) or length[number] < _BLUR:
                walls[inside] = min(before, after)
        return walls

    def _size_at(self, points: Floats) -> Floats:
        return self._sizes[self._tree.query(points, 3)[1]].mean(axis=1)


def _covered(edges: Floats) -> Any:
    """Return the region round which directed edges wind, once or, in an overlap, more often."""
    lines = shapely.node(shapely.multilinestrings(edges))
    faces = shapely.get_parts(shapely.polygonize([lines]))
    offsets = edges - shapely.get_coordinates(shapely.point_on_surface(faces))[:, None, None]
    ends = offsets[..., 0] + 1j * offsets[..., 1]
    windings = np.angle(ends[..., 1] * ends[..., 0].conj()).sum(axis=1) / (2 * np.pi)
    return shapely.union_all(faces[windings > 0.5])
