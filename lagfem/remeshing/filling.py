"""Making a body of a new mesh: its boundary, its curved cells and its density."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import shapely
from scipy.spatial import KDTree

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import RemeshFailure
from lagfem.body.body import Body
from lagfem.body.boundaries import FREE, SLIDING, UNTAGGED, BoundaryFacets, find_boundary
from lagfem.body.curving import blended, curved
from lagfem.fem.layout import Layout
from lagfem.fem.reference import barycentric
from lagfem.flows.wasserstein import quadrature_degree
from lagfem.meshes.mesh import MeshData, distribute
from lagfem.remeshing.old_density import OldDensity
from lagfem.remeshing.plane import Cover
from lagfem.remeshing.pressure import with_pressure
from lagfem.remeshing.transfer import transfer
from lagfem.remeshing.wall_outline import NO_WALL, WallOutline

# A transfer that changes the mass by more than this has gone wrong; less is round-off.
_MASS_ERROR = 1e-6
# The curved edge of a kept cell must leave a new one this share of its volume at its thinnest.
_LEAST_VOLUME = 0.3


def carrying(donor: OldDensity, body: Body) -> Body:
    """Return a body with the density as its profile, and with exactly its mass."""
    profile = transfer(donor, body.layout, body.origin, body.boundary)
    factor = donor.masses.sum() / replace(body, profile=profile).masses.sum()
    if not abs(factor - 1) < _MASS_ERROR:
        raise RemeshFailure(f"the transfer changed the mass by the factor {1 / factor:.9g}")
    return replace(body, profile=profile.scaled(np.full(body.layout.cells, factor)))


def straight(
    donor: OldDensity, data: MeshData, degree: int, middles: Floats, on_wall: Ints
) -> tuple[Body, Ints]:
    """Return a body with no profile of its own yet, and the wall facet of each boundary facet."""
    old = donor.density.body
    layout = Layout(distribute(MPI.COMM_SELF, data), degree, quadrature_degree(degree))
    origin = layout.from_cells(barycentric(layout.basis.nodes) @ layout.corners())
    boundary, walls = find_boundary(layout.mesh), old.walls
    centres = origin[boundary.nodes(layout)[:, : layout.dim]].mean(axis=1)
    wall = np.append(on_wall, NO_WALL)[KDTree(middles).query(centres)[1]]
    kind, patch = np.append(walls.kind, FREE)[wall], np.append(walls.patch, -1)[wall]
    tag = np.where(
        wall == NO_WALL, _front_tags(old, donor.points, centres), np.append(walls.tag, 0)[wall]
    )
    boundary = replace(boundary, kind=kind, tag=tag, patch=np.where(kind == SLIDING, patch, -1))
    return replace(old, layout=layout, origin=origin, boundary=boundary), wall


def filled(donor: OldDensity, cover: Cover, container: WallOutline, degree: int) -> Body:
    """Return the body on a cover, with the kept cells as they are and the new ones curved."""
    old, kept = donor.density.body, cover.kept.cells
    body, wall = straight(donor, cover.data, degree, cover.outline.middles, cover.outline.walls)
    layout, origin, table = body.layout, body.origin, body.boundary.table()
    rows = np.asarray(layout.mesh.topology.original_cell_index[: layout.cells])
    is_new = rows[body.boundary.cell] >= len(kept)
    if len(kept):
        facets = np.zeros((old.layout.cells, 3), dtype=int)
        facets[old.boundary.cell, old.boundary.side] = np.arange(len(old.boundary.cell))
        cell, side = table[~is_new, :2].T
        table[~is_new, 2:] = old.boundary.table()[facets[kept[rows[cell]], side], 2:]
        nodes, shift = layout.cell_nodes[np.argsort(rows)[: len(kept)]], np.zeros_like(origin)
        places = donor.points[old.layout.cell_nodes[kept]]
        shift[nodes] = places - origin[nodes]
        origin = origin + blended(layout, shift)
        origin[nodes] = places
        if not (layout.least_det(origin) > _LEAST_VOLUME * (rows >= len(kept))).all():
            raise RemeshFailure("a kept cell folds its neighbour")
    boundary = BoundaryFacets(*table.T)
    if degree > 1:
        walls = wall[is_new].repeat(degree - 1)
        origin = curved(
            layout, origin, boundary.where(is_new), lambda p: _snap(p, walls, container, cover)
        )
    body = replace(body, origin=origin, boundary=boundary)
    if donor.power and (found := with_pressure(donor, cover, body)):
        return found
    if len(kept):
        raise RemeshFailure("the cavity cannot take its mass")
    return carrying(donor, body)


def _front_tags(old: Body, x: Floats, points: Floats) -> Ints:
    """Return the tag of the old front's nearest facet."""
    front = old.boundary.where(old.boundary.kind == FREE)
    if not len(front.tag):
        return np.full(len(points), UNTAGGED)
    return front.tag[KDTree(x[front.nodes(old.layout)].mean(axis=1)).query(points)[1]]


def _snap(points: Floats, facets: Ints, container: WallOutline, cover: Cover) -> Floats:
    points, free = container.project(points, facets), facets == NO_WALL
    if free.any():
        links = shapely.shortest_line(shapely.points(points[free]), cover.outline.front)
        points[free] = cover.support.on_front(shapely.get_coordinates(links)[1::2])
    return points
