"""Making the cells of a body follow the interfaces between its populations, on one rank.

A vertex that is near an interface moves onto it, and the edges that still cross one are cut there.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from lagfem.base.arrays import Floats, Ints, Mask, row_numbers
from lagfem.body.body import Body
from lagfem.body.curving import blended, shifted
from lagfem.body.gathered import BodyAndArrays, straightened
from lagfem.body.refinement import Edges, refined_body
from lagfem.fem.reference import barycentric, simplex
from lagfem.geometry.carrying import sampled
from lagfem.meshes.simplices import edge_pairs, hat_gradients, signed_volumes

type Labeller = Callable[[Floats], Ints]
"""Tells for points of shape (n, dim) who lives there. The label 0 goes with any other."""

# An edge is looked at in these places. An interface that is nearer to its end passes through that.
_ALONG = np.array([1e-4, *np.arange(1, 8) / 8, 1 - 1e-4])
# A density may vanish on the front, which is then looked at this far towards a cell's centre.
_WITHIN = 0.02
# A vertex moves by up to this share of an edge, and leaves its cells the next share of their size.
_FARTHEST_MOVE = 0.35
_LEAST_VOLUME = 0.3
# On the boundary, the cosine between its way and any normal is at most this.
_ALONG_THE_BOUNDARY = 0.2
# Each round finds one more interface on an edge.
_ROUNDS = 3
# A node within a face looks for the interface up to this share of the face's width away.
_GREATEST_BULGE = 0.25
_BISECTIONS = 24
# Points are shifted by these shares of the extent, lest round-off decide along an interface.
_NUDGE = 1e-10 * np.sqrt([1, 2, 3])


def conforming(body: Body, carried: Sequence[Floats], labeller: Labeller) -> BodyAndArrays:
    """Return a body with no interface within a cell, and some nodal arrays on it.

    What the body carries has to be fitted anew, since its nodes have moved.
    """
    nudge = _NUDGE[: body.layout.dim] * body.extent

    def labels_at(points: Floats) -> Ints:
        return labeller(points.reshape(-1, len(nudge)) + nudge).reshape(points.shape[:-1])

    arrays = list(carried)
    for _ in range(_ROUNDS):
        crossings = _Crossings(body, labels_at)
        if not crossings.is_crossed.any():
            break
        body, arrays = _moved(body, arrays, crossings.snapped())
        body, arrays = _cut(body, arrays, _Crossings(body, labels_at))
    if body.layout.dim > 1:
        body, arrays = _moved(body, arrays, _fitted_faces(body, labels_at))
    return straightened(body, arrays)


def faces_between(body: Body, labels: Ints) -> tuple[Ints, Ints]:
    """Return both cells, and their sides, of each face between two labels, as (faces, 2)."""
    layout = body.layout
    vertices = layout.cell_nodes[:, layout.basis.facet_nodes[:, : layout.dim]]
    numbers = row_numbers(np.sort(vertices.reshape(-1, layout.dim), axis=1).astype(np.int64))
    order = np.argsort(numbers, kind="stable")
    is_pair = np.diff(numbers[order]) == 0
    cells, sides = np.divmod(np.column_stack([order[:-1], order[1:]])[is_pair], layout.dim + 1)
    first, second = labels[cells].T
    differ = (first != second) & (first > 0) & (second > 0)
    return cells[differ], sides[differ]


class _Crossings:
    """Where interfaces cross the edges.

    Attributes:
        is_crossed: Marks the edges that have one between their ends.
        shares: The share of each of those, from its lower node on, at which the first one lies.
    """

    def __init__(self, body: Body, labels_at: Labeller) -> None:
        self._body = body
        self._labels_at = labels_at
        layout = body.layout
        self.edges = Edges(layout, body.origin)
        some = np.unique(self.edges.of_cells, return_index=True)[1]
        self._cells, pair = np.divmod(some, self.edges.of_cells.shape[1])
        corners = edge_pairs(layout.dim + 1)[pair]
        ends = layout.cell_nodes[self._cells[:, None], corners]
        self._corners = np.take_along_axis(corners, np.argsort(ends, axis=1), axis=1)
        self._ends = np.sort(ends, axis=1)
        every = np.arange(len(some))
        labels = np.column_stack([self._labels(every, 0 * every + each) for each in _ALONG])
        self._is_on_one = _differ_round_nodes(self._ends, labels[:, [0, -1]], layout.nodes)
        changes = (np.diff(labels) != 0) & (labels[:, 1:] > 0) & (labels[:, :-1] > 0)
        # An edge that stands for a curved interface may well cross it.
        self.is_crossed = changes.any(axis=1) & ~self._is_on_one[self._ends].all(axis=1)
        crossed = np.flatnonzero(self.is_crossed)
        first = changes[crossed].argmax(axis=1)
        self.shares = np.zeros(len(some))
        self.shares[crossed] = _bisected(
            lambda shares: self._labels(crossed, shares) == labels[crossed, first],
            _ALONG[first],
            _ALONG[first + 1],
        )

    def worth_cutting(self) -> Mask:
        """Mark the crossed edges, but none beside the vertex where an interface meets the front.

        That vertex is only about on the interface, and would get a sliver.
        """
        on_boundary = np.isin(self._ends, self._body.boundary.nodes(self._body.layout))
        nearer = np.arange(len(self.shares)), np.rint(self.shares).astype(int)
        is_near = np.minimum(self.shares, 1 - self.shares) < 2 * _WITHIN
        is_near &= self.is_crossed & on_boundary[nearer]
        is_met = self._is_on_one.copy()
        is_met[self._ends[nearer][is_near & on_boundary.all(axis=1)]] = True
        return self.is_crossed & ~(is_near & is_met[self._ends[nearer]])

    def snapped(self) -> Floats:
        """Return the nodes' positions, with each vertex on the nearest interface if it may be."""
        body, layout = self._body, self._body.layout
        crossed = np.flatnonzero(self.is_crossed)
        shares = self.shares[crossed]
        nodes = self._ends[crossed, np.rint(shares).astype(int)]
        ways = self._at(crossed, shares) - body.origin[nodes]
        is_near = np.minimum(shares, 1 - shares) < _FARTHEST_MOVE
        chosen = np.flatnonzero(is_near & ~self._is_on_one[nodes] & _may_move(body, nodes, ways))
        chosen = chosen[np.argsort(np.linalg.norm(ways[chosen], axis=1), kind="stable")]
        chosen = chosen[np.unique(nodes[chosen], return_index=True)[1]]
        shift = np.zeros(body.origin.shape)
        shift[nodes[chosen]] = ways[chosen]
        vertices = layout.cell_nodes[:, : layout.dim + 1]
        volumes = signed_volumes(body.origin[vertices])
        while True:
            is_crushed = signed_volumes((body.origin + shift)[vertices]) / volumes < _LEAST_VOLUME
            if not is_crushed.any():
                break
            crushed = vertices[is_crushed]
            farthest = np.linalg.norm(shift[crushed], axis=2).argmax(axis=1, keepdims=True)
            shift[np.take_along_axis(crushed, farthest, axis=1)] = 0
        of_all_nodes = layout.from_cells(barycentric(layout.basis.nodes) @ shift[vertices])
        return shifted(layout, body.origin, of_all_nodes)

    def _labels(self, edges: Ints, shares: Floats) -> Ints:
        """Return who lives at one point of each edge, or just within if that is on the front."""
        points = self._at(edges, shares)
        labels = self._labels_at(points)
        if (is_empty := labels == 0).any():
            nodes = self._body.layout.cell_nodes[self._cells[edges[is_empty]]]
            inwards = self._body.origin[nodes].mean(axis=1) - points[is_empty]
            labels[is_empty] = self._labels_at(points[is_empty] + _WITHIN * inwards)
        return labels

    def _at(self, edges: Ints, shares: Floats) -> Floats:
        """Return one point on each of some edges, which may be curved."""
        layout = self._body.layout
        start, end = simplex(layout.dim, 1).nodes[self._corners[edges].T]
        table = layout.basis.values(start + shares[:, None] * (end - start))
        return np.einsum(
            "en,eni->ei", table, self._body.origin[layout.cell_nodes[self._cells[edges]]]
        )


