"""Averages over the cells round each vertex, on one rank."""

import numpy as np

from lagfem.base.arrays import TINY, Floats, Ints


class VertexMeans:
    """Turns a value in each cell into one at each vertex, and keeps its integral.

    Attributes:
        patches: The volume of the cells round each vertex.
    """

    def __init__(self, vertices: Ints, volumes: Floats, count: int) -> None:
        self._vertices = vertices
        self._volumes = volumes
        self._count = count
        self.patches = np.maximum(self._integrals(1.0), TINY)

    def __call__(self, per_cell: Floats) -> Floats:
        """Return the mean round each vertex."""
        return self._integrals(per_cell) / self.patches

    def smoothed(self, per_vertex: Floats) -> Floats:
        """Return the mean round each vertex of the linear function with these values."""
        return self(per_vertex[self._vertices].mean(axis=1))

    def _integrals(self, per_cell: Floats | float) -> Floats:
        weights = (per_cell * self._volumes).repeat(self._vertices.shape[1])
        return np.bincount(self._vertices.ravel(), weights, self._count)
