"""Linear finite elements with lumped masses, seen as a graph of nodes and edges."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from lagfem.base.arrays import Floats, Ints, Mask
from lagfem.base.compiled import compiled
from lagfem.base.dual import Value, keyed, mapped
from lagfem.base.parallel import all_rows, sum_of, total
from lagfem.fem.layout import Layout
from lagfem.fem.symmetry import body_volumes, hat_shares
from lagfem.meshes.simplices import (
    components,
    edge_pairs,
    hat_gradients,
    regular_volume,
)

# Opposite a right angle the weight is zero, and comes out as this share of its cells' terms.
_ROUND_OFF = 1e-10


class Graph:
    """The nodes of a layout at given positions, joined by the edges of its straight pieces.

    Each rank has the edges of its own cells, and a share of each weight and volume. So
    any sum that is linear in those is a share too, which `Layout.summed` completes.

    Attributes:
        pieces: The nodes of each straight piece.
        first: The node at which each edge starts. All ranks agree on which end that is.
        second: The node at which it ends.
        is_flipped: For each pair of a piece's corners, whether its edge runs the other way.
        edges_of_pieces: The edge of each such pair.
        weights: w = −∫ ∇φᵢ·∇φⱼ.
        overlaps: ∫ φᵢφⱼ.
        shares: ∫ φᵢ.
        volumes: That integral over all ranks' cells.
        backward: The edges whose whole weight is negative, which obtuse angles cause.
    """

    def __init__(self, layout: Layout, x: Floats) -> None:
        self.layout = layout
        self.x = x
        dim = layout.dim
        self.pieces = pieces = layout.cell_nodes[:, layout.basis.pieces].reshape(-1, dim + 1)
        volumes = body_volumes(layout.symmetry, x[pieces])
        slopes = hat_gradients(x[pieces])
        a, b = edge_pairs(dim + 1).T
        ends = np.stack([pieces[:, a], pieces[:, b]]).astype(np.int64)
        self.is_flipped: Mask = np.greater(*layout.global_nodes[ends])
        ends = np.where(self.is_flipped, ends[::-1], ends)
        keys, edges = np.unique(ends[0] * layout.nodes + ends[1], return_inverse=True)
        self.edges_of_pieces: Ints = edges.reshape(self.is_flipped.shape)
        self.first, self.second = np.divmod(keys, max(layout.nodes, 1))
        self.piece_volumes = volumes

        self.weights = self.over_pieces(-(slopes[:, a] * slopes[:, b]).sum(axis=2))
        products: Floats | float = 1 / ((dim + 1) * (dim + 2))
        if layout.symmetry:
            products = layout.symmetry.products(x[pieces])[:, a, b]
        self.overlaps = self.over_pieces(products)
        of_corners = volumes[:, None] * hat_shares(layout.symmetry, x[pieces])
        self.shares = np.bincount(pieces.ravel(), of_corners.ravel(), layout.nodes).astype(float)
        self.volumes = layout.summed(self.shares)
        sizes = self.over_pieces((slopes[:, a] ** 2 + slopes[:, b] ** 2).sum(axis=2))
        whole = self.whole(self.weights)
        size = self.whole(sizes)
        self.weights = np.where(np.abs(whole) > _ROUND_OFF * size, whole * self.portions, 0.0)
        self.backward: Ints = np.flatnonzero(whole < -_ROUND_OFF * size)

    @cached_property
    def portions(self) -> Floats:
        """What turns a whole flow along each edge into this rank's share. Collective."""
        return 1 / self.whole(np.ones(len(self.first)))

    @cached_property
    def whole_weights(self) -> Floats:
        """The weights over all ranks' cells. Collective."""
        return self.weights / self.portions

    @cached_property
    def sizes(self) -> Floats:
        """For each node, the edge of the regular simplex that has its volume."""
        layout = self.layout
        volumes = Graph(layout.flat, self.x).volumes if layout.symmetry else self.volumes
        return (volumes / regular_volume(layout.dim)) ** (1 / layout.dim)

    @cached_property
    def has_backward_edges(self) -> bool:
        """Whether any rank has. Collective."""
        return sum_of(self.layout.comm, len(self.backward)) > 0

    def over_pieces(self, values: Floats | float) -> Floats:
        """Integrate, for each edge, a value for each pair of corners of each piece."""
        weighted = np.broadcast_to(values, self.is_flipped.shape) * self.piece_volumes[:, None]
        return np.bincount(self.edges_of_pieces.ravel(), weighted.ravel(), len(self.first))

    def whole(self, shares: Floats) -> Floats:
        """Add up the shares of the edges that several ranks, or two sides, have. Collective."""
        if self.layout.comm.size == 1 and not self.layout.is_periodic:
            return shares
        (seam, slots, count) = self._seams
        whole = shares.copy()
        whole[seam] = total(self.layout.comm, np.bincount(slots, shares[seam], count))[slots]
        return whole

    def at(self, nodes: Ints, values: Floats) -> Floats:
        """Return nodal values, or a constant, at some nodes."""
        return values[nodes] if np.ndim(values) else np.full(nodes.shape, values)

    def ends(self, values: Value) -> tuple[Value, Value]:
        """Return nodal values at the two ends of each edge. A derivative gets the end's index."""
        first, second = (
            keyed(mapped(partial(self.at, nodes), values), end)
            for end, nodes in enumerate((self.first, self.second))
        )
        return first, second

    def evened(self, values: Floats) -> Floats:
        """Give nodes that a periodic boundary joins the mean of their columns. Collective."""
        if not self.layout.is_periodic:
            return values
        return self.layout.summed(values * self.shares[:, None]) / self.volumes[:, None]

    def least(self, values: Floats) -> Floats:
        """Give each node the least value that any rank has for it. Collective."""
        layout, shared = self.layout, self._is_shared
        numbers = layout.global_nodes[shared]
        known, slots = np.unique(all_rows(layout.comm, numbers), return_inverse=True)
        least = np.full(len(known), np.inf)
        values = values.copy()
        np.minimum.at(least, slots, all_rows(layout.comm, values[shared]))
        values[shared] = least[np.searchsorted(known, numbers)]
        return values

    def greatest_around(self, values: Floats) -> Floats:
        """Give each node the greatest of its own value and its neighbours'. Collective."""
        greatest = values.copy()
        np.maximum.at(greatest, self.first, values[self.second])
        np.maximum.at(greatest, self.second, values[self.first])
        return -self.least(-greatest)

    def rise(self, values: Floats) -> Floats:
        """Return how much nodal values rise along each edge."""
        return values[self.second] - values[self.first]

    def gain(self, flows: Floats) -> Floats:
        """Return what each node gains from flows that go from `second` to `first`."""
        return _gain(self.first, self.second, flows, self.layout.nodes)

    def shared_gain(self, amounts: Floats) -> Floats:
        """Return what each node gains if both ends of each edge get its amount."""
        ends = np.concatenate([self.first, self.second])
        return np.bincount(ends, np.tile(amounts, 2), self.layout.nodes).astype(float)

    def integral(self, values: Floats) -> float:
        """Integrate nodal values over all ranks. Collective."""
        return sum_of(self.layout.comm, self.shares @ values)

    def parts(self, joined: Mask | None = None) -> "Parts":
        """Return the connected sets of nodes, given which edges count. Collective."""
        layout = self.layout
        chosen = slice(None) if joined is None else joined
        local = components(np.column_stack([self.first, self.second])[chosen], layout.nodes)
        counts = layout.comm.allgather(int(local.max(initial=-1)) + 1)
        local = local + sum(counts[: layout.comm.rank])
        # Sets on different ranks are one if they share a node.
        seams = np.stack([layout.global_nodes, local], axis=1)[self._is_shared]
        seams = all_rows(layout.comm, seams)
        node, label = seams[np.argsort(seams[:, 0], kind="stable")].T
        same = node[1:] == node[:-1]
        merged = components(np.column_stack([label[1:], label[:-1]])[same], sum(counts))
        return Parts(self, merged[local], int(merged.max()) + 1, self.shares)

    @cached_property
    def _is_shared(self) -> Mask:
        return self.layout.summed(np.ones(self.layout.nodes)) > 1

    @cached_property
    def _seams(self) -> tuple[Ints, Ints, int]:
        """The edges that others may have too, their places among all such, and how many."""
        layout = self.layout
        seam = np.flatnonzero(self._is_shared[self.first] & self._is_shared[self.second])
        first, second = (layout.global_nodes[end[seam]] for end in (self.first, self.second))
        keys = first * np.int64(layout.index_map.size_global) + second
        known = np.unique(all_rows(layout.comm, keys))
        return seam, np.searchsorted(known, keys), len(known)


