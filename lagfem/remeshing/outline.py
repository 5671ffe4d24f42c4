"""The outline of the support in 2D: joined where it touches, and cut into new edges."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy
import shapely

from lagfem.base.arrays import Floats, Ints, Mask
from lagfem.meshes.sizing import divide
from lagfem.remeshing.cavity import KeptCells
from lagfem.remeshing.old_density import OldDensity
from lagfem.remeshing.sizing import SizeField
from lagfem.remeshing.wall_outline import NO_WALL, WallOutline

# GEOS may move a boundary by a hundredth of a buffer's radius. Nothing this thin is meant.
_BLUR = 0.03
# A point of the old edge that is this share of that radius from the new one has been left behind.
_MOVED = 0.1
# A piece with less than this area, in squared cell sizes, gives its mass to its neighbours.
_SPECK = 0.3
# A stretch of wall or front shorter than this share of the closing radius would make a sliver
# of a cell, so it joins its neighbour.
_SCRAP = 0.6
# A loop starts at its leftmost point. Of two on a symmetric loop, round-off must not choose.
_LEFTMOST = np.array([1, 1e-6])
# A loop has at least so many edges, however small it is.
_FEWEST_IN_LOOP = 6
# Stands for the wall of a stretch whose old edges stay.
_KEPT = NO_WALL - 1


@dataclass(frozen=True)
class NewBoundary:
    """The boundary of the new mesh.

    Attributes:
        region: Polygons to fill with cells, whose edges are those of the mesh.
        middles: The middle of each new edge on the boundary.
        walls: The wall facet that each edge stands for, or NO_WALL.
        front: The free boundary before it was cut into edges.
    """

    region: Any
    middles: Floats
    walls: Ints
    front: Any


class Support:
    """The region that holds the mass, with its narrow gaps closed.

    Attributes:
        changed: Which segments of the old edge are not on the region's boundary.
    """

    def __init__(
        self, old: OldDensity, container: WallOutline, radius: float, sizes: SizeField
    ) -> None:
        """Gaps close if a disk of that radius cannot enter them, lest contact recur at once."""
        self._edge = old.edge
        self._container = container
        self._radius = radius
        covered = _covered(self._edge.segments)
        solid = container.solid
        if old.has_tension:
            joined = _under_tension(covered, solid, radius)
        else:
            joined = covered.union(solid).buffer(radius, quad_segs=4).buffer(-radius, quad_segs=4)
        parts = shapely.get_parts(self._without_slivers(joined.difference(solid)))
        parts = parts[shapely.intersects(parts, covered) & (shapely.area(parts) > 0)]
        local = sizes(shapely.get_coordinates(shapely.point_on_surface(parts)))
        areas = shapely.area(parts)
        parts = parts[(areas > _SPECK * local**2) | (areas == areas.max(initial=0))]
        self._parts = [
            [
                part.exterior,
                *(r for r in part.interiors if shapely.Polygon(r).area > radius**2 / 100),
            ]
            for part in sorted(shapely.normalize(parts), key=lambda part: part.bounds)
        ]
        self.region = shapely.MultiPolygon([(rings[0], rings[1:]) for rings in self._parts])
        edge = self.region.boundary
        shapely.prepare([edge, self.region])
        self.changed = ~shapely.dwithin(
            edge, shapely.points(self._edge.segments[:, 0]), _MOVED * radius
        )

    def outline(self, sizes: SizeField, kept: KeptCells) -> NewBoundary:
        """Return the boundary, cut into edges but for those of the cells that stay."""
        rings = [
            shapely.get_coordinates(ring.segmentize(self._radius))[:-1]
            for rings in self._parts
            for ring in rings
        ]
        cuts = [
            list(self._stretches(points, ends, sizes)) if ends is not None else []
            for points, ends in zip(rings, _chain_ends(rings, kept.outer), strict=True)
        ]
        stretches = [stretch for ring in cuts for stretch in ring]
        edges = np.concatenate([kept.seam[:0], *(_edges(each.vertices) for each in stretches)])
        if len(kept.cells):
            region = _enclosed(np.concatenate([edges, kept.seam]), kept.outer)
        else:
            loops = (np.concatenate([each.vertices[:-1] for each in ring]) for ring in cuts)
            polygons = [(next(loops), [next(loops) for _ in rings[1:]]) for rings in self._parts]
            region = shapely.MultiPolygon(polygons)
            if not region.is_valid:
                # Chords have crossed a narrow neck or gap.
                region = self._without_slivers(shapely.make_valid(region, method="structure"))
        walls = [each.wall for each in stretches for _ in each.vertices[1:]]
        front = shapely.MultiLineString([each.path for each in stretches if each.wall == NO_WALL])
        return NewBoundary(region, edges.mean(axis=1), np.array(walls, dtype=int), front)

    def on_front(self, points: Floats) -> Floats:
        """Undo the blur of points on the region's boundary, where that is still the old front."""
        is_curved = self._edge.per_facet > 1
        return self._edge.snapped(points, _BLUR * self._radius) if is_curved else points

    def _without_slivers(self, region: Any) -> Any:
        width = _BLUR * self._radius
        return region.buffer(-width, join_style="mitre").buffer(width, join_style="mitre")

    def _stretches(self, points: Floats, ends: "_Ends", sizes: SizeField) -> Iterator["_Stretch"]:
        """Cut a ring where it changes from one wall or front to another, and then into edges."""
        walls = self._walls_of(points)
        group = self._container.groups[walls]
        starts = np.flatnonzero(group != np.roll(group, 1))
        points[starts] = self._container.junctions(points[starts], walls[starts - 1], walls[starts])
        if len(ends.vertices):
            # The end of a chain may be one of those junctions.
            gaps, junction = scipy.spatial.KDTree(points[starts]).query(ends.vertices)
            at = np.where(
                gaps < _SCRAP * self._radius, np.append(starts, 0)[junction], ends.nearest
            )
            points[at] = ends.vertices
            order = np.argsort(at)
            last = order[np.searchsorted(at[order], np.arange(len(points)), side="right") - 1]
            group = np.where(ends.begins[last], _KEPT, group)
            starts = np.flatnonzero(group != np.roll(group, 1))
        is_loop = not len(starts)
        first = (points @ _LEFTMOST).argmin() if is_loop else starts[0]
        points, walls, group = (np.roll(each, -first, axis=0) for each in (points, walls, group))
        if is_loop:
            points[:1] = self._placed(points[:1], walls[0])
        bounds = [0, *(starts[1:] - first), len(points)]
        points = np.vstack([points, points[:1]])

        for start, end in itertools.pairwise(bounds):
            if group[start] == _KEPT:
                continue
            path = points[start : end + 1]
            wall = walls[start]
            longest = self._container.longest_edges[walls[start:end]]
            longest = np.append(longest, longest[-1])
            if len(ends.vertices):
                # Which of the points next to a kept vertex gave way to it may hang on round-off.
                gaps = np.linalg.norm(path[:, None] - path[[0, -1]], axis=2).min(axis=1)
                is_clear = (gaps == 0) | (gaps > _SCRAP * self._radius)
                path = path[is_clear]
                longest = longest[is_clear]
            along = np.append(0, np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1)))
            lengths = np.minimum(sizes(path), longest)
            # A front between the two ends of one wall would lie on that wall as a single edge.
            least = 2 if len(starts) == 2 and wall == NO_WALL else 1
            cuts = divide(along, lengths, _FEWEST_IN_LOOP if is_loop else least)[1:-1]
            cut = np.stack([np.interp(cuts, along, coordinate) for coordinate in path.T], axis=1)
            yield _Stretch(np.vstack([path[0], self._placed(cut, wall), path[-1]]), wall, path)

    def _placed(self, points: Floats, wall: int) -> Floats:
        """Move points onto a wall, or onto the front."""
        if wall == NO_WALL:
            return self.on_front(points)
        return self._container.project(points, np.full(len(points), wall))

    def _walls_of(self, points: Floats) -> Ints:
        """Return the wall facet that each edge of a ring lies on."""
        following = np.roll(points, -1, axis=0)
        middles = (points + following) / 2
        lengths = np.linalg.norm(following - points, axis=1)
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


