"""The Jacobian of balances at the nodes of a graph."""

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.fem.graph import Graph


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

    def subtract_gain(self, slopes: Floats, end: int, row: int = 0, column: int = 0) -> None:
        """Subtract the derivative of `Graph.gain`, given that of the flows by one of their ends."""
        graph = self._graph
        nodes = self.layout.nodes
        edges = len(self._used)
        slopes = slopes if end else -slopes
        self.add_at_nodes(
            np.bincount(graph.second if end else graph.first, slopes, nodes), row, column
        )
        start = nodes + (0 if end else edges)
        self.blocks[start : start + edges, row, column] -= slopes[self._used]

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
