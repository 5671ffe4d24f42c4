"""The boundary of a region in the plane, as polygons with edges of length h."""

from itertools import pairwise
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import InputError, format_point
from lagfem.meshes import box
from lagfem.meshes.sizing import MAX_TURN, Size, along
from lagfem.meshes.supports.corners import across, arclength, turn, with_corners
from lagfem.meshes.supports.region import Region, Samples

# The polygons' boundary may be shorter than the curves by this fraction. More means a lost curve.
_LENGTH_TOLERANCE = 1e-6
# In sample spacings: a gap that counts as touching, the distance within which a contour ends in
# the box's corner, and the shortest step whose direction can be trusted.
_TOUCHING = 1e-5
_AT_BOX_CORNER = 1e-4
_SHORTEST_STEP = 1e-2
# An angle added evenly along an arc, too small to matter, so that straight parts can be inverted.
_EXTRA_TURN = 1e-4
# How fast edges may grow with the distance from a sharp bend, so that neighbours stay alike.
_EDGE_GRADING = 0.25
# Edges that are still crowded after this many rounds of halving touch each other.
_ROUNDS = 8
# In the first rounds an edge keeps others this many bulges away, so that both can be curved.
_CLEARANCE = 2.1
_ROUNDS_WITH_CLEARANCE = 3


def outline(region: Region, samples: Samples, size: Size) -> tuple[Any, list[Floats]]:
    """Return the region as shapely polygons, and the places of specks too small to follow."""
    import contourpy
    import shapely

    samples = _without_grazing(samples)
    generator = contourpy.contour_generator(z=samples.inside.T.astype(float), line_type="Separate")
    lines: list[Any] = list(generator.lines(0.5))
    halves = np.round(2 * np.concatenate([np.zeros((0, 2)), *lines])) / 2
    points = region.crossings(samples, halves)
    arcs: list[Floats] = []
    specks = []
    ends = []
    for rows in np.split(np.arange(len(points)), np.cumsum([len(line) for line in lines]))[:-1]:
        path = points[rows]
        if (halves[rows[0]] != halves[rows[-1]]).any():
            path[[0, -1]] = _onto_box_corners(region, path[[0, -1]], samples.spacing)
            ends += [(halves[rows[0]], path[0]), (halves[rows[-1]], path[-1])]
        elif 2 * shapely.Polygon(path).area < samples.spacing * arclength(path)[-1]:
            specks.append(path[0])
            continue
        path = _distinct(path, samples.spacing)
        if len(path) > 1:
            path, corner = with_corners(region, path, samples.spacing)
            cuts = np.union1d(np.flatnonzero(corner), [0, len(path) - 1])
            pieces = [path[a : b + 1] for a, b in pairwise(cuts)]
            arcs += [piece for piece in pieces if arclength(piece)[-1] > 0]
    walls = [along(wall, size.divide(wall)) for wall in _walls(region, samples, ends)]
    if not arcs and not walls:
        return shapely.Polygon(), specks
    curves = _apart(region, arcs, [_cuts(region, arc, size, samples) for arc in arcs], walls)
    polygons = shapely.build_area(curves)
    narrowest = shapely.minimum_clearance_line(curves)
    lost = abs(polygons.length - curves.length) > _LENGTH_TOLERANCE * curves.length
    if lost or narrowest.length < _TOUCHING * samples.spacing or not polygons.boundary.is_simple:
        raise _touching(shapely.get_coordinates(narrowest)[0])
    # The tip of a sharp corner is sampled as specks, and has been put back.
    return polygons, [p for p in specks if curves.distance(shapely.Point(p)) > samples.spacing]


def _touching(point: Floats) -> InputError:
    return InputError(
        f"The edge of the support touches itself near "
        f"{format_point(point)}, so it cannot be meshed. "
        "Part the pieces there, or let them overlap."
    )


def _rim(shape: tuple[int, ...], indices: Floats) -> Floats:
    """Return the distance round a grid's rim from its first point, counterclockwise, in steps."""
    i, j = indices[..., 0], indices[..., 1]
    return np.where((j == 0) | (i == shape[0] - 1), i + j, 2 * (sum(shape) - 2) - i - j)


def _without_grazing(samples: Samples) -> Samples:
    """Let a contour that meets the box at a single sample pass by, or its edge there is tiny."""
    inside = samples.inside.copy()
    on_rim = np.ones_like(inside)
    on_rim[1:-1, 1:-1] = False
    rim = np.argwhere(on_rim)
    i, j = rim[np.argsort(_rim(inside.shape, rim))].T
    inside[i, j] &= np.roll(inside[i, j], 1) | np.roll(inside[i, j], -1)
    return Samples(samples.axes, inside, samples.spacing)


def _onto_box_corners(region: Region, points: Floats, spacing: float) -> Floats:
    nearest = np.where(points - region.lower < region.upper - points, region.lower, region.upper)
    close = np.linalg.norm(points - nearest, axis=1, keepdims=True) < _AT_BOX_CORNER * spacing
    return np.where(close, nearest, points)


