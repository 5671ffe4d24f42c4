"""A continuous field with a value at each node of a mesh of any degree, moving or held."""

from functools import cached_property

import numpy as np

from lagfem.base.arrays import TINY, Floats, Ints
from lagfem.base.parallel import sum_of, total
from lagfem.body.body import Body
from lagfem.body.density import Density
from lagfem.fem.reference import barycentric


class NodalField(Density):
    """It has no value outside the mesh."""

    outside = np.nan

    def __init__(self, body: Body, x: Floats, values: Floats) -> None:
        super().__init__(body, x)
        self._values = values

    def in_cells(self, cells: Ints, points: Floats) -> Floats:
        return (self.nodal[cells] * self.layout.basis.values(points)).sum(axis=1)

    @cached_property
    def nodal(self) -> Floats:
        return self._values[self.layout.cell_nodes]

    @property
    def masses(self) -> Floats:
        return self._integrals(self._at_points)

    @property
    def size(self) -> float:
        return sum_of(self.layout.comm, self._integrals(np.abs(self._at_points))) + TINY

    def errors(self) -> Floats:
        """Above degree 1, each degree is taken to gain as much as the first did over a constant."""
        layout = self.layout
        if layout.degree == 1:
            return self._patches.bends(self._values) * self._volumes
        straight = self.nodal[:, : layout.dim + 1] @ barycentric(layout.points).T
        linear, constant = (
            self._integrals(np.abs(self._at_points - lower))
            for lower in (straight, straight.mean(axis=1, keepdims=True))
        )
        first, zeroth = total(layout.comm, [linear.sum(), constant.sum()])
        return linear * min(first / (zeroth + TINY), 1) ** (layout.degree - 1)

    def rate_errors(self, change: Floats) -> Floats:
        difference = NodalField(self.body, self.x, change[:, 0])
        return difference.errors() / difference.size

    @cached_property
    def _at_points(self) -> Floats:
        return self.nodal @ self.layout.basis.values(self.layout.points).T

    def _integrals(self, values: Floats) -> Floats:
        layout = self.layout
        return (values * layout.det(self.x)) @ layout.weights * layout.volumes
