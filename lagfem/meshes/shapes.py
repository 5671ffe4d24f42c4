"""Meshes of simple shapes. Each is made on rank 0 and then shared out."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from lagfem.base import checks
from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import InputError
from lagfem.base.parallel import Comm, on_root
from lagfem.meshes import box, memory, simplices
from lagfem.meshes.gmsh_model import extract, generate, gmsh_model
from lagfem.meshes.mesh import Mesh, MeshData, Snap, distribute
from lagfem.meshes.sizing import (
    MAX_CELLS,
    MAX_TURN,
    CellSize,
    Size,
    along,
    limit_cells,
    limit_resolution,
    rounded,
)
from lagfem.meshes.triangles import coarse_triangles, triangulate

_SEGMENTS = round(2 * np.pi / MAX_TURN)
# A number of edges is not rounded up for this much over a whole number, which may be round-off.
_COUNT_SLACK = 1e-3
# A round shape must be resolved in floating point to one part in this many of its radius.
_PARTS_OF_RADIUS = 100
# h is sampled at this many points round a circle. Every fourth is enough to estimate the cells.
_CIRCLE_SAMPLES = 256
_COARSE_STRIDE = 4
# A ball's cells are estimated on a grid with this many boxes along a radius.
_BOXES_PER_RADIUS = 3
# OpenCASCADE merges points 1e-7 apart, so a box's limit on thinness is this much stricter.
_SOLID_MARGIN = 100
# Gmsh's points on a side of the unit box are off it by less than this.
_ON_SIDE = 1e-10


def interval(
    a: float,
    b: float,
    cells: int | None = None,
    *,
    h: CellSize | None = None,
    comm: Comm = MPI.COMM_WORLD,
) -> Mesh:
    """Mesh [a, b]. The ends have the tags left = 1 and right = 2.

    Args:
        a: The left end.
        b: The right end.
        cells: The number of equal cells.
        h: In the place of that, their length: a number, or a function of `x[0]`.
        comm: The ranks that share the mesh.
    """
    lower = np.array([checks.finite("a", a)])
    upper = np.array([checks.finite("b", b)])
    if not a < b:
        raise InputError(f"a must be less than b, not a = {a!r} and b = {b!r}.")
    if (cells is None) == (h is None):
        raise InputError("An interval takes either the number of its cells, or their length h.")
    if cells is None:
        assert h is not None
        return rectangle(lower, upper, h, comm=comm)
    counts = np.array([checks.whole("cells", cells, 1, MAX_CELLS)])
    memory.check_running(comm, cells / comm.size, 1)
    on_root(comm, lambda: memory.check_making(cells, 1))
    return _build(comm, lambda: _tag_sides(*_grid(lower, upper, counts), lower, upper))


def rectangle(
    lower: ArrayLike,
    upper: ArrayLike,
    h: CellSize,
    *,
    structured: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> Mesh:
    """Mesh a rectangle, or a box if the corners have three components.

    The sides have the tags left = 1 and right = 2 (x), bottom = 3 and top = 4 (y), and
    front = 5 and back = 6 (z).

    Args:
        lower: The corner with the smallest coordinates.
        upper: The opposite corner.
        h: The length of edges: a number, or a function of `x[0], x[1], ...`.
        structured: Split a regular grid, whose spacing is at most `h`, into simplices.
        comm: The ranks that share the mesh.
    """
    low, high = box.corners(lower, upper)
    size = Size(h)
    if not isinstance(structured, bool | np.bool_):
        raise InputError(f"structured must be True or False, not {structured!r}.")

    def make() -> tuple[Floats, Ints]:
        if structured:
            if size.constant is None:
                raise InputError("A structured mesh needs a number for h, not a function.")
            counts = np.maximum(1, np.ceil((high - low) / size.constant - _COUNT_SLACK))
            limit_cells(np.prod(counts * np.arange(1, len(low) + 1)), len(low))
            return _grid(low, high, counts.astype(int))
        size.limit(box.coarse_cells(low, high))
        return (_fill_interval, _fill_rectangle, _fill_box)[len(low) - 1](low, high, size)

    return _build(comm, lambda: _tag_sides(*make(), low, high))


def disk(
    radius: float, h: CellSize, *, center: ArrayLike = (0.0, 0.0), comm: Comm = MPI.COMM_WORLD
) -> Mesh:
    """Mesh a disk. Its boundary has at least 16 edges, and the tag boundary = 1.

    Args:
        radius: The radius. The boundary vertices lie on the circle.
        h: The length of edges: a number, or a function of `x[0], x[1]`.
        center: The position of the centre.
        comm: The ranks that share the mesh.
    """
    radius = checks.positive("radius", radius)
    middle = _center(center, 2)
    size = Size(h)

    def circle(turns: Floats) -> Floats:
        angles = 2 * np.pi * turns
        return middle + radius * np.column_stack([np.cos(angles), np.sin(angles)])

    def make() -> MeshData:
        import shapely

        limit_resolution(radius / _PARTS_OF_RADIUS, 0.0, np.abs(middle).max())
        outline = circle(np.linspace(0, 1, _CIRCLE_SAMPLES + 1))
        size.limit(coarse_triangles(shapely.Polygon(outline[:-1:_COARSE_STRIDE])))
        turns = size.divide(outline, _SEGMENTS) / _CIRCLE_SAMPLES
        # Where h varies, the total may be enough and single edges still too long.
        parts = np.ceil(np.diff(turns) * _SEGMENTS - _COUNT_SLACK).clip(1)
        ends = np.concatenate([[0], np.cumsum(parts)])
        turns = np.interp(np.arange(ends[-1]), ends, turns)
        return _tag_all(*triangulate(shapely.Polygon(circle(turns)), size))

    return _build(comm, make, partial(_onto_sphere, middle, radius))


def ball(
    radius: float, h: CellSize, *, center: ArrayLike = (0.0, 0.0, 0.0), comm: Comm = MPI.COMM_WORLD
) -> Mesh:
    """Mesh a ball. Its boundary has the tag boundary = 1.

    Args:
        radius: The radius. The boundary vertices lie on the sphere.
        h: The length of edges: a number, or a function of `x[0], x[1], x[2]`. It is capped at a
            sixteenth of the equator.
        center: The position of the centre.
        comm: The ranks that share the mesh.
    """
    radius = checks.positive("radius", radius)
    middle = _center(center, 3)
    size = Size(h)

    def make() -> MeshData:
        limit_resolution(radius / _PARTS_OF_RADIUS, 0.0, np.abs(middle).max())
        lattice, cells = simplices.grid(np.full(3, 2 * _BOXES_PER_RADIUS))
        cube = lattice / _BOXES_PER_RADIUS - 1
        shrink = np.abs(cube).max(axis=1) / np.linalg.norm(cube, axis=1).clip(np.finfo(float).tiny)
        size.limit((middle + radius * cube * shrink[:, None])[cells])
        with gmsh_model() as gmsh:
            gmsh.model.occ.addSphere(0, 0, 0, 1)
            unit, cells = _fill_solid(gmsh, size, middle, radius, MAX_TURN)
        return _tag_all(middle + radius * unit, cells)

    return _build(comm, make, partial(_onto_sphere, middle, radius))


def polygon(
    points: ArrayLike, h: CellSize, *, holes: Sequence[ArrayLike] = (), comm: Comm = MPI.COMM_WORLD
) -> Mesh:
    """Mesh a polygon. The side from point k to the next has the tag k + 1.

    Args:
        points: The corners in order, either way round, of shape (n, 2).
        h: The length of edges: a number, or a function of `x[0], x[1]`.
        holes: The corners of each hole. The tags of their sides follow on, hole by hole.
        comm: The ranks that share the mesh.
    """
    if not isinstance(holes, Sequence | np.ndarray):
        raise InputError(f"holes must be a list of polygons, not {holes!r}.")
    rings = [_ring("points", points), *(_ring(f"holes[{k}]", p) for k, p in enumerate(holes))]
    size = Size(h)
    return _build(comm, lambda: _fill_polygon(rings, size))


def _build(comm: Comm, make: Callable[[], MeshData], snap: Snap | None = None) -> Mesh:
    return distribute(comm, on_root(comm, make, share=False), snap)


def _center(center: ArrayLike, dim: int) -> Floats:
    middle = box.coordinates("center", center)
    if middle.shape != (dim,):
        raise InputError(f"center must have {dim} components, not {center!r}.")
    return middle


def _ring(name: str, points: ArrayLike) -> Floats:
    """Check the corners of a polygon, and drop the last if it repeats the first."""
    ring = box.coordinates(name, points)
    if ring.ndim == 2 and len(ring) > 1 and (ring[0] == ring[-1]).all():
        ring = ring[:-1]
    if ring.ndim != 2 or ring.shape[1] != 2 or len(ring) < 3:
        raise InputError(f"{name} must list at least three corners (x, y), not {points!r:.200}.")
    repeated = (ring == np.roll(ring, -1, axis=0)).all(axis=1)
    if repeated.any():
        raise InputError(f"Corner {repeated.argmax()} of {name} is repeated. Give it once.")
    return ring


def _onto_sphere(center: Floats, radius: float, points: Floats) -> Floats:
    offsets = points - center
    return center + offsets * (radius / np.linalg.norm(offsets, axis=1, keepdims=True))


def _tag_all(points: Floats, cells: Ints) -> MeshData:
    facets = simplices.boundary_facets(cells)
    return MeshData(points, cells, facets, np.ones(len(facets), dtype=np.int32), {"boundary": 1})


def _tag_sides(points: Floats, cells: Ints, lower: Floats, upper: Floats) -> MeshData:
    on_side = ((points == lower) | (points == upper)).any(axis=1)
    facets = simplices.facets_of(cells[on_side[cells].any(axis=1)])
    tags = box.side_tags(points[facets], lower, upper)
    return MeshData(points, cells, facets[tags > 0], tags[tags > 0], box.side_names(len(lower)))


def _grid(lower: Floats, upper: Floats, counts: Ints) -> tuple[Floats, Ints]:
    limit_resolution(((upper - lower) / counts).min(), 0.0, np.abs([lower, upper]).max())
    lattice, cells = simplices.grid(counts)
    points = box.stretch(lattice / counts, lower, upper)
    return points, simplices.oriented(points, cells)


def _fill_interval(lower: Floats, upper: Floats, size: Size) -> tuple[Floats, Ints]:
    ends = np.array([lower, upper])
    points = along(ends, size.divide(ends))
    return points, simplices.grid(np.array([len(points) - 1]))[1]


def _fill_rectangle(lower: Floats, upper: Floats, size: Size) -> tuple[Floats, Ints]:
    ring = box.stretch(np.array([[0, 0], [1, 0], [1, 1], [0, 1]]), lower, upper)
    data = _fill_polygon([ring], size)
    return data.points, data.cells


def _fill_box(lower: Floats, upper: Floats, size: Size) -> tuple[Floats, Ints]:
    """Mesh a box in units of its longest side, and put the outer nodes exactly on its sides."""
    extent = (upper - lower).max()
    limit_resolution((upper - lower).min(), _SOLID_MARGIN * extent, np.abs([lower, upper]).max())
    sides = rounded((upper - lower) / extent)
    with gmsh_model() as gmsh:
        gmsh.model.occ.addBox(0, 0, 0, *sides)
        unit, cells = _fill_solid(gmsh, size, lower, extent, 1.0)
    unit = unit / sides
    unit = np.where(np.abs(unit - np.round(unit)) < _ON_SIDE, np.round(unit), unit)
    return box.stretch(unit, lower, upper), cells


def _fill_solid(
    gmsh: Any, size: Size, origin: Floats, scale: float, largest: float
) -> tuple[Floats, Ints]:
    """Mesh the model's solid, whose point p stands for `origin + scale * p`."""

    def local(point: Floats) -> float:
        return min(largest, size(origin + scale * point[None])[0] / scale)

    gmsh.model.occ.synchronize()
    generate(gmsh, 3, local if size.constant is None else min(largest, size.constant / scale))
    _, points, cells = extract(gmsh, 3)
    return points, simplices.oriented(points, cells)


