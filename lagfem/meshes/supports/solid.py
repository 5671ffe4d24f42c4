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
from lagfem.meshes.supports.surface import area_normals, contour, shells, without_short_edges
from lagfem.meshes.triangles import GRADING

# Positions are rounded to this lattice, which is much finer than the samples.
_STEPS_PER_UNIT = 2**18
# A point is on a side of the box within this distance, far below the lattice's spacing.
_ON_SIDE = 1e-9
# The cells are estimated from this many tetrahedra, small enough, in spacings, to stay inside.
_PROBES = 512
_PROBE_SIZE = 1e-3
_PROBES_PER_SAMPLE = 6 / _PROBE_SIZE**3
# The size is multiplied by each of these in turn. Each gives about five times the cells.
_SIZE_FACTORS = (1.0, 0.6, 0.36)
# Flat facets lose a few percent of a round piece's volume. A larger loss means a missing part.
_VOLUME_TOLERANCE = 0.1
# A cell of lower quality than this, where 1 is regular, calls for another attempt.
_FLAT_QUALITY = 1e-3
# A vertex's normal is the mean over its four nearest fine triangles, since one alone is rough.
_NEAREST_TRIANGLES = (1, 2, 3, 4)
# The fine surface is within one of its edges of the contour, so twice that is searched.
_REACH = 2
# From the middle of a cube to its 26 neighbours, with one of each opposite pair.
_DIRECTIONS = np.indices((3, 3, 3)).reshape(3, -1).T[:13] - 1


@dataclass(frozen=True)
class _Units:
    """The coordinates that Gmsh works in: of order one, and free of the input's round-off."""

    origin: Floats
    scale: float

    def of(self, points: Floats) -> Floats:
        return np.round((points - self.origin) / self.scale * _STEPS_PER_UNIT) / _STEPS_PER_UNIT

    def back(self, unit: Floats) -> Floats:
        return self.origin + self.scale * unit


def fill_solid(
    region: Region, samples: Samples, size: Size
) -> tuple[list[tuple[Floats, Ints]], list[Floats]]:
    """Return the points and cells of each piece, and the places of specks too small to follow."""
    from scipy import ndimage

    indices = np.argwhere(samples.inside)
    some = samples.at(indices[:: len(indices) // _PROBES + 1])
    # Small tetrahedra at the samples stand for the region, each weighted by its share.
    probes = some[:, None] + _PROBE_SIZE * samples.spacing * np.eye(4, 3)
    size.limit(probes, weight=_PROBES_PER_SAMPLE * len(indices) / len(some))

    inside = samples.inside.copy()
    specks = []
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
    """Mesh one connected piece, trying finer surfaces until its volume comes out right."""
    fine, triangles = contour(region, samples)
    units = _Units(fine.min(axis=0), np.ptp(fine, axis=0).max())
    sides = box.side_tags(fine[triangles], region.lower, region.upper)
    unit = units.of(fine)
    volume, local = _volume_and_size(unit, triangles, size, units)
    reason = ""
    # A surface that is too coarse for a thin part runs through itself.
    for factor in _SIZE_FACTORS:

        def scaled(point: Floats, factor: float = factor) -> float:
            return factor * local(point)

        try:
            points, faces = _remesh(unit, triangles, sides, scaled)
            walls = (
                np.abs(points[:, None] - units.of(np.array([region.lower, region.upper])))
                < _ON_SIDE
            )
            points, faces = without_short_edges(points, faces, walls)
            surface = _onto_boundary(region, units, points, faces, fine[triangles[sides == 0]])
            points, cells = _fill(surface, faces, units, scaled)
        except _Unfit as error:
            reason = str(error)
            continue
        meshed = simplices.signed_volumes(points[cells]).sum() / units.scale**3
        if abs(meshed / volume - 1) < _VOLUME_TOLERANCE:
            return points, cells
        reason = "the mesh misses part of its volume"
    raise InputError(
        f"The piece of the support near {format_point(fine[0])} could not be meshed ({reason}). "
        "It may have parts or gaps much thinner than h. Reduce h."
    )


class _Unfit(Exception):
    """This attempt gave no valid mesh, and a finer one may."""


def _volume_and_size(
    unit: Floats, triangles: Ints, size: Size, units: _Units
) -> tuple[float, Callable[[Floats], float]]:
    """Return the volume in a surface, and h lowered so that the piece and its holes stay round."""
    shell = shells(triangles)
    corners = unit[triangles]
    owner = shell[triangles[:, 0]]
    areas = np.bincount(owner, np.linalg.norm(area_normals(corners), axis=1) / 2)
    volumes = np.bincount(owner, np.linalg.det(corners) / 6)
    volume = abs(volumes.sum())
    # 3 V / A is the radius of a ball, and about the thickness of anything thin.
    largest = MAX_TURN * 3 * volume / areas.sum()
    holes = np.flatnonzero(np.abs(volumes) < np.abs(volumes).max())
    centres = np.array([unit[shell == hole].mean(axis=0) for hole in holes]).reshape(-1, 3)
    radii = np.sqrt(areas[holes] / (4 * np.pi))
    finest = (3 * np.abs(volumes) / areas)[holes]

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
        points = np.where(np.abs(unit - units.of(wall)) < _ON_SIDE, wall, points)
    free = np.unique(faces[box.side_tags(points[faces], region.lower, region.upper) == 0])
    if len(free) == 0 or len(front) == 0:
        return points
    _, nearest = KDTree(front.mean(axis=1)).query(points[free], k=_NEAREST_TRIANGLES)
    normals = area_normals(front)[nearest].sum(axis=1)
    normals[_on_box(region, points[free])] = 0
    reach = _REACH * simplices.edge_lengths(front).mean()
    normals *= reach / np.linalg.norm(normals, axis=1, keepdims=True).clip(np.finfo(float).tiny)
    points[free], found = region.project(points[free], normals)
    # On a crease the normal may pass the region by, and some other direction will not.
    for direction in _DIRECTIONS:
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
    """Fill a closed surface with tetrahedra and keep its triangles, or raise `_Unfit`."""
    if (np.bincount(simplices.labels(simplices.facets_of(faces))) != 2).any():
        raise _Unfit("its surface is not closed")
    unit = units.of(surface)
    shell = shells(faces)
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
        or simplices.quality(points[cells]).min() < _FLAT_QUALITY
    ):
        raise _Unfit("a cell is flat")
    return points, cells
