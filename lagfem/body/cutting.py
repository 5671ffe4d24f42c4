"""Cutting a body's cells into smaller ones, on one rank. What it carries is kept exactly."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import dolfinx
import numpy as np

from lagfem.base.arrays import Floats, Ints, Mask
from lagfem.body.body import Body
from lagfem.body.boundaries import BoundaryFacets
from lagfem.fem.layout import Layout
from lagfem.fem.reference import Simplex, barycentric, simplex, subdivision
from lagfem.meshes.mesh import MeshData, distribute


@dataclass(frozen=True)
class Cut:
    """Smaller cells that fill the old ones.

    Attributes:
        cells: The vertices of each, numbered from 0.
        parent: The old cell that each lies in.
        weights: For each of its vertices, the barycentric coordinates in that cell.
    """

    cells: Ints
    parent: Ints
    weights: Floats


def uniform_cut(layout: Layout, parts: int) -> Cut:
    """Cut every edge into so many parts."""
    dim, weights = layout.dim, barycentric(subdivision(layout.dim, parts))
    counts = np.rint(weights * parts).astype(int)
    lattice, pieces = np.unique(counts.reshape(-1, dim + 1), axis=0, return_inverse=True)
    # Cells agree on a point if it has the same weights on the same vertices.
    vertices = layout.cell_nodes[:, None, : dim + 1].astype(np.int64)
    keys = np.sort(np.where(lattice > 0, vertices * (parts + 1) + lattice, -1), axis=2)
    nodes = np.unique(keys.reshape(-1, dim + 1), return_inverse=True, axis=0)[1]
    cells = nodes.reshape(layout.cells, -1)[:, pieces.ravel()].reshape(-1, dim + 1)
    parent = np.arange(layout.cells).repeat(len(weights))
    return Cut(cells, parent, np.tile(counts / parts, (layout.cells, 1, 1)))


def local_cut(layout: Layout, x: Floats, marked: Mask) -> Cut:
    """Halve the edges of the marked cells, and as many others as keep the cells at `x` shapely."""
    dim = layout.dim
    used, cells = np.unique(layout.cell_nodes[:, : dim + 1], return_inverse=True)
    cells = cells.reshape(-1, dim + 1)
    old = distribute(MPI.COMM_SELF, MeshData(x[used], cells))
    old.topology.create_entities(1)
    old.topology.create_connectivity(dim, 1)
    rows = np.asarray(old.topology.original_cell_index)
    edges = np.unique(old.topology.connectivity(dim, 1).array.reshape(len(rows), -1)[marked[rows]])
    new, parent, _ = dolfinx.mesh.refine(
        old, edges, option=dolfinx.mesh.RefinementOption.parent_cell
    )
    parent, vertices = rows[parent[new.topology.original_cell_index]], new.geometry.dofmaps[0]
    corners = x[used][cells[parent]]
    offsets = new.geometry.x[vertices, :dim] - corners[:, :1]
    local = offsets @ np.linalg.inv(corners[:, 1:] - corners[:, :1])
    return Cut(vertices.astype(np.int64), parent, barycentric(np.rint(2 * local) / 2))


def cut_body(
    body: Body, cut: Cut, carried: Sequence[Floats] = (), like: tuple[int, int] | None = None
) -> tuple[Body, list[Floats], Ints]:
    """Return the body on the smaller cells, its nodal arrays there, and each cell's parent.

    Args:
        body: What is cut.
        cut: How.
        carried: Arrays on its nodes, such as maps.
        like: The degree of the new layout and of its rule, if not the old ones.
    """
    old, dim = body.layout, body.layout.dim
    points = np.zeros((cut.cells.max() + 1, dim))
    vertices = simplex(dim, 1).nodes
    points[cut.cells] = _restricted(old.basis, body.origin[old.cell_nodes], cut, vertices)
    mesh = distribute(MPI.COMM_SELF, MeshData(points, cut.cells))
    layout = Layout(mesh, *(like or (old.degree, old.quadrature_degree)))
    rows = np.asarray(mesh.topology.original_cell_index)
    cut = Cut(cut.cells[rows], cut.parent[rows], cut.weights[rows])

    origin, *carried = (
        layout.from_cells(_restricted(old.basis, array[old.cell_nodes], cut, layout.basis.nodes))
        for array in (body.origin, *carried)
    )
    basis = simplex(dim, body.profile.degree)
    coefficients = _restricted(basis, body.profile.coefficients[:, :, None], cut, basis.nodes)
    profile = replace(body.profile, coefficients=coefficients[:, :, 0])
    boundary = _cut_boundary(body.boundary, cut, old.cells)
    new = replace(body, layout=layout, origin=origin, profile=profile, boundary=boundary)
    return new, carried, cut.parent


def _restricted(basis: Simplex, values: Floats, cut: Cut, points: Floats) -> Floats:
    """Evaluate the old cells' polynomials at the same reference points of each new cell."""
    keys = np.ascontiguousarray(cut.weights).reshape(len(cut.parent), -1)
    # Cells are cut in only a few ways, so each way needs its table once.
    _, first, way = np.unique(keys @ np.sqrt(np.arange(keys.shape[1]) + np.pi), True, True)
    inside = (barycentric(points) @ cut.weights[first])[:, :, 1:]
    tables = basis.values(inside.reshape(-1, basis.dim)).reshape(len(first), len(points), -1)
    # Round-off in the tables must not leak into an empty cell, or move a node off its wall.
    tables = np.where(np.abs(tables - np.rint(tables)) < 1e-12, np.rint(tables), tables)
    return tables[way] @ values[cut.parent]


def _cut_boundary(boundary: BoundaryFacets, cut: Cut, cells: int) -> BoundaryFacets:
    """A new facet lies on an old one if it has no weight on the vertex opposite that."""
    dim = cut.cells.shape[1] - 1
    facets = simplex(dim, 1).facet_nodes
    opposite = dim * (dim + 1) // 2 - facets.sum(axis=1)
    rows = np.full((cells, dim + 1), -1)
    rows[boundary.cell, boundary.side] = np.arange(len(boundary.cell))
    lies_on = (cut.weights == 0)[:, facets].all(axis=2)[:, :, opposite]
    cell, side, old_side = np.nonzero(lies_on & (rows[cut.parent] >= 0)[:, None])
    return replace(boundary.where(rows[cut.parent[cell], old_side]), cell=cell, side=side)
