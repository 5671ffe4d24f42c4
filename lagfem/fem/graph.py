"""Linear finite elements with lumped masses, seen as a graph of nodes and edges."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lagfem.base.arrays import Floats, Ints, Mask
from lagfem.base.parallel import all_rows, sum_of, total
from lagfem.fem.layout import Layout
from lagfem.meshes.simplices import edge_pairs, hat_gradients, regular_volume, signed_volumes

# Opposite a right angle the weight is zero, and comes out as this share of its cells' terms.
_ROUND_OFF = 1e-10


class Graph:
    """The nodes of a layout at given positions, joined by the edges of its straight pieces.

    Each rank has the edges of its own cells, and its cells' share of each weight and volume. So
    any sum that is linear in those is a share too, which `Layout.summed` completes.

    Attributes:
        first: The node at which each edge starts.
        second: The node at which it ends.
        weights: w = −∫ ∇φᵢ·∇φⱼ.
        overlaps: ∫ φᵢφⱼ.
        shares: ∫ φᵢ.
        volumes: That integral over all ranks' cells.
        backward: The edges whose whole weight is negative, which obtuse angles cause.
    """

    def __init__(self, layout: Layout, x: Floats) -> None:
        self.layout, self.x, dim = layout, x, layout.dim
        pieces = layout.cell_nodes[:, layout.basis.pieces].reshape(-1, dim + 1)
        volumes, slopes = np.abs(signed_volumes(x[pieces])), hat_gradients(x[pieces])
        a, b = edge_pairs(dim + 1).T
        keys = np.sort([pieces[:, a], pieces[:, b]], axis=0).astype(np.int64)
        keys, edge = np.unique(keys[0] * layout.nodes + keys[1], return_inverse=True)
        self.first, self.second = np.divmod(keys, max(layout.nodes, 1))

        def per_edge(values: Floats) -> Floats:
            weighted = values * volumes[:, None] * np.ones(len(a))
            return np.bincount(edge.ravel(), weighted.ravel(), len(keys))

        products = slopes[:, a] * slopes[:, b]
        self.weights = per_edge(-products.sum(axis=2))
        self.overlaps = per_edge(np.array(1 / ((dim + 1) * (dim + 2))))
        self.shares = np.bincount(pieces.ravel(), volumes.repeat(dim + 1), layout.nodes) / (dim + 1)
        self.volumes = layout.summed(self.shares)
        sizes = per_edge((slopes[:, a] ** 2 + slopes[:, b] ** 2).sum(axis=2))
        whole, size = self._over_ranks(np.stack([self.weights, sizes], axis=1)).T
        self.weights = np.where(np.abs(whole) > _ROUND_OFF * size, self.weights, 0.0)
        self.backward: Ints = np.flatnonzero(whole < -_ROUND_OFF * size)

    @cached_property
    def sizes(self) -> Floats:
        """For each node, the edge of the regular simplex that has its volume."""
        return (self.volumes / regular_volume(self.layout.dim)) ** (1 / self.layout.dim)

    @cached_property
    def has_backward_edges(self) -> bool:
        """Whether any rank has. Collective."""
        return sum_of(self.layout.comm, len(self.backward)) > 0

    def rise(self, values: Floats) -> Floats:
        """Return how much nodal values rise along each edge."""
        return values[self.second] - values[self.first]

    def gain(self, flows: Floats) -> Floats:
        """Return what each node gains from flows that go from `second` to `first`."""
        count = self.layout.nodes
        return np.bincount(self.first, flows, count) - np.bincount(self.second, flows, count)

    def integral(self, values: Floats) -> float:
        """Integrate nodal values over all ranks. Collective."""
        return sum_of(self.layout.comm, self.shares @ values)

    def parts(self, joined: Mask | None = None) -> "Parts":
        """Return the connected sets of nodes, given which edges count. Collective."""
        layout, chosen = self.layout, slice(None) if joined is None else joined
        count, local = _components(layout.nodes, self.first[chosen], self.second[chosen])
        counts = layout.comm.allgather(count)
        local = local + sum(counts[: layout.comm.rank])
        # Sets on different ranks are one if they share a node.
        seams = np.stack([layout.global_nodes, local], axis=1)[self._is_shared]
        seams = all_rows(layout.comm, seams)
        node, label = seams[np.argsort(seams[:, 0], kind="stable")].T
        same = node[1:] == node[:-1]
        count, merged = _components(sum(counts), label[1:][same], label[:-1][same])
        return Parts(self, merged[local], count)

    @cached_property
    def _is_shared(self) -> Mask:
        return self.layout.summed(np.ones(self.layout.nodes)) > 1

    def _over_ranks(self, values: Floats) -> Floats:
        """Add up the ranks' shares of the edges that several have."""
        layout = self.layout
        if layout.comm.size == 1:
            return values
        seam = self._is_shared[self.first] & self._is_shared[self.second]
        ends = np.sort(layout.global_nodes[np.stack([self.first[seam], self.second[seam]])], axis=0)
        keys = ends[0] * np.int64(layout.index_map.size_global) + ends[1]
        known, slot = np.unique(all_rows(layout.comm, keys), return_inverse=True)
        sums = np.zeros((len(known), values.shape[1]))
        np.add.at(sums, slot, all_rows(layout.comm, values[seam]))
        whole = values.copy()
        whole[seam] = sums[np.searchsorted(known, keys)]
        return whole


class Parts:
    """The connected parts of a graph.

    Attributes:
        labels: The part of each node, numbered over all ranks.
    """

    def __init__(self, graph: Graph, labels: Ints, count: int) -> None:
        self._graph, self.labels, self.count = graph, labels, count

    def integrals(self, values: Floats) -> Floats:
        """Integrate nodal values over each part. Collective."""
        weighted = self._graph.shares * values
        # Pairwise summation keeps the mass of a large mesh to round-off.
        sums = (
            [weighted.sum()] if self.count == 1 else np.bincount(self.labels, weighted, self.count)
        )
        return total(self._graph.layout.comm, sums)


class EdgeMatrix:
    """A matrix with an entry for each node, and two for each edge that has a weight."""

    width = 1

    def __init__(self, graph: Graph) -> None:
        self.layout, self._graph = graph.layout, graph
        self._used = np.flatnonzero(graph.weights)
        nodes = np.arange(graph.layout.nodes)
        first, second = graph.first[self._used], graph.second[self._used]
        self.rows = np.concatenate([nodes, first, second])
        self.columns = np.concatenate([nodes, second, first])
        self.blocks = np.zeros((len(self.rows), 1, 1))

    @property
    def entries(self) -> Floats:
        """The blocks as numbers, beginning with the diagonal."""
        return self.blocks[:, 0, 0]

    @property
    def diagonal(self) -> Floats:
        """A view of the diagonal."""
        return self.entries[: self.layout.nodes]

    def subtract_gain(self, by_first: Floats, by_second: Floats) -> None:
        """Subtract the derivative of `Graph.gain`, given those of the flows by their two ends."""
        graph, count = self._graph, self.layout.nodes
        self.diagonal[:] += np.bincount(graph.second, by_second, count)
        self.diagonal[:] -= np.bincount(graph.first, by_first, count)
        self.entries[count:] += np.concatenate([-by_second[self._used], by_first[self._used]])


def _components(count: int, first: Ints, second: Ints) -> tuple[int, Ints]:
    if not count:
        return 0, np.zeros(0, dtype=int)
    links = sparse.coo_array((np.ones(len(first)), (first, second)), (count, count))
    return connected_components(links, directed=False)
