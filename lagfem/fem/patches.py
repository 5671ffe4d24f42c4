"""Averages over the cells round each node of a linear mesh, and what they tell of curvature."""

import numpy as np

from lagfem.base.arrays import TINY, Floats, Ints
from lagfem.base.compiled import compiled
from lagfem.fem.layout import Layout


class Patches:
    """The cells of a layout of degree 1 at given positions, each with a weight. All is collective.

    Attributes:
        totals: The sum of the weights round each node.
    """

    def __init__(self, layout: Layout, x: Floats, weights: Floats) -> None:
        self._layout = layout
        self._x = x
        self._weights = weights
        self._slopes = _hat_slopes(x, layout.cell_nodes)
        self.totals = self.sums(weights) + TINY

    def sums(self, values: Floats) -> Floats:
        """Add up a value for each cell round each node."""
        layout = self._layout
        return layout.summed(_sums(layout.cell_nodes, values, layout.nodes))

    def means(self, values: Floats) -> Floats:
        """Average a value for each cell round each node."""
        return self.sums(values * self._weights) / self.totals

    def slopes(self, nodal: Floats) -> Floats:
        """Average the gradient of nodal values round each node."""
        layout = self._layout
        sums = _slope_sums(layout.cell_nodes, self._slopes, self._weights, np.array(nodal))
        return layout.summed(sums) / self.totals[:, None]

    def bends(self, nodal: Floats) -> Floats:
        """Return for each cell about how far a smooth function is from its interpolant."""
        nodes = self._layout.cell_nodes
        return _bends(nodes, self._x, self.slopes(nodal), np.array(nodal))


@compiled(error_model="numpy")
def _hat_slopes(x: Floats, nodes: Ints) -> Floats:
    """Return the gradients of the hat functions of each cell's vertices but the first."""
    dim = x.shape[1]
    slopes = np.empty((len(nodes), dim, dim))
    edges = np.eye(3)
    for cell in range(len(nodes)):
        for v in range(dim):
            for i in range(dim):
                edges[v, i] = x[nodes[cell, v + 1], i] - x[nodes[cell, 0], i]
        det = 0.0
        for v in range(dim):
            a, b = (v + 1) % 3, (v + 2) % 3
            for i in range(dim):
                j, k = (i + 1) % 3, (i + 2) % 3
                slopes[cell, v, i] = edges[a, j] * edges[b, k] - edges[a, k] * edges[b, j]
            det += slopes[cell, v, 0] * edges[v, 0]
        for v in range(dim):
            for i in range(dim):
                slopes[cell, v, i] /= det
    return slopes


@compiled()
def _sums(nodes: Ints, values: Floats, count: int) -> Floats:
    sums = np.zeros(count)
    for cell in range(len(nodes)):
        for v in range(nodes.shape[1]):
            sums[nodes[cell, v]] += values[cell]
    return sums


@compiled(inline="always")
def _slope(nodes: Ints, slopes: Floats, nodal: Floats, cell: int, i: int) -> float:
    slope = 0.0
    for v in range(slopes.shape[1]):
        slope += slopes[cell, v, i] * (nodal[nodes[cell, v + 1]] - nodal[nodes[cell, 0]])
    return slope


@compiled()
def _slope_sums(nodes: Ints, slopes: Floats, weights: Floats, nodal: Floats) -> Floats:
    sums = np.zeros((len(nodal), slopes.shape[1]))
    for cell in range(len(nodes)):
        for i in range(slopes.shape[1]):
            weighted = weights[cell] * _slope(nodes, slopes, nodal, cell, i)
            for v in range(nodes.shape[1]):
                sums[nodes[cell, v], i] += weighted
    return sums


@compiled()
def _bends(nodes: Ints, x: Floats, smooth: Floats, nodal: Floats) -> Floats:
    """A parabola leaves its chord by an eighth of what its end slopes differ from the chord's."""
    count = nodes.shape[1]
    bends = np.zeros(len(nodes))
    for cell in range(len(nodes)):
        for v in range(count):
            for w in range(v):
                a, b = nodes[cell, v], nodes[cell, w]
                at_a = at_b = nodal[a] - nodal[b]
                for i in range(count - 1):
                    at_a += smooth[a, i] * (x[b, i] - x[a, i])
                    at_b += smooth[b, i] * (x[b, i] - x[a, i])
                bends[cell] += (abs(at_a) + abs(at_b)) / (2 * count * (count + 1))
    return bends
