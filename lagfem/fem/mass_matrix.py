"""Integrals of continuous functions of any degree, and the projection onto them."""

from functools import cached_property

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.parallel import sum_of
from lagfem.fem.graph import Graph, Parts
from lagfem.fem.layout import Layout, Rule

# The matrix is so well conditioned, on any mesh, that these iterations always reach round-off.
_MOST_ITERATIONS = 300
_ROUND_OFF = 1e-15


class MassMatrix:
    """∫ φᵢφⱼ on a layout at given positions. Methods that give no rank's share are collective.

    Attributes:
        weights: The volume that each quadrature point of each cell stands for.
    """

    def __init__(self, layout: Layout, x: Floats) -> None:
        self.layout = layout
        self._x = x
        self._basis = layout.basis.values(layout.points)
        self.weights = layout.point_volumes(x)

    @cached_property
    def shares(self) -> Floats:
        """This rank's share of ∫φᵢ. Above degree 1, not all are positive."""
        return self.moments(1.0)

    @cached_property
    def diagonal(self) -> Floats:
        """∫φᵢ² over all ranks' cells."""
        return self.layout.to_nodes(self.weights @ self._basis**2)

    def parts(self, graph: Graph | None = None) -> Parts:
        """Return the connected parts of the mesh, over which nodal values integrate exactly."""
        parts = (graph or Graph(self.layout, self._x)).parts()
        return parts.weighted(self.shares) if self.layout.degree > 1 else parts

    def at_points(self, values: Floats) -> Floats:
        """Return a function at the quadrature points, given its nodal values."""
        return values[self.layout.cell_nodes] @ self._basis.T

    def moments(self, at_points: Floats | float) -> Floats:
        """Return this rank's share of ∫ f φᵢ, given f at the quadrature points."""
        return self._gathered((at_points * self.weights) @ self._basis)

    def times(self, values: Floats) -> Floats:
        """Return this rank's share of the product with nodal values."""
        return self.moments(self.at_points(values))

    def projected(self, samples: Floats, rule: Rule) -> Floats:
        """Return the nodal values that are nearest to samples at the points of any rule."""
        layout = self.layout
        weighted = samples * layout.point_volumes(self._x, rule)
        return self.solved(self._gathered(weighted @ layout.basis.values(rule[0])))

    def solved(self, moments: Floats) -> Floats:
        """Return the nodal values that have these shares of moments, by conjugate gradients."""
        layout = self.layout
        values = np.zeros(layout.nodes)
        direction = np.zeros(layout.nodes)
        residual = layout.summed(moments.copy())
        # A node that several ranks have, or two periodic sides, must count only once.
        portions = 1 / layout.summed(np.ones(layout.nodes))
        first = last = 0.0
        for _ in range(_MOST_ITERATIONS):
            scaled = residual / self.diagonal
            square = sum_of(layout.comm, (portions * residual) @ scaled)
            first = first or square
            if not square > _ROUND_OFF**2 * first:
                break
            direction = scaled + (square / last if last else 0.0) * direction
            product = self.times(direction)
            length = square / sum_of(layout.comm, direction @ product)
            values += length * direction
            residual -= length * layout.summed(product)
            last = square
        return values

    def _gathered(self, in_cells: Floats) -> Floats:
        layout = self.layout
        return np.bincount(layout.cell_nodes.ravel(), in_cells.ravel(), layout.nodes).astype(float)
