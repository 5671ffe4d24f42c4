"""Cutting a body's cells into smaller ones, on one rank. What it carries is kept exactly."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from lagfem.base.arrays import Floats, Ints, Mask, row_numbers
from lagfem.body.body import Body, gain_table
from lagfem.body.boundaries import BoundaryFacets
from lagfem.fem.layout import Layout, quadrature_degree
from lagfem.fem.reference import Simplex, barycentric, simplex, subdivision
from lagfem.meshes.mesh import MeshData, distribute
from lagfem.meshes.simplices import edge_pairs

# An edge this many times as long as a halved one of its cell is halved too, or cells would grow
# thinner with each cut. Lengths within the second factor count as equal.
_MUCH_LONGER = 1.45
_ALIKE = 1.001


@dataclass(frozen=True)
class Refinement:
    """Smaller cells that fill the old ones.

    Attributes:
        cells: The vertices of each, numbered from 0.
        parent: The old cell that each lies in.
        weights: For each of its vertices, the barycentric coordinates in that cell.
    """

    cells: Ints
    parent: Ints
    weights: Floats


def uniform_refinement(layout: Layout, parts: int) -> Refinement:
    """Cut every edge into so many parts."""
    dim = layout.dim
    weights = barycentric(subdivision(layout.dim, parts))
    counts = np.rint(weights * parts).astype(int)
    lattice, pieces = np.unique(counts.reshape(-1, dim + 1), axis=0, return_inverse=True)
    # Cells agree on a point if it has the same weights on the same vertices.
    vertices = layout.cell_nodes[:, None, : dim + 1].astype(np.int64)
    keys = np.sort(np.where(lattice > 0, vertices * (parts + 1) + lattice, -1), axis=2)
    nodes = row_numbers(keys.reshape(-1, dim + 1)[:, ::-1])
    cells = nodes.reshape(layout.cells, -1)[:, pieces.ravel()].reshape(-1, dim + 1)
    parent = np.arange(layout.cells).repeat(len(weights))
    return Refinement(cells, parent, np.tile(counts / parts, (layout.cells, 1, 1)))


class Edges:
    """The edges of a layout's cells at given positions, some of which are to be halved.

    Attributes:
        of_cells: The edges of each cell.
        lengths: The length of each edge.
    """

    def __init__(self, layout: Layout, x: Floats) -> None:
        self._pairs = edge_pairs(layout.dim + 1)
        used, cells = np.unique(layout.cell_nodes[:, : layout.dim + 1], return_inverse=True)
        self._cells = cells.reshape(layout.cells, -1).astype(np.int64)
        self._count = len(used)
        self._keys, edges = np.unique(self._keys_of(self._cells), return_inverse=True)
        self.of_cells: Ints = edges.reshape(layout.cells, -1)
        ends = used[np.stack(np.divmod(self._keys, self._count))]
        first, second = x[ends]
        numbers = np.sort(layout.global_nodes[ends], axis=0).astype(np.int64)
        self._images = np.unique(numbers[0] * layout.nodes + numbers[1], return_inverse=True)[1]
        self.lengths: Floats = np.linalg.norm(second - first, axis=1)
        # Ties must be broken alike in neighbouring cells, and not by round-off or the numbering.
        places = (first + second) @ np.sqrt([2, 3, 5][: layout.dim])
        grades = np.floor(np.log(self.lengths / self.lengths.sum()) / np.log(_ALIKE))
        self._ranks = np.argsort(np.lexsort([places, grades]))

    def closed(self, marked: Mask) -> Mask:
        """Also mark the edges that are much longer than a marked one of the same cell.

        So too for their images across a periodic boundary, which must go on matching.
        """
        marked = marked.copy()
        lengths = self.lengths[self.of_cells]
        while True:
            marked = np.bincount(self._images, marked)[self._images] > 0
            shortest = np.where(marked[self.of_cells], lengths, np.inf).min(axis=1, keepdims=True)
            more = self.of_cells[lengths > _MUCH_LONGER * shortest]
            if marked[more].all():
                return marked
            marked[more] = True

    def halved(self, marked: Mask) -> Refinement:
        """Halve the marked edges, the longest first."""
        return self.cut_at(marked, None)

    def cut_at(self, marked: Mask, shares: Floats | None) -> Refinement:
        """Cut the marked edges at a share of the way from their lower node, or else in halves."""
        count = self._count
        corners = self._cells.shape[1]
        middles = count + np.cumsum(marked) - 1
        cells = self._cells
        parent = np.arange(len(self._cells))
        weights = np.tile(np.eye(corners), (len(cells), 1, 1))
        done = []
        if corners == 3 and shares is None:
            # Three bisections would make obtuse triangles of an acute one.
            whole = marked[self.of_cells].all(axis=1)
            done.append(self._quartered(np.flatnonzero(whole), middles))
            cells = cells[~whole]
            parent = parent[~whole]
            weights = weights[~whole]
        while len(cells):
            is_old = (cells[:, self._pairs] < count).all(axis=2)
            edges = np.searchsorted(self._keys, self._keys_of(cells)) * is_old
            ranks = np.where(is_old & marked[edges], self._ranks[edges], -1)
            splits = ranks.max(axis=1) >= 0
            done.append((cells[~splits], parent[~splits], weights[~splits]))
            rows = np.flatnonzero(splits)
            chosen = ranks[splits].argmax(axis=1)
            ends = self._pairs[chosen]
            middle = middles[edges[rows, chosen]].repeat(2)
            along = np.full(len(rows), 0.5) if shares is None else shares[edges[rows, chosen]]
            along = np.where(np.less(*cells[rows[:, None], ends].T), along, 1 - along)[:, None]
            start, end = weights[rows[:, None], ends].transpose(1, 0, 2)
            mean = ((1 - along) * start + along * end).repeat(2, axis=0)
            rows = rows.repeat(2)
            cells = cells[rows]
            parent = parent[rows]
            weights = weights[rows]
            halves = np.arange(len(cells))
            cells[halves, ends.ravel()] = middle
            weights[halves, ends.ravel()] = mean
        return Refinement(*map(np.concatenate, zip(*done, strict=True)))

    def _quartered(self, rows: Ints, middles: Ints) -> tuple[Ints, Ints, Floats]:
        """Cut triangles into four. Return the pieces, their parents, and their places in those."""
        weights = barycentric(subdivision(2, 2))
        lattice = np.vstack([np.eye(3), np.eye(3)[self._pairs].mean(axis=1)])
        pieces = np.abs(weights[:, :, None] - lattice).sum(axis=3).argmin(axis=2)
        nodes = np.hstack([self._cells[rows], middles[self.of_cells[rows]]])
        return nodes[:, pieces].reshape(-1, 3), rows.repeat(4), np.tile(weights, (len(rows), 1, 1))

    def _keys_of(self, cells: Ints) -> Ints:
        ends = cells[:, self._pairs]
        return ends.min(axis=2) * self._count + ends.max(axis=2)


def refined_body(
    body: Body, cut: Refinement, carried: Sequence[Floats] = (), degree: int | None = None
) -> tuple[Body, list[Floats], Ints]:
    """Return the body on the smaller cells, its nodal arrays there, and each cell's parent.

    Args:
        body: What is cut.
        cut: How.
        carried: Arrays on its nodes, such as maps.
        degree: That of the new layout, if it is to have the rule for that, and not the old one.
    """
    old = body.layout
    dim = body.layout.dim
    points = np.zeros((cut.cells.max() + 1, dim))
    vertices = simplex(dim, 1).nodes
    points[cut.cells] = _restricted(old.basis, body.origin[old.cell_nodes], cut, vertices)
    mesh = distribute(MPI.COMM_SELF, MeshData(points, cut.cells))
    rule = quadrature_degree(degree) if degree else old.quadrature_degree
    layout = Layout(mesh, degree or old.degree, rule, old.symmetry)
    rows = np.asarray(mesh.topology.original_cell_index)
    cut = Refinement(cut.cells[rows], cut.parent[rows], cut.weights[rows])

    origin, *carried = (
        layout.from_cells(_restricted(old.basis, array[old.cell_nodes], cut, layout.basis.nodes))
        for array in (body.origin, *carried)
    )
    origin[layout.cell_nodes[:, : dim + 1]] = layout.corners()  # They differ by round-off.
    basis = simplex(dim, body.profile.degree)
    new_basis = simplex(dim, basis.degree + max(layout.degree - old.degree, 0))
    coefficients = _restricted(basis, body.profile.coefficients[:, :, None], cut, new_basis.nodes)
    profile = replace(body.profile, degree=new_basis.degree, coefficients=coefficients[:, :, 0])
    boundary = _cut_boundary(body.boundary, cut, old.cells)
    new = replace(body, layout=layout, origin=origin, profile=profile, boundary=boundary)
    if body.shares is not None:
        new = replace(new, shares=_cut_shares(body.shares, old, cut, layout))
    return new, carried, cut.parent


def _cut_shares(shares: Floats, old: Layout, cut: Refinement, new: Layout) -> Floats:
    """Restrict polynomials that have one degree less than their layout."""
    count = gain_table(new, new.points).shape[1]
    if old.degree == 1:
        return shares[cut.parent].repeat(count, axis=1)
    points = simplex(new.dim, max(new.degree - 1, 1)).nodes
    found = _restricted(simplex(old.dim, old.degree - 1), shares, cut, points)
    return found if new.degree > 1 else found.mean(axis=1, keepdims=True)


def _restricted(basis: Simplex, values: Floats, cut: Refinement, points: Floats) -> Floats:
    """Evaluate the old cells' polynomials at the same reference points of each new cell."""
    keys = np.ascontiguousarray(cut.weights).reshape(len(cut.parent), -1)
    # Cells are cut in only a few ways, so each way needs its table once.
    _, first, way = np.unique(keys @ np.sqrt(np.arange(keys.shape[1]) + np.pi), True, True)
    inside = (barycentric(points) @ cut.weights[first])[:, :, 1:]
    tables = basis.values(inside.reshape(-1, basis.dim)).reshape(len(first), len(points), -1)
    # Round-off in the tables must not leak into an empty cell, or move a node off its wall.
    tables = np.where(np.abs(tables - np.rint(tables)) < 1e-12, np.rint(tables), tables)
    return tables[way] @ values[cut.parent]


def _cut_boundary(boundary: BoundaryFacets, cut: Refinement, cells: int) -> BoundaryFacets:
    """A new facet lies on an old one if it has no weight on the vertex opposite that."""
    dim = cut.cells.shape[1] - 1
    facets = simplex(dim, 1).facet_nodes
    opposite = dim * (dim + 1) // 2 - facets.sum(axis=1)
    rows = np.full((cells, dim + 1), -1)
    rows[boundary.cell, boundary.side] = np.arange(len(boundary.cell))
    lies_on = (cut.weights == 0)[:, facets].all(axis=2)[:, :, opposite]
    cell, side, old_side = np.nonzero(lies_on & (rows[cut.parent] >= 0)[:, None])
    return replace(boundary.where(rows[cut.parent[cell], old_side]), cell=cell, side=side)