class _Stretch(NamedTuple):
    """New vertices along one wall facet's patch or along a front, and the path that they cut."""

    vertices: Floats
    wall: int
    path: Floats


class _Ends(NamedTuple):
    """Where chains of kept edges begin or end, and the nearest point of their ring."""

    vertices: Floats
    begins: Mask
    nearest: Ints


def _chain_ends(rings: list[Floats], edges: Floats) -> Iterator[_Ends | None]:
    """Yield the ends on each ring, or None if all its edges are kept."""
    # The rings have the material on their right.
    heads, tails = (edges[:, k, 0] + 1j * edges[:, k, 1] for k in (1, 0))
    is_first = ~np.isin(heads, tails)
    is_last = ~np.isin(tails, heads)
    vertices = np.vstack([edges[is_first, 1], edges[is_last, 0]])
    begins = np.arange(len(vertices)) < is_first.sum()
    tree = scipy.spatial.KDTree(np.concatenate(rings))
    firsts = np.cumsum([0, *map(len, rings)])
    at = tree.query(vertices)[1]
    on_edges = tree.query(edges[:, 0])[1]
    for first, last in itertools.pairwise(firsts):
        here = (first <= at) & (at < last)
        is_whole = not here.any() and ((first <= on_edges) & (on_edges < last)).any()
        yield None if is_whole else _Ends(vertices[here], begins[here], at[here] - first)


