"""Using Gmsh without leaving a trace in the process, and triangulating polygons with it."""

import ctypes
import locale
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from lagfem.arrays import Floats, Ints
from lagfem.errors import InputError, LagfemError
from lagfem.meshes import simplices
from lagfem.meshes.sizing import CellSize, Size, limit_resolution, rounded

# Gmsh has one global state.
_LOCK = threading.RLock()

# All that shapes our meshes, since a user's open session may have changed any of it.
_OPTIONS = {
    "General.Terminal": 0,
    "General.Verbosity": 1,
    "General.AbortOnError": 2,
    "General.NumThreads": 1,
    "Geometry.AutoCoherence": 0,
    "Geometry.OldRuledSurface": 0,
    "Geometry.ScalingFactor": 1,
    "Geometry.Tolerance": 1e-12,
    "Mesh.Algorithm": 6,
    "Mesh.Algorithm3D": 1,
    "Mesh.AlgorithmSwitchOnFailure": 1,
    "Mesh.ElementOrder": 1,
    "Mesh.FlexibleTransfinite": 0,
    "Mesh.LcIntegrationPrecision": 1e-5,
    "Mesh.MaxNumThreads1D": 1,
    "Mesh.MaxNumThreads2D": 1,
    "Mesh.MaxNumThreads3D": 1,
    "Mesh.MeshOnlyEmpty": 0,
    "Mesh.MeshOnlyVisible": 0,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromCurvature": 0,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeMax": 1e22,
    "Mesh.MeshSizeMin": 0,
    "Mesh.MinimumCircleNodes": 7,
    "Mesh.MinimumCurveNodes": 3,
    "Mesh.MinimumLineNodes": 2,
    "Mesh.Optimize": 1,
    "Mesh.OptimizeNetgen": 0,
    "Mesh.OptimizeThreshold": 0.4,
    "Mesh.RandomFactor": 1e-9,
    "Mesh.RandomFactor3D": 1e-12,
    "Mesh.RandomSeed": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.Renumber": 1,
    "Mesh.SmoothRatio": 1.8,
    "Mesh.Smoothing": 3,
    "Mesh.SubdivisionAlgorithm": 0,
    "Mesh.ToleranceEdgeLength": 0,
}

# How fast cells may grow with the distance from a short boundary edge.
GRADING = 0.4


@dataclass(frozen=True)
class Background:
    """Sizes at the corners of triangles. Gmsh reads them much faster than it calls a function."""

    corners: Floats
    sizes: Floats


@contextmanager
def gmsh_model() -> Iterator[Any]:
    """Give the `gmsh` module with a new, empty model, silent and repeatable. Not collective.

    A session that the user has open gets its model and options back afterwards.
    """
    gmsh = _import_gmsh()
    with _LOCK, ExitStack() as undo:
        if gmsh.isInitialized():
            bounds = [
                [gmsh.option.getNumber(f"General.{end}{axis}") for axis in "XYZ"]
                for end in ("Min", "Max")
            ]
            undo.callback(_return_to, gmsh, gmsh.model.getCurrent(), bounds)
        else:
            with _process_kept():
                gmsh.initialize(readConfigFiles=False, interruptible=False)
            undo.callback(_finalize, gmsh)
        for name, value in _OPTIONS.items():
            undo.callback(gmsh.option.setNumber, name, gmsh.option.getNumber(name))
            gmsh.option.setNumber(name, value)
        gmsh.model.add(f"lagfem-{len(gmsh.model.list())}")
        undo.callback(gmsh.model.remove)
        yield gmsh


def generate(
    gmsh: Any,
    dim: int,
    size: float | Callable[[Floats], float],
    failure: type[Exception] = InputError,
) -> None:
    """Mesh the model.

    Args:
        gmsh: The module, from `gmsh_model`.
        dim: The dimension of the cells.
        size: A number, or a function of one point of shape (3,).
        failure: What to raise if Gmsh fails.
    """
    failures: list[BaseException] = []

    def callback(_dim: int, _tag: int, x: float, y: float, z: float, _size: float) -> float:
        # An exception cannot cross Gmsh. A huge size makes it finish, and then we raise.
        if not failures and callable(size):
            try:
                return float(rounded(size(np.array([x, y, z]))))
            except BaseException as error:
                failures.append(error)
        return 1e22

    if callable(size):
        gmsh.model.mesh.setSizeCallback(callback)
    else:
        gmsh.option.setNumber("Mesh.MeshSizeMax", float(rounded(size)))
    try:
        gmsh.model.mesh.generate(dim)
    except Exception as error:
        failures.append(failure(f"Gmsh could not mesh the region: {error}"))
    if failures:
        raise failures[0]


