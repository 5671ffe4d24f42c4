"""The sum for a kernel that is constant beyond a reach, in O(N) if each point has few within it."""

import numpy as np
import scipy

from lagfem.base.arrays import Floats
from lagfem.base.parallel import Comm, all_rows, sum_of
from lagfem.terms.interaction.direct import DirectSum
from lagfem.terms.interaction.near import MOST_NEIGHBOURS, NearPairs
from lagfem.terms.interaction.split import SplitSum
from lagfem.terms.interaction.tabulated import TabulatedKernel
from lagfem.terms.kernels import Kernel

# A listed pair costs so many pairs of the direct sum.
_PAIR_COST = 10
# Neighbours are counted round about so many points.
_SAMPLES = 200
# Points that were too crowded for a list are looked at again after so many visits.
_PATIENCE = 100


def mean_neighbours(comm: Comm, points: Floats, reach: float) -> float:
    """Return about how many of all ranks' points, given as rows, lie near each. Collective."""
    stride = int(sum_of(comm, len(points))) // _SAMPLES + 1
    samples = all_rows(comm, points[::stride])
    tree = scipy.spatial.KDTree(points, balanced_tree=False)
    return sum_of(comm, tree.query_ball_point(samples, reach, return_length=True)) / len(samples)


class NeighbourSum:
    """Does what a `DirectSum` does, and leaves the work to another sum wherever that is cheaper."""

    def __init__(
        self, comm: Comm, kernel: Kernel, reach: float, masses: Floats, other: DirectSum | SplitSum
    ) -> None:
        self._comm = comm
        self._within = TabulatedKernel(kernel, reach)
        self._masses = masses
        self._other = other
        self._near: NearPairs | None = None
        self._visits = 0

    @property
    def is_exact(self) -> bool:
        """Whether the last sum was right to round-off."""
        return bool(self._near) or self._other.is_exact

    def reweigh(self, masses: Floats) -> None:
        """Give this rank's points other masses. They must then be placed again."""
        self._masses = masses
        self._other.reweigh(masses)

    def place(self, points: Floats) -> None:
        """Say where this rank's points are, as (dim, n), for the sums that follow."""
        comm = self._comm
        is_due = not self._near.serves(points) if self._near else not self._visits % _PATIENCE
        self._visits += 1
        if is_due:
            self._near = None
            if self._is_cheapest(points):
                self._near = NearPairs(comm, self._within, points, np.ones(points.shape[1], bool))
        if not self._near:
            self._other.place(points)
            return
        self._both = self._near.evaluate(points, self._masses)
        self._both[0] += self._within.beyond * (sum_of(comm, self._masses) - self._masses)

    def potential(self) -> Floats:
        """Return the potential."""
        return self._both[0] if self._near else self._other.potential()

    def gradient(self) -> Floats:
        """Return its gradient."""
        return self._both[1:] if self._near else self._other.gradient()

    def hessian_product(self, direction: Floats) -> Floats:
        """Return the derivative of the gradient along `direction`."""
        return (self._near or self._other).hessian_product(direction)

    def _is_cheapest(self, points: Floats) -> bool:
        count = sum_of(self._comm, points.shape[1])
        neighbours = mean_neighbours(self._comm, points.T, self._within.reach)
        if neighbours > min(MOST_NEIGHBOURS, count / _PAIR_COST):
            return False
        cost = _PAIR_COST * neighbours * count / 2
        return not (isinstance(self._other, SplitSum) and self._other.costs_less(points, cost))