def _fill_polygon(rings: list[Floats], size: Size) -> MeshData:
    """Mesh a polygon with holes. Its sides are tagged from 1, in the order given."""
    import shapely

    region = shapely.Polygon(rings[0], rings[1:])
    if not region.is_valid or not region.boundary.is_simple:
        reason = "two boundaries touch" if region.is_valid else shapely.is_valid_reason(region)
        raise InputError(
            "The polygon must enclose an area and not cross or touch itself, and its holes must "
            f"lie apart inside it. Found: {reason}."
        )
    size.limit(coarse_triangles(region))
    loops = []
    edges = []
    counts = []
    first = 0
    for ring in rings:
        sides = np.stack([ring, np.roll(ring, -1, axis=0)], axis=1)
        pieces = [along(side, size.divide(side)[:-1]) for side in sides]
        counts += [len(piece) for piece in pieces]
        loops.append(np.concatenate(pieces))
        index = first + np.arange(len(loops[-1]))
        edges.append(np.column_stack([index, np.roll(index, -1)]))
        first += len(index)
    points, cells = triangulate(shapely.Polygon(loops[0], loops[1:]), size)
    tags = np.repeat(np.arange(1, len(counts) + 1), counts)
    return MeshData(points, cells, np.concatenate(edges), tags)
