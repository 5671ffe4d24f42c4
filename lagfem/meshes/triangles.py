"""Filling polygons with triangles."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import InputError
from lagfem.meshes import simplices
from lagfem.meshes.gmsh_model import extract, generate, gmsh_model
from lagfem.meshes.sizing import CellSize, Size, limit_resolution

# How fast cells may grow with the distance from a short boundary edge.
GRADING = 0.4
# An edge is short below this fraction of h. It is not round, so that round inputs give no ties.
_SHORT = 0.61
# The size at a point is bounded by this many of the nearest short edges. Further ones seldom bind.
_NEAREST_EDGES = 6
# The lattice's spacing, over the narrowest gap in the region: too fine to change its shape.
_LATTICE = 1e-4
# Gmsh shakes points to break ties: by its default, but by much less than the lattice's spacing.
_SHAKE = 1e-9
_SHAKE_PER_LATTICE = 1e-2
# The cells' area may differ from the region's by this fraction, which allows only for round-off.
_AREA_TOLERANCE = 1e-6
# A background's positions and sizes are rounded, so that round-off does not change the mesh.
_STEPS_PER_UNIT = 2**26
_STEPS_PER_OCTAVE = 64


@dataclass(frozen=True)
class Background:
    """Sizes at the corners of triangles. Gmsh reads them much faster than it calls a function."""

    corners: Floats
    sizes: Floats


def triangulate(region: Any, h: CellSize | Size | Background) -> tuple[Floats, Ints]:
    """Fill polygons with triangles, adding no point to their boundary. Not collective.

    Args:
        region: A shapely `Polygon` or `MultiPolygon`, or a list of polygons, holes allowed.
        h: The size of cells inside. They shrink towards boundary edges that are much shorter.

    Returns:
        The points and the counterclockwise cells. The points start with the boundary vertices,
        bit for bit, in the order of `shapely.get_coordinates` with repeats left out.
    """
    import shapely

    size = h if isinstance(h, Size | Background) else Size(h)
    polygons = shapely.get_parts(region)
    if len(polygons) == 0 or (shapely.get_type_id(polygons) != shapely.GeometryType.POLYGON).any():
        raise InputError("The region to triangulate must consist of polygons.")
    whole = shapely.multipolygons(polygons)
    if whole.is_empty or not whole.is_valid:
        reason = "it is empty" if whole.is_empty else shapely.is_valid_reason(whole)
        raise InputError(f"The region cannot be triangulated: {reason}.")
    if isinstance(size, Size):
        size.limit(coarse_triangles(whole))
    rings, owners = shapely.get_rings(polygons, return_index=True)
    boundary, loops = _number_vertices([shapely.get_coordinates(ring) for ring in rings])
    edges = np.concatenate([np.column_stack([loop, np.roll(loop, -1)]) for loop in loops])

    origin = boundary.min(axis=0)
    extent = np.ptp(boundary, axis=0).max()
    clearance = shapely.minimum_clearance(whole)
    limit_resolution(clearance, extent, np.abs(boundary).max())
    # Gmsh breaks ties by round-off. On a fine lattice, a rescaled region is the same region.
    lattice = 2.0 ** np.floor(np.log2(_LATTICE * clearance / extent))
    unit = np.round((boundary - origin) / extent / lattice) * lattice

    with gmsh_model() as gmsh:
        _add_polygons(gmsh, unit, loops, owners)
        gmsh.option.setNumber("Mesh.RandomFactor", min(_SHAKE, _SHAKE_PER_LATTICE * lattice))
        if isinstance(size, Size):
            generate(gmsh, 2, _graded_size(size, unit[edges], origin, extent))
        else:
            _generate_on_background(gmsh, (size.corners - origin) / extent, size.sizes / extent)
        tags, points, cells = extract(gmsh, 2)
        fixed, _, _ = gmsh.model.mesh.getNodes(0, -1)
    # Gmsh lists the nodes of its geometric points first, in the order they were added.
    kept = np.array_equal(tags[: len(boundary)], fixed)
    kept = kept and np.array_equal(points[: len(boundary), :2], unit)
    points = origin + extent * points[:, :2]
    points[: len(boundary)] = boundary
    cells = simplices.oriented(points, cells)
    outer = simplices.boundary_facets(cells)
    areas = simplices.signed_volumes(points[cells])
    if not (
        kept
        and len(outer) == len(edges)
        and (simplices.find(edges, outer) >= 0).all()
        and areas.min() > 0
        and abs(areas.sum() - whole.area) < _AREA_TOLERANCE * whole.area
    ):
        raise InputError("Gmsh could not fill the region. Its boundary may nearly touch itself.")
    return points, cells


def coarse_triangles(region: Any) -> Floats:
    """Return triangles of any shape that fill a shapely region, of shape (n, 3, 2)."""
    import shapely

    triangles = shapely.constrained_delaunay_triangles(region)
    return shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]


def _number_vertices(rings: list[Floats]) -> tuple[Floats, list[Ints]]:
    """Return the distinct vertices in their given order, and each ring as indices into them."""
    stacked = np.concatenate(rings)
    _, first, inverse = np.unique(stacked, axis=0, return_index=True, return_inverse=True)
    index = np.argsort(np.argsort(first))[inverse.ravel()]
    loops = np.split(index, np.cumsum([len(ring) for ring in rings])[:-1])
    return stacked[np.sort(first)], [loop[:-1][loop[:-1] != loop[1:]] for loop in loops]


def _add_polygons(gmsh: Any, points: Floats, loops: list[Ints], owners: Ints) -> None:
    """Give Gmsh the loops of each polygon, with edges that it may not cut."""
    geo = gmsh.model.geo
    for tag, (x, y) in enumerate(points.tolist(), start=1):
        geo.addPoint(x, y, 0.0, tag=tag)
    surfaces: dict[int, list[int]] = {}
    for loop, owner in zip(loops, owners, strict=True):
        lines = [geo.addLine(a + 1, b + 1) for a, b in zip(loop, np.roll(loop, -1), strict=True)]
        for line in lines:
            geo.mesh.setTransfiniteCurve(line, 2)
        surfaces.setdefault(owner, []).append(geo.addCurveLoop(lines))
    for rings in surfaces.values():
        geo.addPlaneSurface(rings)
    geo.synchronize()


def _generate_on_background(gmsh: Any, corners: Floats, sizes: Floats) -> None:
    """Mesh with sizes given on triangles, rounded so that round-off cannot change the mesh."""
    x, y = np.round(corners.transpose(2, 0, 1) * _STEPS_PER_UNIT) / _STEPS_PER_UNIT
    sizes = np.exp2(np.round(np.log2(sizes) * _STEPS_PER_OCTAVE) / _STEPS_PER_OCTAVE)
    # Where the triangles overlap or leave a gap, Gmsh's answer depends on their order.
    rows = np.hstack([x, y, 0 * x, sizes])[np.lexsort([y.sum(axis=1), x.sum(axis=1)])]
    view = gmsh.view.add("sizes")
    try:
        gmsh.view.addListData(view, "ST", len(x), rows.ravel())
        field = gmsh.model.mesh.field.add("PostView")
        gmsh.model.mesh.field.setNumber(field, "ViewTag", view)
        gmsh.model.mesh.field.setAsBackgroundMesh(field)
        gmsh.option.setNumber("Mesh.Smoothing", 1)
        generate(gmsh, 2, sizes.max())
    finally:
        gmsh.view.remove(view)


def _graded_size(
    size: Size, edges: Floats, origin: Floats, extent: float
) -> float | Callable[[Floats], float]:
    """Return h in unit coordinates, lowered near short edges so that cells keep their shape."""
    from scipy.spatial import KDTree

    middles = edges.mean(axis=1)
    lengths = simplices.edge_lengths(edges)[:, 0]
    short = lengths < _SHORT * size(origin + extent * middles) / extent
    if size.constant is not None and not short.any():
        return size.constant / extent
    tree = KDTree(middles[short])
    lengths = lengths[short]
    neighbours = list(range(1, min(len(lengths), _NEAREST_EDGES) + 1))

    def graded(point: Floats) -> float:
        wanted = size(origin + extent * point[None, :2])[0] / extent
        if not neighbours:
            return wanted
        distances, nearest = tree.query(point[:2], k=neighbours)
        return min(wanted, (lengths[nearest] + GRADING * distances).min())

    return graded


def without_spans(points: Floats, cells: Ints, exempt: Floats) -> tuple[Floats, Ints]:
    """Halve the inner edges that join two points of the boundary, unless one is `exempt`."""
    outer = np.zeros(len(points), dtype=bool)
    outer[simplices.boundary_facets(cells)] = True
    outer &= ~np.isin(points @ [1, 1j], exempt @ [1, 1j])
    while True:
        # Each row is a cell, turned so that its first two vertices are one of its edges.
        turned = np.concatenate([np.roll(cells, -k, axis=1) for k in range(3)])
        rows = np.flatnonzero(outer[turned[:, :2]].all(axis=1))
        twins = simplices.labels(turned[rows, :2])
        rows = rows[np.argsort(twins, kind="stable")][np.bincount(twins)[np.sort(twins)] == 2]
        pairs = rows.reshape(-1, 2)
        if not len(pairs):
            return points, cells
        # A cell is split once in a round, for the first of its edges.
        owners = pairs % len(cells)
        first = np.full(len(cells), len(pairs))
        np.minimum.at(first, owners, np.arange(len(pairs))[:, None])
        pairs = pairs[(first[owners] == np.arange(len(pairs))[:, None]).all(axis=1)]
        a, b, c = turned[pairs.ravel()].T
        middle = (len(points) + np.arange(len(pairs))).repeat(2)
        points = np.concatenate([points, (points[a[::2]] + points[b[::2]]) / 2])
        outer = np.append(outer, np.zeros(len(pairs), dtype=bool))
        halves = np.concatenate(
            [np.stack([a, middle, c], axis=1), np.stack([middle, b, c], axis=1)]
        )
        cells = np.concatenate([np.delete(cells, pairs.ravel() % len(cells), axis=0), halves])