def _under_tension(covered: Any, solid: Any, radius: float) -> Any:
    """Return a liquid with its gaps closed and its necks pinched off.

    A wall acts as a mirror: the centre of a disk may go up to it. So the front keeps its right
    angle there, and a thread along an axis is a neck.
    """
    closed = covered.buffer(radius, quad_segs=4).union(solid).buffer(-radius, quad_segs=4)
    return closed.difference(_necks(closed, solid, radius))


def _necks(region: Any, solid: Any, radius: float) -> Any:
    """Return the parts of a region that a disk cannot enter, and that join two wider ones.

    They are widened, so that the stumps are too far apart to be joined again.
    """
    centres = region.union(solid).buffer(-radius, quad_segs=4).difference(solid)
    wide = centres.buffer(radius, quad_segs=4)
    narrow = shapely.get_parts(region.difference(solid).difference(wide.buffer(_MOVED * radius)))
    contacts = shapely.intersection(narrow, wide.buffer(2 * _MOVED * radius))
    return shapely.union_all(narrow[shapely.get_num_geometries(contacts) > 1]).buffer(radius)


def _edges(path: Floats) -> Floats:
    return np.stack([path[:-1], path[1:]], axis=1)


def _enclosed(edges: Floats, others: Floats) -> Any:
    """Return the polygons that have exactly these edges, which must not cross the others."""
    lines = shapely.multilinestrings(edges)
    region = shapely.build_area(lines)
    is_simple = shapely.multilinestrings(np.concatenate([edges, others])).is_simple
    if not (is_simple and math.isclose(region.length, lines.length)):
        raise ValueError("the edges round the cavity cross")
    return shapely.normalize(region)


def _covered(edges: Floats) -> Any:
    """Return the region round which directed edges wind, once or, in an overlap, more often."""
    lines = shapely.node(shapely.multilinestrings(edges))
    faces = shapely.get_parts(shapely.polygonize([lines]))
    tails, heads = (edges @ [1, 1j]).T
    probes = shapely.get_coordinates(shapely.point_on_surface(faces)) @ [1, 1j]
    angles = [np.angle((heads - probe) * (tails - probe).conj()).sum() for probe in probes]
    # A buffer depends on where the rings start, and that must not depend on the ranks.
    return shapely.normalize(shapely.union_all(faces[np.greater(angles, np.pi)]))
