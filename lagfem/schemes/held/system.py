"""A BDF2 step for values at the nodes of a mesh that stands still."""

import numpy as np

from lagfem.base.arrays import Floats, Mask
from lagfem.base.parallel import max_of
from lagfem.body.body import Body
from lagfem.fem.graph import EdgeMatrix, Graph
from lagfem.schemes.system import EnergyLaw, System
from lagfem.time.state import VALUES


class HeldSystem(System):
    """Mᵢ c (ρᵢ − ρ̂ᵢ) = what node i gains. The unknown has one column."""

    unknown = VALUES
    # No theorem bounds the ratio, so this is the bound for zero-stability, less a margin.
    law = EnergyLaw(2.0, 0.0, proven=False)
    symmetric = False
    keeps_jacobian = False
    matrix: EdgeMatrix

    def __init__(self, body: Body) -> None:
        super().__init__(body)
        self.graph = Graph(body.layout, body.origin)
        self.matrix = EdgeMatrix(self.graph)
        self.euler_descends = not self.graph.has_backward_edges
        self._squares = (body.origin**2).sum(axis=1)

    def moments(self, x: Floats) -> tuple[float, float]:
        masses = self.graph.shares * x[:, 0]
        return float(masses.sum()), float(masses @ self._squares)

    def peak(self, x: Floats) -> float:
        return float(x.max(initial=-np.inf))

    def least_growth(self, x: Floats) -> float:
        return 1.0

    def norm(self, change: Floats) -> float:
        return float(np.sqrt(self.graph.integral(change[:, 0] ** 2)))

    def stiffness(self, trace: float) -> float:
        scaled = self.layout.summed(self.matrix.diagonal.copy()) / self.graph.volumes
        return max_of(self.layout.comm, scaled) / self.step.rate


class Range:
    """Keeps Newton's iterates within bounds, and pinned values fixed.

    The equations have their root within the bounds, so this only keeps the way there safe.
    """

    def __init__(self, matrix: EdgeMatrix, low: float, high: float, pinned: Mask) -> None:
        self._matrix, self._layout, self._pinned = matrix, matrix.layout, pinned
        self.low, self.high = low, high
        self._cut = pinned[matrix.rows] | pinned[matrix.columns]

    def project(self, vectors: Floats) -> Floats:
        vectors[self._pinned] = 0
        return vectors

    def reduce(self, x: Floats, residual: Floats) -> Floats:
        return self.project(residual)

    def reduce_matrix(self, x: Floats) -> Floats:
        matrix, owned = self._matrix, self._layout.owned
        sizes = np.abs(self._layout.summed(matrix.diagonal.copy(), ghosts=False))
        matrix.entries[self._cut] = 0
        matrix.diagonal[:owned] += sizes * self._pinned[:owned]
        return sizes

    def retract(self, x: Floats) -> Floats:
        return np.clip(x, self.low, self.high)

    def volume_change(self, old: Floats, new: Floats, *, proven: bool = True) -> Floats:
        return np.ones(2)

    def admits(self, x: Floats) -> bool:
        return True
