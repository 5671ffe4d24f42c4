"""Flows that are linear in one value at each node, in a single compiled loop."""

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.compiled import compiled
from lagfem.fem.graph import Graph
from lagfem.schemes.held.fluxes import damping


class Exchange:
    """Each edge takes `down` times its second value, less `up` times its first, to its first node.

    Args:
        graph: The nodes.
        weights: This rank's share of each edge's weight.
        up: A factor for each edge, or for all.
        down: Likewise.
    """

    def __init__(
        self, graph: Graph, weights: Floats, up: Floats | float = 1.0, down: Floats | float = 1.0
    ) -> None:
        self._nodes = graph.layout.nodes
        up, down = weights * up, weights * down
        first, second = graph.first.astype(np.uint32), graph.second.astype(np.uint32)
        self._forward, self._backward = (
            (first[edges], second[edges], up[edges], down[edges])
            for edges in (weights > 0, weights < 0)
        )

    def gain(self, values: Floats, density: Floats | None = None) -> Floats:
        """Return this rank's share of what each node gains. A `density` is kept from draining."""
        gains = np.zeros(self._nodes)
        _add_gains(*self._forward, values, gains)
        first, second, up, down = self._backward
        if len(first) and density is not None:
            factors = damping(density[first], density[second], np.arange(len(first)))
            up, down = up * factors, down * factors
        _add_gains(first, second, up, down, values, gains)
        return gains


@compiled()
def _add_gains(
    first: Ints, second: Ints, up: Floats, down: Floats, values: Floats, gains: Floats
) -> None:
    for edge in range(len(first)):
        a, b = first[edge], second[edge]
        if up[edge] == down[edge]:
            # Near a steady state, the difference of two products would be mostly round-off.
            flow = down[edge] * (values[b] - values[a])
        else:
            flow = down[edge] * values[b] - up[edge] * values[a]
        gains[a] += flow
        gains[b] -= flow
