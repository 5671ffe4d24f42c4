"""A new moving mesh for the present density in 1D and 2D, on one rank."""

from contextlib import suppress
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import shapely
from scipy.spatial import KDTree

from lagfem.base.arrays import Floats, Ints
from lagfem.body.body import Body
from lagfem.body.boundaries import FREE, SLIDING, UNTAGGED, BoundaryFacets, find_boundary
from lagfem.body.curving import blended, curved
from lagfem.fem.layout import Layout
from lagfem.fem.reference import barycentric
from lagfem.flows.wasserstein import quadrature_degree
from lagfem.meshes.mesh import MeshData, distribute
from lagfem.remeshing.container import NO_WALL, Container
from lagfem.remeshing.line import cover_line
from lagfem.remeshing.plane import Cover, cover_plane
from lagfem.remeshing.pressure import with_pressure
from lagfem.remeshing.source import Source
from lagfem.remeshing.transfer import transfer

# A coarser mesh than this cannot follow a support that changes its shape.
_FEWEST_CELLS = {1: 16, 2: 100}
# A transfer that changes the mass by more than this has gone wrong; less is round-off.
_MASS_ERROR = 1e-6
# A drop in a container gets this many times its share of the container's cells, to grow into.
_ROOM_TO_GROW = 1.5
# The curved edge of a kept cell must leave a new one this share of its volume at its thinnest.
_LEAST_VOLUME = 0.3


class RemeshFailure(Exception):
    """No valid mesh could be made."""


def remeshed(source: Source, degree: int, most_cells: int = 0, *, locally: bool = False) -> Body:
    """Return a body of some degree on a new mesh, which follows the density and carries it.

    Args:
        source: The density.
        degree: The degree of the new body.
        most_cells: How far small cells at necks may take the mesh beyond the old one's budget.
        locally: Whether the old cells may stay where they are sound.
    """
    old = source.density.body
    budget = max(old.cell_budget, _FEWEST_CELLS[old.layout.dim])
    if old.layout.dim == 1:
        data, middles, on_wall = cover_line(source, old.walls, budget)
        return carrying(source, _straight(source, data, degree, middles, on_wall)[0])

    container = Container(old.walls, old.boundary_mesh.points(old.origin))
    # A drop that fills little of its container does not need all of the container's cells.
    cells = float(budget)
    if container.volume:
        share = source.volumes[source.occupied].sum() / container.volume
        now = source.occupied_cells.sum()
        cells = min(cells, max(_ROOM_TO_GROW * share * budget, now, 4 * _FEWEST_CELLS[2]))
    most = max(budget, most_cells) if source.power else budget
    if locally and source.power:
        with suppress(ValueError):
            return _filled(
                source, cover_plane(source, container, cells, most, True), container, degree
            )
    try:
        return _filled(
            source, cover_plane(source, container, cells, most, False), container, degree
        )
    except ValueError as error:
        raise RemeshFailure(error) from None


def carrying(source: Source, body: Body) -> Body:
    """Return a body with the density as its profile, and with exactly its mass."""
    profile = transfer(source, body.layout, body.origin, body.boundary)
    factor = source.masses.sum() / replace(body, profile=profile).masses.sum()
    if not abs(factor - 1) < _MASS_ERROR:
        raise RemeshFailure(f"the transfer changed the mass by the factor {1 / factor:.9g}")
    return replace(body, profile=replace(profile, coefficients=factor * profile.coefficients))


def _straight(
    source: Source, data: MeshData, degree: int, middles: Floats, on_wall: Ints
) -> tuple[Body, Ints]:
    """Return a body with no profile of its own yet, and the wall facet of each boundary facet."""
    old = source.density.body
    layout = Layout(distribute(MPI.COMM_SELF, data), degree, quadrature_degree(degree))
    origin = layout.from_cells(barycentric(layout.basis.nodes) @ layout.corners())
    boundary, walls = find_boundary(layout.mesh), old.walls
    centres = origin[boundary.nodes(layout)[:, : layout.dim]].mean(axis=1)
    wall = np.append(on_wall, NO_WALL)[KDTree(middles).query(centres)[1]]
    kind, patch = np.append(walls.kind, FREE)[wall], np.append(walls.patch, -1)[wall]
    tag = np.where(
        wall == NO_WALL, _front_tags(old, source.points, centres), np.append(walls.tag, 0)[wall]
    )
    boundary = replace(boundary, kind=kind, tag=tag, patch=np.where(kind == SLIDING, patch, -1))
    return replace(old, layout=layout, origin=origin, boundary=boundary), wall


def _filled(source: Source, cover: Cover, container: Container, degree: int) -> Body:
    """Return the body on a cover, with the kept cells as they are and the new ones curved."""
    old, kept = source.density.body, cover.kept.cells
    body, wall = _straight(source, cover.data, degree, cover.outline.middles, cover.outline.walls)
    layout, origin, table = body.layout, body.origin, body.boundary.table()
    rows = np.asarray(layout.mesh.topology.original_cell_index[: layout.cells])
    is_new = rows[body.boundary.cell] >= len(kept)
    if len(kept):
        facets = np.zeros((old.layout.cells, 3), dtype=int)
        facets[old.boundary.cell, old.boundary.side] = np.arange(len(old.boundary.cell))
        cell, side = table[~is_new, :2].T
        table[~is_new, 2:] = old.boundary.table()[facets[kept[rows[cell]], side], 2:]
        nodes, shift = layout.cell_nodes[np.argsort(rows)[: len(kept)]], np.zeros_like(origin)
        places = source.points[old.layout.cell_nodes[kept]]
        shift[nodes] = places - origin[nodes]
        origin = origin + blended(layout, shift)
        origin[nodes] = places
        if not (layout.least_det(origin) > _LEAST_VOLUME * (rows >= len(kept))).all():
            raise ValueError("a kept cell folds its neighbour")
    boundary = BoundaryFacets(*table.T)
    if degree > 1:
        walls = wall[is_new].repeat(degree - 1)
        origin = curved(
            layout, origin, boundary.where(is_new), lambda p: _snap(p, walls, container, cover)
        )
    body = replace(body, origin=origin, boundary=boundary)
    if source.power and (found := with_pressure(source, cover, body)):
        return found
    if len(kept):
        raise ValueError("the cavity cannot take its mass")
    return carrying(source, body)


def _front_tags(old: Body, x: Floats, points: Floats) -> Ints:
    """Return the tag of the old front's nearest facet."""
    front = old.boundary.where(old.boundary.kind == FREE)
    if not len(front.tag):
        return np.full(len(points), UNTAGGED)
    return front.tag[KDTree(x[front.nodes(old.layout)].mean(axis=1)).query(points)[1]]


def _snap(points: Floats, facets: Ints, container: Container, cover: Cover) -> Floats:
    points, free = container.project(points, facets), facets == NO_WALL
    if free.any():
        links = shapely.shortest_line(shapely.points(points[free]), cover.outline.front)
        points[free] = cover.support.on_front(shapely.get_coordinates(links)[1::2])
    return points
