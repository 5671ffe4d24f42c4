"""Making a body of a new mesh: its boundary, its curved cells and its density."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import scipy
import shapely

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import RemeshFailure
from lagfem.body.body import Body
from lagfem.body.boundaries import FREE, SLIDING, UNTAGGED, BoundaryFacets, find_boundary
from lagfem.body.curving import blended, curved
from lagfem.body.profile import Profile
from lagfem.fem.layout import Layout, quadrature_degree
from lagfem.fem.reference import barycentric
from lagfem.meshes.mesh import MeshData, distribute
from lagfem.remeshing.old_density import OldDensity
from lagfem.remeshing.plane import NewMesh
from lagfem.remeshing.pressure import with_pressure
from lagfem.remeshing.resampling import resampled
from lagfem.remeshing.transfer import transfer
from lagfem.remeshing.wall_outline import NO_WALL, WallOutline

# A transfer that changes the mass by more than this has gone wrong; less is round-off.
_MASS_ERROR = 1e-6
# The curved edge of a kept cell must leave a new one this share of its volume at its thinnest.
_LEAST_VOLUME = 0.3


def carrying(old: OldDensity, body: Body) -> Body:
    """Return a body with the density as its profile, and with exactly its mass."""
    if old.has_tension:
        return resampled(old, body)
    flat = body.layout.flat
    profile = transfer(old, flat, body.origin, body.boundary)
    factor = old.masses.sum() / replace(body, layout=flat, profile=profile).masses.sum()
    if not abs(factor - 1) < _MASS_ERROR:
        raise RemeshFailure(f"the transfer changed the mass by the factor {1 / factor:.9g}")
    factor = old.mass / replace(body, profile=profile).masses.sum()
    return replace(body, profile=profile.scaled(np.full(body.layout.cells, factor)))


def straight(
    old: OldDensity, data: MeshData, degree: int, middles: Floats, on_wall: Ints
) -> tuple[Body, Ints]:
    """Return a body with no profile of its own yet, and the wall facet of each boundary facet."""
    old_body = old.density.body
    walls = old_body.walls
    mesh = distribute(MPI.COMM_SELF, data)
    layout = Layout(mesh, degree, quadrature_degree(degree), old_body.layout.symmetry)
    origin = layout.from_cells(barycentric(layout.basis.nodes) @ layout.corners())
    boundary = find_boundary(layout.mesh)
    centres = origin[boundary.nodes(layout)[:, : layout.dim]].mean(axis=1)
    wall = np.append(on_wall, NO_WALL)[scipy.spatial.KDTree(middles).query(centres)[1]]

    # NO_WALL picks the last entry of an array, which is appended for it.
    kind = np.append(walls.kind, FREE)[wall]
    patch = np.append(walls.patch, -1)[wall]
    wall_tags = np.append(walls.tag, 0)[wall]
    tag = np.where(wall == NO_WALL, _front_tags(old_body, old.points, centres), wall_tags)
    boundary = replace(boundary, kind=kind, tag=tag, patch=np.where(kind == SLIDING, patch, -1))
    empty = Profile(layout.dim, degree, np.zeros(layout.cell_nodes.shape))
    body = replace(old_body, layout=layout, origin=origin, boundary=boundary, profile=empty)
    return replace(body, shares=None), wall


def filled(old: OldDensity, new: NewMesh, container: WallOutline, degree: int) -> Body:
    """Return the body on a new mesh, with the kept cells as they are and the others curved."""
    body, wall = straight(old, new.data, degree, new.outline.middles, new.outline.walls)
    layout = body.layout
    kept = new.kept.cells
    rows = np.asarray(layout.mesh.topology.original_cell_index[: layout.cells])
    is_new = rows[body.boundary.cell] >= len(kept)
    if len(kept):
        body = _with_kept_cells(old, body, kept, rows)
    if degree > 1:
        walls = wall[is_new].repeat(degree - 1)
        facets = body.boundary.where(is_new)
        origin = curved(layout, body.origin, facets, lambda p: _snap(p, walls, container, new))
        body = replace(body, origin=origin)

    return with_the_density(old, body, new)


def with_the_density(old: OldDensity, body: Body, new: NewMesh | None = None) -> Body:
    """Return a new body with the old density, on cells that follow any populations."""
    if old.populations:
        body = old.populations.followed_by(body)
    found = with_pressure(old, new, body) if new and old.power and not old.has_tension else None
    if not found and new and len(new.kept.cells):
        raise RemeshFailure("the cavity cannot take its mass")
    found = found or carrying(old, body)
    return old.populations.within(found) if old.populations else found


def _with_kept_cells(old: OldDensity, body: Body, kept: Ints, rows: Ints) -> Body:
    """Give the kept cells of a straight body their old boundary conditions and curved shapes.

    Args:
        old: The old density.
        body: The new body.
        kept: The old numbers of the kept cells, which were the first rows of the new mesh's data.
        rows: The row of each of the body's cells in that data.
    """
    old_body = old.density.body
    layout = body.layout
    old_facets = np.zeros((old_body.layout.cells, 3), dtype=int)
    old_boundary = old_body.boundary
    old_facets[old_boundary.cell, old_boundary.side] = np.arange(len(old_boundary.cell))
    table = body.boundary.table()
    is_kept = rows[body.boundary.cell] < len(kept)
    cell, side = table[is_kept, :2].T
    table[is_kept, 2:] = old_boundary.table()[old_facets[kept[rows[cell]], side], 2:]

    nodes = layout.cell_nodes[np.argsort(rows)[: len(kept)]]
    places = old.points[old_body.layout.cell_nodes[kept]]
    shift = np.zeros_like(body.origin)
    shift[nodes] = places - body.origin[nodes]
    origin = body.origin + blended(layout, shift)
    origin[nodes] = places
    if not (layout.least_det(origin) > _LEAST_VOLUME * (rows >= len(kept))).all():
        raise RemeshFailure("a kept cell folds its neighbour")
    return replace(body, origin=origin, boundary=BoundaryFacets(*table.T))


def _front_tags(old: Body, x: Floats, points: Floats) -> Ints:
    """Return the tag of the old front's nearest facet."""
    front = old.boundary.where(old.boundary.kind == FREE)
    if not len(front.tag):
        return np.full(len(points), UNTAGGED)
    return front.tag[scipy.spatial.KDTree(x[front.nodes(old.layout)].mean(axis=1)).query(points)[1]]


def _snap(points: Floats, facets: Ints, container: WallOutline, new: NewMesh) -> Floats:
    """Move points to the wall facets that they stand for, or to the front."""
    points = container.project(points, facets)
    free = facets == NO_WALL
    if free.any():
        links = shapely.shortest_line(shapely.points(points[free]), new.outline.front)
        points[free] = new.support.on_front(shapely.get_coordinates(links)[1::2])
    return points