def extract(
    gmsh: Any, dim: int, failure: type[Exception] = InputError
) -> tuple[Ints, Floats, Ints]:
    """Return the model's node tags, its points in 3D, and its simplices of one dimension."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    _, nodes = gmsh.model.mesh.getElementsByType({1: 1, 2: 2, 3: 4}[dim])
    if len(nodes) == 0:
        raise failure("Gmsh could not mesh the region: it made no cells.")
    row = np.zeros(int(tags.max()) + 1, dtype=np.int64)
    row[tags] = np.arange(len(tags))
    return tags.astype(np.int64), coordinates.reshape(-1, 3).copy(), row[nodes].reshape(-1, dim + 1)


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

    origin, extent = boundary.min(axis=0), np.ptp(boundary, axis=0).max()
    clearance = shapely.minimum_clearance(whole)
    limit_resolution(clearance, extent, np.abs(boundary).max())
    # Gmsh breaks ties by round-off. On a fine lattice, a rescaled region is the same region.
    lattice = 2.0 ** np.floor(np.log2(1e-4 * clearance / extent))
    unit = np.round((boundary - origin) / extent / lattice) * lattice

    with gmsh_model() as gmsh:
        _add_polygons(gmsh, unit, loops, owners)
        gmsh.option.setNumber("Mesh.RandomFactor", min(1e-9, 1e-2 * lattice))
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
    areas = simplices.volumes(points[cells])
    if not (
        kept
        and len(outer) == len(edges)
        and (simplices.find(edges, outer) >= 0).all()
        and areas.min() > 0
        and abs(areas.sum() - whole.area) < 1e-6 * whole.area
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
    x, y = np.round(corners.transpose(2, 0, 1) * 2**26) / 2**26
    sizes = np.exp2(np.round(np.log2(sizes) * 64) / 64)
    view = gmsh.view.add("sizes")
    try:
        gmsh.view.addListData(view, "ST", len(x), np.hstack([x, y, 0 * x, sizes]).ravel())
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

    middles, lengths = edges.mean(axis=1), simplices.edge_lengths(edges)[:, 0]
    short = lengths < 0.61 * size(origin + extent * middles) / extent
    if size.constant is not None and not short.any():
        return size.constant / extent
    tree, lengths = KDTree(middles[short]), lengths[short]
    neighbours = list(range(1, min(len(lengths), 6) + 1))

    def graded(point: Floats) -> float:
        wanted = size(origin + extent * point[None, :2])[0] / extent
        if not neighbours:
            return wanted
        distances, nearest = tree.query(point[:2], k=neighbours)
        return min(wanted, (lengths[nearest] + GRADING * distances).min())

    return graded


def _import_gmsh() -> Any:
    try:
        import gmsh
    except ImportError as error:
        raise LagfemError("Making this mesh needs Gmsh: pip install gmsh") from error
    except OSError as error:
        raise LagfemError(
            f"Gmsh could not load a system library ({error}). On Debian or Ubuntu, run: "
            "sudo apt-get install libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1"
        ) from error
    return gmsh


def _return_to(gmsh: Any, model: str, bounds: list[list[float]]) -> None:
    # Default sizes come from the bounding box of whichever model was synchronised last.
    gmsh.model.add("lagfem-bounds")
    for corner in bounds:
        gmsh.model.geo.addPoint(*corner)
    gmsh.model.geo.synchronize()
    gmsh.model.remove()
    if model in gmsh.model.list():
        gmsh.model.setCurrent(model)


def _finalize(gmsh: Any) -> None:
    with _process_kept():
        gmsh.finalize()


@contextmanager
def _process_kept() -> Iterator[None]:
    """Undo what Gmsh does to signal handlers, search paths and the locale as it starts and stops.

    This goes through the C library, because Python sees none of these changes, and sets handlers
    only from the main thread.
    """
    libc = ctypes.CDLL(None)
    libc.getenv.restype = ctypes.c_char_p
    # Each buffer is larger than any platform's struct sigaction.
    actions = {int(number): ctypes.create_string_buffer(512) for number in signal.Signals}
    actions = {n: action for n, action in actions.items() if libc.sigaction(n, None, action) == 0}
    paths = {name: libc.getenv(name) for name in (b"PATH", b"PYTHONPATH")}
    language = locale.setlocale(locale.LC_ALL)
    try:
        yield
    finally:
        for number, action in actions.items():
            libc.sigaction(number, action, None)
        for name, value in paths.items():
            if value is None:
                os.unsetenv(name)
            else:
                os.putenv(name, value)
        locale.setlocale(locale.LC_ALL, language)
