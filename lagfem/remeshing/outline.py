"""The outline of the support in 2D: joined where it touches, and cut into new edges."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from lagfem.arrays import Floats, Ints
from lagfem.fem.reference import outward_faces
from lagfem.remeshing.container import Container
from lagfem.remeshing.sizing import divide
from lagfem.remeshing.source import Source

NO_WALL = -1
# Gaps of up to twice this share of a cell are closed, so that contact does not recur at once.
_CLOSING = 0.5


@dataclass(frozen=True)
class Outline:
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

    def __init__(
        self, source: Source, sizes: Floats, container: Container, wetted: tuple[Floats, Ints]
    ) -> None:
        """Find the region.

        Args:
            source: The old density.
            sizes: The wanted edge length at its points.
            container: The walls.
            wetted: The ends of the old edges that lie on walls, and a wall facet for each.
        """
        self._container, self._wetted = container, wetted
        self._sizes, self._tree = sizes, KDTree(source.points)
        edges = _outer_edges(source.pieces[source.occupied])
        covered = _covered(source.points[edges])
        self._radius = radius = _CLOSING * np.quantile(sizes[edges], 0.2)
        solid = container.solid
        joined = covered.union(solid).buffer(radius, quad_segs=4).buffer(-radius, quad_segs=4)
        parts = shapely.get_parts(joined.union(covered).difference(solid))
        parts = parts[shapely.intersects(parts, covered) & (shapely.area(parts) > 0)]
        # A speck below the size of a cell gives its mass to its neighbours.
        local = self._size_at(shapely.get_coordinates(shapely.point_on_surface(parts)))
        areas = shapely.area(parts)
        self._parts = shapely.normalize(parts[(areas > 0.3 * local**2) | (areas == areas.max())])

    def outline(self, scale: float) -> Outline:
        """Cut the boundary into edges of `scale` times the wanted size."""
        polygons, middles, walls, fronts = [], [], [], []
        for part in sorted(self._parts, key=lambda part: part.bounds):
            loops = []
            for ring in [part.exterior, *part.interiors]:
                if loops and shapely.Polygon(ring).area < 1e-3 * self._radius**2:
                    continue
                points, labels, free = self._cut_ring(ring, scale)
                loops.append(points)
                middles.append((points + np.roll(points, -1, axis=0)) / 2)
                walls.append(labels)
                fronts += free
            polygons.append(shapely.Polygon(loops[0], loops[1:]))
        region = shapely.MultiPolygon(polygons)
        if not region.is_valid:
            # Chords have crossed a narrow neck or gap.
            parts = shapely.get_parts(
                shapely.make_valid(region, method="structure", keep_collapsed=False)
            )
            region = shapely.multipolygons(parts[shapely.area(parts) > 0.1 * self._radius**2])
        return Outline(
            region, np.concatenate(middles), np.concatenate(walls), shapely.MultiLineString(fronts)
        )

    def _cut_ring(self, ring: Any, scale: float) -> tuple[Floats, Ints, list[Floats]]:
        points = shapely.get_coordinates(ring.segmentize(self._radius))[:-1]
        walls = self._walls_of(points)
        group = self._groups(walls)
        starts = np.flatnonzero(group != np.roll(group, 1))
        first = starts[0] if len(starts) else 0
        points, walls = np.roll(points, -first, axis=0), np.roll(walls, -first)
        points, bounds = np.vstack([points, points[:1]]), [0, *(starts[1:] - first), len(points)]

        new_points, new_walls, free = [], [], []
        for start, end in zip(bounds, bounds[1:], strict=False):
            path, wall = points[start : end + 1], walls[start]
            along = np.append(0, np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1)))
            least = 6 if len(starts) < 2 else 2 if len(starts) == 2 and wall == NO_WALL else 1
            sizes = scale * self._size_at(path)
            if wall != NO_WALL:
                sizes = np.minimum(
                    sizes, self._container.longest_edge(walls[start:end])[[0, *range(end - start)]]
                )
            cuts = divide(along, sizes, least)[:-1]
            cut = np.stack([np.interp(cuts, along, coordinate) for coordinate in path.T], axis=1)
            if wall == NO_WALL:
                free.append(path)
            else:
                cut[1:] = self._container.project(
                    cut[1:], self._container.walls.patch[[wall] * len(cut[1:])]
                )
            new_points.append(cut)
            new_walls.append(np.full(len(cut), wall))
        return np.concatenate(new_points), np.concatenate(new_walls), free

    def _walls_of(self, points: Floats) -> Ints:
        """Return the wall facet that each edge of a ring lies on."""
        following = np.roll(points, -1, axis=0)
        middles, lengths = (points + following) / 2, np.linalg.norm(following - points, axis=1)
        facet, distance = self._container.nearest(middles)
        walls = np.where(distance < 1e-3 * self._radius, facet, NO_WALL)
        ends, facets = self._wetted
        if len(facets) and not self._container.closed:
            tree = shapely.STRtree(shapely.linestrings(ends))
            rows, found = tree.query_nearest(shapely.points(middles), 0.03 * self._radius)
            walls[rows] = np.where(walls[rows] == NO_WALL, facets[found], walls[rows])

        # A scrap of wall or front would make a sliver of a cell, so it joins its neighbour.
        group = self._groups(walls)
        run = np.cumsum(group != np.roll(group, 1))
        run[run == run[-1]] = run[0] if group[0] == group[-1] else run[-1]
        scrap = np.bincount(run, lengths)[run] < 0.3 * self._radius
        for number in np.unique(run[scrap]) if not scrap.all() else []:
            inside = run == number
            before = walls[np.roll(inside, -1) & ~inside][0]
            after = walls[np.roll(inside, 1) & ~inside][0]
            if (
                NO_WALL in (before, after, walls[inside][0])
                or lengths[inside].sum() < 1e-3 * self._radius
            ):
                walls[inside] = min(before, after)
        return walls

    def _groups(self, walls: Ints) -> Ints:
        """Return equal numbers for edges of equal patch and tag."""
        fixed = self._container.walls
        numbers = np.unique(
            np.stack([fixed.patch, fixed.tag], axis=1), axis=0, return_inverse=True
        )[1]
        return np.append(numbers, NO_WALL)[walls]

    def _size_at(self, points: Floats) -> Floats:
        return self._sizes[self._tree.query(points, 3)[1]].mean(axis=1)


def _outer_edges(triangles: Ints) -> Ints:
    edges = outward_faces(triangles).reshape(-1, 2).astype(np.int64)
    keys = edges.min(axis=1) * (edges.max() + 1) + edges.max(axis=1)
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    return edges[first[counts == 1]]


def _covered(edges: Floats) -> Any:
    """Return the region round which directed edges wind, once or, in an overlap, more often."""
    lines = shapely.node(shapely.multilinestrings(edges))
    faces = shapely.get_parts(shapely.polygonize([lines]))
    offsets = edges - shapely.get_coordinates(shapely.point_on_surface(faces))[:, None, None]
    ends = offsets[..., 0] + 1j * offsets[..., 1]
    windings = np.angle(ends[..., 1] * ends[..., 0].conj()).sum(axis=1) / (2 * np.pi)
    return shapely.union_all(faces[windings > 0.5])
