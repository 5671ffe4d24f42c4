"""Tetrahedra for a region in space: contour it finely, remesh that surface, and fill it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lagfem.base.arrays import Floats, Ints, Mask
from lagfem.base.errors import InputError, format_point
from lagfem.meshes import box, simplices
from lagfem.meshes.gmsh_model import extract, generate, gmsh_model
from lagfem.meshes.sizing import MAX_TURN, Size
from lagfem.meshes.supports.region import Region, Samples
from lagfem.meshes.triangles import GRADING


@dataclass(frozen=True)
class _Units:
    """The coordinates that Gmsh works in: of order one, and free of the input's round-off."""

    origin: Floats
    scale: float

    def of(self, points: Floats) -> Floats:
        return np.round((points - self.origin) / self.scale * 2**18) / 2**18

    def back(self, unit: Floats) -> Floats:
        return self.origin + self.scale * unit


def fill_solid(
    region: Region, samples: Samples, size: Size
) -> tuple[list[tuple[Floats, Ints]], list[Floats]]:
    """Return the points and cells of each piece, and the places of specks too small to follow."""
    from scipy import ndimage

    indices = np.argwhere(samples.inside)
    some = samples.at(indices[:: len(indices) // 512 + 1])
    # Small tetrahedra at the samples stand for the region, each weighted by its share.
    probes = some[:, None] + 1e-3 * samples.spacing * np.eye(4, 3)
    size.limit(probes, weight=6e9 * len(indices) / len(some))

    inside, specks = samples.inside.copy(), []
    for side in (False, True):
        label, _ = ndimage.label(inside == side)
        thick = np.unique(label[ndimage.binary_erosion(inside == side, border_value=1)])
        thin = (label > 0) & ~np.isin(label, thick)
        specks += list(samples.at(np.argwhere(thin)[:1]))
        inside[thin] = not side
    label, count = ndimage.label(inside)
    pieces = [Samples(samples.axes, label == k + 1, samples.spacing) for k in range(count)]
    return [_fill_piece(region, piece, size) for piece in pieces], specks


def _fill_piece(region: Region, samples: Samples, size: Size) -> tuple[Floats, Ints]:
    fine, triangles = _contour(region, samples)
    units = _Units(fine.min(axis=0), np.ptp(fine, axis=0).max())
    sides = box.side_tags(fine[triangles], region.lower, region.upper)
    unit = units.of(fine)
    volume, local = _volume_and_size(unit, triangles, size, units)
    reason = ""
    # A surface that is too coarse for a thin part runs through itself.
    for factor in (1.0, 0.6, 0.36):

        def scaled(point: Floats, factor: float = factor) -> float:
            return factor * local(point)

        try:
            points, faces = _remesh(unit, triangles, sides, scaled)
            walls = (
                np.abs(points[:, None] - units.of(np.array([region.lower, region.upper]))) < 1e-9
            )
            points, faces = _without_short_edges(points, faces, walls)
            surface = _onto_boundary(region, units, points, faces, fine[triangles[sides == 0]])
            points, cells = _fill(surface, faces, units, scaled)
        except _Unfit as error:
            reason = str(error)
            continue
        if abs(simplices.signed_volumes(points[cells]).sum() / units.scale**3 / volume - 1) < 0.1:
            return points, cells
        reason = "the mesh misses part of its volume"
    raise InputError(
        f"The piece of the support near {format_point(fine[0])} could not be meshed ({reason}). "
        "It may have parts or gaps much thinner than h. Reduce h."
    )


class _Unfit(Exception):
    """This attempt gave no valid mesh, and a finer one may."""


def _contour(region: Region, samples: Samples) -> tuple[Floats, Ints]:
    """Return a closed surface with the resolution of the samples, box sides included."""
    from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
    from vtkmodules.vtkCommonDataModel import vtkImageData
    from vtkmodules.vtkFiltersCore import vtkMarchingCubes

    padded = np.pad(samples.inside, 1).astype(np.float32)
    image, cubes = vtkImageData(), vtkMarchingCubes()
    image.SetDimensions(*padded.shape)
    image.GetPointData().SetScalars(numpy_to_vtk(padded.ravel(order="F"), deep=True))
    cubes.SetInputData(image)
    cubes.SetValue(0, 0.5)
    cubes.ComputeNormalsOff()
    cubes.Update()
    # Clipping flattens the part in the padding onto the sides of the box.
    halves = vtk_to_numpy(cubes.GetOutput().GetPoints().GetData()).astype(float) - 1
    halves = halves.clip(0, np.array(samples.inside.shape) - 1)
    halves, index = np.unique(halves, axis=0, return_inverse=True)
    triangles = index.ravel()[vtk_to_numpy(cubes.GetOutput().GetPolys().GetConnectivityArray())]
    triangles = triangles.reshape(-1, 3)
    triangles = triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]
    first, second = (
        samples.at(np.floor(halves).astype(int)),
        samples.at(np.ceil(halves).astype(int)),
    )
    # Keeping off the samples avoids tiny triangles. The new vertices are projected later.
    margin = 0.05 * (second - first)
    return region.crossings(samples, halves, 10).clip(first + margin, second - margin), triangles


def _volume_and_size(
    unit: Floats, triangles: Ints, size: Size, units: _Units
) -> tuple[float, Callable[[Floats], float]]:
    """Return the volume in a surface, and h lowered so that the piece and its holes stay round."""
    shell = _shells(triangles)
    corners, owner = unit[triangles], shell[triangles[:, 0]]
    areas = np.bincount(owner, np.linalg.norm(_normals(corners), axis=1) / 2)
    volumes = np.bincount(owner, np.linalg.det(corners) / 6)
    volume = abs(volumes.sum())
    # 3 V / A is the radius of a ball, and about the thickness of anything thin.
    largest = MAX_TURN * 3 * volume / areas.sum()
    holes = np.flatnonzero(np.abs(volumes) < np.abs(volumes).max())
    centres = np.array([unit[shell == hole].mean(axis=0) for hole in holes]).reshape(-1, 3)
    radii, finest = np.sqrt(areas[holes] / (4 * np.pi)), (3 * np.abs(volumes) / areas)[holes]

    def local(point: Floats) -> float:
        wanted = min(largest, (size.constant or size(units.back(point[None]))[0]) / units.scale)
        if len(holes) == 0:
            return wanted
        distances = (np.linalg.norm(point - centres, axis=1) - radii).clip(0)
        return min(wanted, (MAX_TURN * finest + GRADING * distances).min())

    return volume, local


def _remesh(
    unit: Floats, triangles: Ints, sides: Ints, size: Callable[[Floats], float]
) -> tuple[Floats, Ints]:
    """Cover a surface with even triangles, keeping the lines where it meets the box."""
    edges = simplices.facets_of(triangles)
    label = simplices.labels(edges)
    if (np.bincount(label) != 2).any():
        raise _Unfit("its surface touches itself")
    pairs = np.argsort(label, kind="stable").reshape(-1, 2)
    creases = edges[pairs[sides[pairs[:, 0] // 3] != sides[pairs[:, 1] // 3], 0]]
    with gmsh_model() as gmsh:
        mesh = gmsh.model.mesh
        surface = gmsh.model.addDiscreteEntity(2)
        mesh.addNodes(2, surface, np.arange(1, len(unit) + 1), unit.ravel())
        mesh.addElementsByType(surface, 2, [], triangles.ravel() + 1)
        if len(creases):
            mesh.addElementsByType(gmsh.model.addDiscreteEntity(1), 1, [], creases.ravel() + 1)
        try:
            mesh.classifySurfaces(np.pi, True, True, np.pi)
            mesh.createGeometry()
        except Exception as error:
            raise _Unfit(error) from error
        generate(gmsh, 2, size, _Unfit)
        _, points, faces = extract(gmsh, 2, _Unfit)
    return points, faces


def _without_short_edges(points: Floats, faces: Ints, walls: Mask) -> tuple[Floats, Ints]:
    """Collapse the short edges that Gmsh leaves where its patches of the surface meet.

    Args:
        points: The surface's points.
        faces: Its triangles.
        walls: For each point, the sides of the box that it must stay in.
    """
    # A vertex on the contour must stay on that too.
    front = np.isin(np.arange(len(points)), faces[~walls[faces].all(axis=1).any(axis=(1, 2))])
    walls = np.column_stack([walls.reshape(len(points), -1), front])
    pairs, lengths = simplices.edge_pairs(3), simplices.edge_lengths(points[faces])
    short = lengths < 0.37 * lengths.max(axis=1, keepdims=True)
    edges = faces[:, pairs][short]
    for keep, drop in np.unique(np.concatenate([edges, edges[:, ::-1]]), axis=0):
        kept, moved = (faces == keep).any(axis=1), (faces == drop).any(axis=1)
        # With more neighbours in common than the two beside the edge, the surface would pinch.
        common = np.intersect1d(faces[kept], faces[moved])
        if (kept & moved).sum() != 2 or len(common) != 4 or (walls[drop] & ~walls[keep]).any():
            continue
        merged = np.where(faces == drop, keep, faces)
        old, new = (_normals(points[f[moved & ~kept]]) for f in (faces, merged))
        sizes = np.linalg.norm(old, axis=1) * np.linalg.norm(new, axis=1)
        if (np.sum(old * new, axis=1) > 0.7 * sizes).all():
            faces = merged[~(kept & moved)]
    used, faces = np.unique(faces, return_inverse=True)
    return points[used], faces.reshape(-1, 3)


def _onto_boundary(
    region: Region, units: _Units, unit: Floats, faces: Ints, front: Floats
) -> Floats:
    """Put a remeshed surface exactly on the box's sides and on the contour.

    Args:
        region: The region.
        units: The coordinates of `unit`.
        unit: The surface's points.
        faces: Its triangles.
        front: The corners of the fine triangles on the contour.
    """
    from scipy.spatial import KDTree

    points = units.back(unit)
    for wall in (region.lower, region.upper):
        points = np.where(np.abs(unit - units.of(wall)) < 1e-9, wall, points)
    free = np.unique(faces[box.side_tags(points[faces], region.lower, region.upper) == 0])
    if len(free) == 0 or len(front) == 0:
        return points
    _, nearest = KDTree(front.mean(axis=1)).query(points[free], k=[1, 2, 3, 4])
    normals = _normals(front)[nearest].sum(axis=1)
    normals[_on_box(region, points[free])] = 0
    reach = 2 * simplices.edge_lengths(front).mean()
    normals *= reach / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-300)
    points[free], found = region.project(points[free], normals)
    # On a crease the normal may pass the region by, and some other direction will not.
    for direction in np.indices((3, 3, 3)).reshape(3, -1).T[:13] - 1:
        lost = free[~found]
        steps = np.where(_on_box(region, points[lost]), 0, reach * direction / 2)
        points[lost], found[~found] = region.project(points[lost], steps)
    if not found.all():
        raise _Unfit("a vertex is not on its surface")
    return points


def _on_box(region: Region, points: Floats) -> Mask:
    """Say which coordinates of the points are those of a side of the box."""
    return (points == region.lower) | (points == region.upper)


def _fill(
    surface: Floats, faces: Ints, units: _Units, size: Callable[[Floats], float]
) -> tuple[Floats, Ints]:
    if (np.bincount(simplices.labels(simplices.facets_of(faces))) != 2).any():
        raise _Unfit("its surface is not closed")
    unit, shell = units.of(surface), _shells(faces)
    with gmsh_model() as gmsh:
        # Gmsh tells a cavity from the solid only if its surface is an entity of its own.
        tags = [gmsh.model.addDiscreteEntity(2) for _ in range(shell.max() + 1)]
        gmsh.model.mesh.addNodes(2, tags[0], np.arange(1, len(unit) + 1), unit.ravel())
        for k, tag in enumerate(tags):
            gmsh.model.mesh.addElementsByType(
                tag, 2, [], faces[shell[faces[:, 0]] == k].ravel() + 1
            )
        gmsh.model.geo.addVolume([gmsh.model.geo.addSurfaceLoop(tags)])
        gmsh.model.geo.synchronize()
        generate(gmsh, 3, size, _Unfit)
        _, points, cells = extract(gmsh, 3, _Unfit)
    cells = simplices.oriented(points, cells)
    kept = np.array_equal(points[: len(unit)], unit)
    points = units.back(points)
    points[: len(unit)] = surface
    outer = simplices.boundary_facets(cells)
    if not kept or len(outer) != len(faces) or (simplices.find(outer, faces) < 0).any():
        raise _Unfit("Gmsh changed its surface")
    if (
        simplices.signed_volumes(points[cells]).min() <= 0
        or simplices.quality(points[cells]).min() < 1e-3
    ):
        raise _Unfit("a cell is flat")
    return points, cells


def _shells(triangles: Ints) -> Ints:
    """Number the connected surfaces, and return each vertex's."""
    from scipy.sparse import coo_array, csgraph

    links = (np.ones(triangles.size), (triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()))
    return csgraph.connected_components(coo_array(links, shape=(triangles.max() + 1,) * 2))[1]


def _normals(corners: Floats) -> Floats:
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
