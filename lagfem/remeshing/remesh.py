"""A new moving mesh for the present density in 1D and 2D, on one rank."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import shapely
from scipy.spatial import KDTree

from lagfem.base.arrays import Floats, Ints
from lagfem.body.body import Body
from lagfem.body.boundaries import FREE, SLIDING, UNTAGGED, find_boundary
from lagfem.body.curving import curved
from lagfem.fem.layout import Layout
from lagfem.fem.reference import barycentric
from lagfem.flows.wasserstein import quadrature_degree
from lagfem.meshes import simplices
from lagfem.meshes.mesh import MeshData, distribute
from lagfem.meshes.triangles import Background, triangulate, without_spans
from lagfem.remeshing.container import NO_WALL, Container
from lagfem.remeshing.line import cover_line
from lagfem.remeshing.outline import NewBoundary, Support
from lagfem.remeshing.sizing import wanted_sizes
from lagfem.remeshing.source import Source
from lagfem.remeshing.transfer import transfer

# A coarser mesh than this cannot follow a support that changes its shape.
_FEWEST_CELLS = {1: 16, 2: 100}
# A new mesh with a worse cell than this would soon be worn out, so another is tried.
_LEAST_QUALITY = 0.15
# A transfer that changes the mass by more than this has gone wrong; less is round-off.
_MASS_ERROR = 1e-6
# Gmsh makes a few more cells than the sizes promise, so it is asked for this share of them. After
# an excess, the next attempt aims at the second share.
_AIM, _SECOND_AIM = 0.9, 0.92
# A drop in a container gets this many times its share of the container's cells, to grow into.
_ROOM_TO_GROW = 1.5
# The radii for closing gaps, in cells, in the order in which they are tried. A narrow neck or
# gap may defeat one, and seldom the next.
_CLOSINGS = (0.5, 0.55, 0.75, 0.35, 1.0, 0.25)


class RemeshFailure(Exception):
    """No valid mesh could be made."""


def remeshed(source: Source, old: Body, degree: int) -> Body:
    """Return a body of some degree on a new mesh, which follows the density and carries it."""
    walls, dim = old.walls, old.layout.dim
    budget = max(old.cell_budget, _FEWEST_CELLS[dim])
    if dim == 1:
        data, middles, on_wall = cover_line(source, walls, budget)
    else:
        container = Container(walls, old.boundary_mesh.points(old.origin))
        data, outline = _cover_plane(source, old, container, budget)
        middles, on_wall = outline.middles, outline.walls

    layout = Layout(distribute(MPI.COMM_SELF, data), degree, quadrature_degree(degree))
    origin = layout.from_cells(barycentric(layout.basis.nodes) @ layout.corners())
    boundary = find_boundary(layout.mesh)
    centres = origin[boundary.nodes(layout)[:, :dim]].mean(axis=1)
    wall = on_wall[KDTree(middles).query(centres)[1]]
    kind, patch = np.append(walls.kind, FREE)[wall], np.append(walls.patch, -1)[wall]
    tag = np.where(
        wall == NO_WALL, _front_tags(old, source.points, centres), np.append(walls.tag, 0)[wall]
    )
    boundary = replace(boundary, kind=kind, tag=tag, patch=np.where(kind == SLIDING, patch, -1))
    if dim == 2 and layout.degree > 1:
        facets = wall.repeat(layout.degree - 1)
        origin = curved(layout, origin, boundary, lambda p: _snap(p, facets, container, outline))

    return carrying(source, replace(old, layout=layout, origin=origin, boundary=boundary))


def carrying(source: Source, body: Body) -> Body:
    """Return a body with the density as its profile, and with exactly its mass."""
    profile = transfer(source, body.layout, body.origin, body.boundary)
    factor = source.masses.sum() / replace(body, profile=profile).masses.sum()
    if not abs(factor - 1) < _MASS_ERROR:
        raise RemeshFailure(f"the transfer changed the mass by the factor {1 / factor:.9g}")
    return replace(body, profile=replace(profile, coefficients=factor * profile.coefficients))


def _cover_plane(
    source: Source, old: Body, container: Container, budget: int
) -> tuple[MeshData, NewBoundary]:
    # A drop that fills little of its container does not need all of the container's cells.
    cells = float(budget)
    if container.volume:
        share = source.volumes[source.occupied].sum() / container.volume
        now = source.occupied.sum() / len(old.layout.basis.pieces)
        cells = min(cells, max(_ROOM_TO_GROW * share * budget, now, 4 * _FEWEST_CELLS[2]))
    sizes = wanted_sizes(source, _AIM * cells)

    support = Support(source, sizes, container)
    scale, found, failure = 1.0, [], "no cells were left"
    for closing in _CLOSINGS:
        try:
            outline = support.outline(scale, closing)
            background = Background(source.corners, scale * sizes[source.pieces])
            points, triangles = without_spans(*triangulate(outline.region, background))
        except (ValueError, shapely.errors.ShapelyError) as error:
            failure = str(error).rstrip(".")
            continue
        excess = max(len(triangles) / budget, 1)
        poorness = max(_LEAST_QUALITY / simplices.quality(points[triangles]).min(), 1)
        found.append((excess**2 * poorness, MeshData(points, triangles), outline))
        if excess == poorness == 1:
            break
        scale *= np.sqrt(excess / _SECOND_AIM) if excess > 1 else 1
    if not found:
        raise RemeshFailure(failure)
    return min(found, key=lambda candidate: candidate[0])[1:]


def _front_tags(old: Body, x: Floats, points: Floats) -> Ints:
    """Return the tag of the old front's nearest facet."""
    front = old.boundary.where(old.boundary.kind == FREE)
    if not len(front.tag):
        return np.full(len(points), UNTAGGED)
    return front.tag[KDTree(x[front.nodes(old.layout)].mean(axis=1)).query(points)[1]]


def _snap(points: Floats, facets: Ints, container: Container, outline: NewBoundary) -> Floats:
    points, free = container.project(points, facets), facets == NO_WALL
    if free.any():
        links = shapely.shortest_line(shapely.points(points[free]), outline.front)
        points[free] = shapely.get_coordinates(links)[1::2]
    return points
