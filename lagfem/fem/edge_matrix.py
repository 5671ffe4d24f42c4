"""The Jacobian of balances at the nodes of a graph."""

from functools import cached_property

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.fem.gradients import Spread
from lagfem.fem.graph import Graph
from lagfem.meshes.simplices import edge_pairs


class EdgeMatrix:
    """A matrix with a block for each node, and two for each edge.

    Edges without a weight are left out, unless something else flows along `all_edges`.
    """

    def __init__(self, graph: Graph, width: int = 1, *, all_edges: bool = False) -> None:
        self.layout = graph.layout
        self._graph = graph
        self.width = width
        self._used = np.flatnonzero((graph.weights != 0) | all_edges)
        self.diagonal = np.arange(graph.layout.nodes)
        first, second = graph.first[self._used], graph.second[self._used]
        self.rows = np.concatenate([self.diagonal, first, second])
        self.columns = np.concatenate([self.diagonal, second, first])
        self.blocks = np.zeros((len(self.rows), width, width))

    def add_at_nodes(self, slopes: Floats, row: int = 0, column: int = 0) -> None:
        """Add the derivative of each node's equation by a value at that node."""
        self.blocks[: self.layout.nodes, row, column] += slopes

    def subtract_gain(
        self, slopes: Floats, end: int, row: int = 0, column: int = 0, *, is_shared: bool = False
    ) -> None:
        """Subtract the derivative of `Graph.gain`, given that of the flows by one of their ends.

        What `is_shared` is gained by both ends alike.
        """
        graph = self._graph
        nodes = self.layout.nodes
        edges = len(self._used)
        to_second = slopes if is_shared else -slopes
        to_own, to_other = (to_second, slopes) if end else (slopes, to_second)
        own_ends = graph.second if end else graph.first
        self.add_at_nodes(-np.bincount(own_ends, to_own, nodes), row, column)
        start = nodes + (0 if end else edges)
        self.blocks[start : start + edges, row, column] -= to_other[self._used]

    def subtract_spread_gain(
        self, spread: Spread, factors: Floats, row: int, *, is_shared: bool = False
    ) -> None:
        """Do the same for flows whose derivative is a factor on each edge times a `Spread`."""
        graph = self._graph
        corners = np.eye(self.layout.dim + 1)
        a, b = corners[edge_pairs(len(corners)).T]
        # Each rank has the slopes of its own pieces, for the whole flow.
        weights = (factors / graph.portions)[graph.edges_of_pieces]
        if not is_shared:
            weights = np.where(graph.is_flipped, -weights, weights)
        gains = (a + b if is_shared else a - b).T @ (weights[:, :, None] * spread.slopes)
        self.add_in_pieces(-gains, row, spread.column)

    def add_in_pieces(self, slopes: Floats, row: int, column: int) -> None:
        """Add, for each piece, the derivatives of its corners' equations by its corners' values."""
        places = self._places_in_pieces.ravel()
        self.blocks[:, row, column] += np.bincount(places, slopes.ravel(), len(self.rows))

    @cached_property
    def _places_in_pieces(self) -> Ints:
        graph = self._graph
        assert len(self._used) == len(graph.first), "a piece joins all of its edges"
        corners = np.arange(self.layout.dim + 1)
        a, b = edge_pairs(len(corners)).T
        places = np.empty((len(graph.pieces), len(corners), len(corners)), dtype=np.int64)
        places[:, corners, corners] = graph.pieces
        forth = self.layout.nodes + graph.edges_of_pieces
        places[:, a, b] = forth + len(self._used) * graph.is_flipped
        places[:, b, a] = forth + len(self._used) * ~graph.is_flipped
        return places

    def row_sums(self, sizes: Floats) -> tuple[Floats, Floats]:
        """Return the sums of the rows' absolute values, given the size of each column's values.

        The second are only of what an edge gives more in one direction than in the other.
        """
        nodes = self.layout.nodes
        of_blocks = np.abs(self.blocks) @ sizes / sizes
        forth, back = np.split(np.einsum("bii->bi", self.blocks[nodes:]), 2)
        skew = np.tile(np.abs(forth - back) / 2, (2, 1))
        return (
            np.stack([np.bincount(self.rows, each, nodes) for each in of_blocks.T], axis=1),
            np.stack([np.bincount(self.rows[nodes:], each, nodes) for each in skew.T], axis=1)
            * 1.0,
        )