def _cut(body: Body, carried: list[Floats], crossings: _Crossings) -> BodyAndArrays:
    """Cut the crossed edges, apart from those that would leave a folded sliver of a curved cell."""
    edges = crossings.edges
    marked = crossings.worth_cutting()
    while marked.any():
        new, arrays, parents = refined_body(body, edges.cut_at(marked, crossings.shares), carried)
        at_fault = edges.of_cells[parents[new.layout.least_det(new.origin) <= 0]]
        if not marked[at_fault].any():
            return new, arrays
        marked[at_fault] = False
    return body, carried


def _differ_round_nodes(nodes: Ints, labels: Ints, count: int) -> Mask:
    """Mark the nodes that have been given more than one label."""
    least = np.full(count, np.iinfo(int).max)
    greatest = np.zeros(count, dtype=int)
    np.minimum.at(least, nodes[labels > 0], labels[labels > 0])
    np.maximum.at(greatest, nodes, labels)
    return least < greatest


def _bisected(is_before: Callable[[Floats], Mask], low: Floats, high: Floats) -> Floats:
    for _ in range(_BISECTIONS if len(low) else 0):
        middle = (low + high) / 2
        before = is_before(middle)
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return (low + high) / 2


def _normals(body: Body, cells: Ints, sides: Ints) -> Floats:
    """Return the unit normal that points into each cell from one of its straight sides."""
    layout = body.layout
    opposite = sum(range(layout.dim + 1)) - layout.basis.facet_nodes[sides, : layout.dim].sum(
        axis=1
    )
    corners = body.origin[layout.cell_nodes[cells, : layout.dim + 1]]
    normals = hat_gradients(corners)[np.arange(len(cells)), opposite]
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _may_move(body: Body, nodes: Ints, ways: Floats) -> Mask:
    """Tell which moves of vertices leave the boundary and its tags as they are."""
    layout, boundary = body.layout, body.boundary
    on_facets = boundary.nodes(layout)[:, : layout.dim]
    normals = _normals(body, boundary.cell, boundary.side)
    products = np.zeros((layout.nodes, layout.dim, layout.dim))
    np.add.at(products, on_facets, (normals[:, :, None] * normals[:, None])[:, None])
    counts = np.trace(products, axis1=1, axis2=2)[nodes]
    across = np.einsum("ni,nij,nj->n", ways, products[nodes], ways)
    tags = np.broadcast_to((boundary.tag - boundary.tag.min() + 1)[:, None], on_facets.shape)
    is_junction = _differ_round_nodes(on_facets, tags, layout.nodes)[nodes]
    return (across <= _ALONG_THE_BOUNDARY**2 * counts * (ways**2).sum(axis=1)) & ~is_junction