@dataclass(frozen=True)
class Parts:
    """The connected parts of a graph.

    Attributes:
        labels: The part of each node, numbered over all ranks.
        shares: This rank's share of the weight with which each node is integrated.
    """

    graph: Graph
    labels: Ints
    count: int
    shares: Floats

    def weighted(self, shares: Floats) -> "Parts":
        """Return the same parts with other weights."""
        return replace(self, shares=shares)

    def integrals(self, values: Floats) -> Floats:
        """Integrate nodal values over each part. Collective."""
        weighted = self.shares * values
        # Pairwise summation keeps the mass of a large mesh to round-off.
        sums = (
            [weighted.sum()] if self.count == 1 else np.bincount(self.labels, weighted, self.count)
        )
        return total(self.graph.layout.comm, sums)

    def means(self, shares: Floats) -> Floats:
        """Return at each node the sum of all shares in its part, per volume. Collective."""
        sums = [np.bincount(self.labels, each, self.count) for each in (shares, self.shares)]
        amounts, volumes = total(self.graph.layout.comm, sums)
        return (amounts / volumes)[self.labels]


@compiled()
def _gain(first: Ints, second: Ints, flows: Floats, nodes: int) -> Floats:
    gains, losses = np.zeros(nodes), np.zeros(nodes)
    # Unsigned indices spare the check for negative ones.
    for edge in range(len(first)):
        gains[np.uint64(first[edge])] += flows[edge]
        losses[np.uint64(second[edge])] += flows[edge]
    return gains - losses
