"""The user's functions within the pieces of a held mesh, and their sums for each edge."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from lagfem.base.dual import Value, keyed, mapped
from lagfem.base.function import Function, Values
from lagfem.fem.gradients import PieceGradients, split_off_components, with_spreads
from lagfem.fem.graph import Graph
from lagfem.meshes.simplices import edge_pairs
from lagfem.terms.transport import gradients_of, needs_of


class InPieces:
    """Values have the shape (pieces, edges of a piece, points). All is collective.

    Attributes:
        unknowns: What the functions ask for beside the position, the time and gradients.
    """

    def __init__(self, graph: Graph, functions: Sequence[Function]) -> None:
        self._graph = graph
        gradients = gradients_of(functions)
        self._gradients = PieceGradients(graph.x, graph.pieces, gradients)
        self._needs_time = "t" in needs_of(functions)
        self._pairs = edge_pairs(graph.layout.dim + 1).T
        self.unknowns = sorted(needs_of(functions) - {"x", "t", *gradients})

    def seen(self, values: Values, end: int) -> dict[str, Value]:
        """Return all but the position, with the unknowns taken at one end of each edge."""
        graph = self._graph
        corners = np.where(graph.is_flipped, self._pairs[1 - end], self._pairs[end])
        nodes = np.take_along_axis(graph.pieces, corners, axis=1)[:, :, None]
        there = {name: mapped(partial(graph.at, nodes), values[name]) for name in self.unknowns}
        for name, component in self._gradients.of(values).items():
            there[name] = mapped(lambda each: each[:, None, None], component)
        return there | {"t": values["t"] if self._needs_time else 0.0}

    def summed(self, parts: Value, end: int) -> Value:
        """Integrate a value for each edge of each piece, over all ranks' pieces."""
        graph = self._graph
        parts, by_component = split_off_components(parts)
        volumes = graph.piece_volumes[:, None]
        spreads = self._gradients.spreads({k: v * volumes for k, v in by_component.items()})
        sums = mapped(lambda each: graph.whole(graph.over_pieces(each)), parts)
        return keyed(with_spreads(sums, spreads), end)