def _fitted_faces(body: Body, labels_at: Labeller) -> Floats:
    """Return the nodes' positions, with the faces of interfaces bent onto those.

    A flat face moves by its mean distance instead, so that each side keeps its volume.
    """
    layout, x, dim = body.layout, body.origin, body.layout.dim
    labels = labels_at(x[layout.cell_nodes].mean(axis=1))
    cells, sides = (each[:, 0] for each in faces_between(body, labels))
    on_faces = layout.cell_nodes[cells[:, None], layout.basis.facet_nodes[sides]]
    widths = np.linalg.norm(x[on_faces[:, 1]] - x[on_faces[:, 0]], axis=1, keepdims=True)
    reaches = (_GREATEST_BULGE * widths * _normals(body, cells, sides))[:, None]
    is_flat = layout.degree == 1
    nodes = on_faces if is_flat else on_faces[:, dim:]
    starts = x[nodes].mean(axis=1, keepdims=True) if is_flat else x[nodes]

    def is_inside(shares: Floats) -> Mask:
        return labels_at(starts - shares[:, :, None] * reaches) == labels[cells, None]

    ends = np.ones(starts.shape[:2])
    is_found = is_inside(-ends) & ~is_inside(ends)
    ways = np.where(is_found, -_bisected(is_inside, -ends, ends), 0)[:, :, None] * reaches
    shift = np.zeros(x.shape)
    np.add.at(shift, nodes, ways * (dim / (dim + 1) if is_flat else 1))
    shift /= np.maximum(np.bincount(nodes.ravel(), minlength=len(x)), 1)[:, None]
    shift[body.boundary.nodes(layout)] = 0
    return shifted(layout, x, blended(layout, shift))


def _moved(body: Body, carried: list[Floats], x: Floats) -> BodyAndArrays:
    """Return the body with its nodes elsewhere, and arrays that stay where they are in space."""
    has_moved = (x != body.origin).any(axis=1)
    arrays = [each.copy() for each in carried]
    for each in arrays if has_moved.any() else ():
        each[has_moved] = sampled(body.layout, body.origin, each, x[has_moved])
    return replace(body, origin=x), arrays
