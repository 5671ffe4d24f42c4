"""What the direct sums over all pairs share."""

from abc import ABC, abstractmethod

import numpy as np

from lagfem.base import parallel
from lagfem.base.arrays import Floats
from lagfem.base.compiled import compiled

TILE = 512
"""A row of pairs is summed in tiles of so many, which stay in the cache."""

vectorised = compiled(error_model="numpy", fastmath={"reassoc", "contract", "nsz"})
"""Compiles a loop whose sums may be reordered, but whose infinities and NaN must survive."""


class DirectSum(ABC):
    """Sums over all pairs. The ranks take turns at the rows, however the points are spread.

    Each pair is visited once and serves both of its points. Vectors at this rank's points have the
    shape (dim, n). All is collective.
    """

    is_exact = True

    def __init__(self, comm: parallel.Comm, masses: Floats) -> None:
        self._comm = comm
        first = comm.exscan(len(masses)) or 0
        self._own = slice(first, first + len(masses))
        self.reweigh(masses)

    def reweigh(self, masses: Floats) -> None:
        """Give this rank's points other masses. They must then be placed again."""
        self._own_masses = masses
        self._has_new_masses = True

    def place(self, points: Floats) -> None:
        """Say where the points are for the sums that follow."""
        if self._has_new_masses:
            self._masses = self._of_all(self._own_masses)
            self._has_new_masses = False
        self._points = self._of_all(points)

    @abstractmethod
    def potential(self) -> Floats:
        """Return the potential."""

    @abstractmethod
    def gradient(self) -> Floats:
        """Return its gradient."""

    @abstractmethod
    def hessian_product(self, direction: Floats) -> Floats:
        """Return the derivative of the gradient along `direction`."""

    def _of_all(self, values: Floats) -> Floats:
        return np.ascontiguousarray(parallel.all_rows(self._comm, values.T).T)

    def _summed(self, shares: Floats) -> Floats:
        return parallel.total(self._comm, shares)[..., self._own]