def _distinct(path: Floats, spacing: float) -> Floats:
    """Drop points that nearly repeat their neighbour, keeping both ends."""
    s = arclength(path)
    shortest = _SHORTEST_STEP * spacing
    keep = (np.diff(s, prepend=0) > shortest) & (s[-1] - s > shortest)
    keep[0] = True
    keep[-1] = s[-1] > shortest or (path[0] != path[-1]).any()
    return path[keep]


def _walls(region: Region, samples: Samples, ends: list[tuple[Floats, Floats]]) -> list[Floats]:
    """Return the stretches of the box's sides that bound the region.

    Args:
        region: The region.
        samples: Its samples.
        ends: The grid indices and the position of each end of a contour.
    """
    shape = samples.inside.shape
    unit = np.array([[1, 0], [1, 1], [0, 1]])
    corners = box.stretch(unit, region.lower, region.upper)
    stops = [(_rim(shape, index), point, True) for index, point in ends]
    for index, point in zip(unit * (np.array(shape) - 1), corners, strict=True):
        stops.append((_rim(shape, index), point, False))
    stops = [*sorted(stops, key=lambda stop: float(stop[0])), (np.zeros(1), region.lower, False)]
    walls = []
    start = region.lower
    inside = bool(samples.inside[0, 0])
    for _, point, crossing in stops:
        if inside and (point != start).any():
            walls.append(np.array([start, point]))
        start = point
        inside = inside != crossing
    return walls


def _cuts(region: Region, arc: Floats, size: Size, samples: Samples) -> Floats:
    """Space vertices by h along an arc, and closer where it bends sharply."""
    closed = (arc[0] == arc[-1]).all()
    steps = np.diff(arc, axis=0)
    s = arclength(arc)
    bends = np.concatenate([[0], turn(steps[:-1], steps[1:]), [0]])
    # Each bend is spread over its two segments, and the slope keeps the sum increasing.
    angle = np.cumsum(bends) - bends / 2 + _EXTRA_TURN * s / s[-1]
    ahead = np.interp(angle + MAX_TURN / 2, angle, s, right=np.inf)
    behind = np.interp(angle - MAX_TURN / 2, angle, s, left=-np.inf)
    cap = np.clip(ahead - behind, samples.spacing, 2 * s[-1])
    growth = _EDGE_GRADING * s
    # The second pass carries the bound past the ends of a closed arc.
    for _ in range(2):
        cap = np.minimum.accumulate(cap - growth) + growth
        cap = np.minimum.accumulate((cap + growth)[::-1])[::-1] - growth
        if closed:
            cap[[0, -1]] = cap[[0, -1]].min()
    along_wall = box.side_tags(arc[None, [0, -1]], region.lower, region.upper)[0] > 0
    if closed:
        return size.divide(arc, 3, cap)
    return size.divide(arc, 2 if along_wall else 1, cap)


def _vertices(region: Region, arc: Floats, cuts: Floats) -> Floats:
    """Return the points of the true contour at fractional indices into an arc."""
    segment = np.minimum(cuts.astype(int), len(arc) - 2)
    points, found = region.project(along(arc, cuts), across(arc[segment + 1] - arc[segment]) / 2)
    points[~found] = arc[np.round(cuts[~found]).astype(int)]
    points[[0, -1]] = arc[[0, -1]]
    return points


def _apart(region: Region, arcs: list[Floats], cuts: list[Floats], walls: list[Floats]) -> Any:
    """Return the boundary as shapely lines, with edges halved until none cuts across another."""
    import shapely

    curves = [_vertices(region, arc, at) for arc, at in zip(arcs, cuts, strict=True)]
    for attempt in range(_ROUNDS):
        edges = np.concatenate([np.stack([c[:-1], c[1:]], axis=1) for c in curves + walls])
        lines = shapely.linestrings(edges)
        middles = [(at[:-1] + at[1:]) / 2 for at in cuts]
        if not arcs:
            break
        bulges = np.concatenate([along(arc, at) for arc, at in zip(arcs, middles, strict=True)])
        curved = lines[: len(bulges)]
        clearance = _CLEARANCE if attempt < _ROUNDS_WITH_CLEARANCE else 0.0
        margin = clearance * shapely.distance(curved, shapely.points(bulges))
        i, j = shapely.STRtree(lines).query(curved, "dwithin", distance=margin)
        shared = (edges[i, :, None] == edges[j, None]).all(axis=3).sum(axis=(1, 2))
        crowded: Ints = i[(shared != 1) & (i != j)]
        if len(crowded) == 0:
            break
        if attempt == _ROUNDS - 1:
            raise _touching(bulges[crowded[0]])
        first = 0
        for k, middle in enumerate(middles):
            halved = np.isin(first + np.arange(len(middle)), crowded)
            first += len(middle)
            if halved.any():
                cuts[k] = np.union1d(cuts[k], middle[halved])
                curves[k] = _vertices(region, arcs[k], cuts[k])
    return shapely.multilinestrings(lines[shapely.length(lines) > 0])
