"""The sum over pairs of points that stand still, in O(N log N) for any kernel.

The kernel is split into one that is smooth at r = 0, which is convolved on a grid by FFT, and a
rest of short range, which is a sparse matrix.
"""

import numpy as np
from numpy.polynomial import Polynomial
from scipy import sparse
from scipy.spatial import KDTree

from lagfem.base.arrays import Floats
from lagfem.base.parallel import Comm, all_rows, largest, sum_of, total
from lagfem.terms.interaction.halo import Halo
from lagfem.terms.interaction.stencils import Convolution, Stencils
from lagfem.terms.kernels import Kernel

# By dimension: the grid's nodes for each point, and the width of the stencil that joins the two.
_NODES_PER_POINT, _STENCIL = {1: 8, 2: 4, 3: 3}, {1: 8, 2: 6, 3: 6}
# The rest reaches over so many spacings of the grid.
_REACH = {1: 12.0, 2: 6.0, 3: 4.5}
# Within that, the smooth kernel is the polynomial in r² that meets W at these multiples of it.
_MATCHED = 1 + 0.06 * np.arange(5)
# Where points cluster, they have so many neighbours that the direct sum is cheaper.
_MOST_NEIGHBOURS = 500
# The sum is checked near these places in the unit cube, to this share of the range of its values.
_PROBES, _TOLERANCE = np.outer(np.arange(1, 41), np.sqrt([2, 3, 5])) % 1, 1e-4
# A periodic tree needs its points below the period.
_BELOW_ONE = 1 - 1e-15


class GriddedSum:
    """The potential Σⱼ mⱼ W(|yᵢ − yⱼ|) over j ≠ i. All is collective.

    Attributes:
        is_good: Whether it is cheap, and agrees with the direct sum. If not, it cannot be used.
    """

    def __init__(
        self, comm: Comm, kernel: Kernel, points: Floats, masses: Floats, periods: Floats
    ) -> None:
        self._comm, self._kernel, self._periods, dim = comm, kernel, periods, points.shape[1]
        count, wraps = sum_of(comm, len(points)), periods > 0
        upper, below = largest(comm, np.stack([points, -points]).max(axis=1, initial=-np.inf))
        sides = np.where(wraps, periods, upper + below)
        points = np.minimum(points + below, sides * _BELOW_ONE)
        spacing = (sides.prod() / (_NODES_PER_POINT[dim] * count)) ** (1 / dim)
        self._reach = _REACH[dim] * spacing
        box = periods if wraps.any() else None
        self._halo = Halo(comm, points, self._reach, box)
        own, others = KDTree(points, boxsize=box), KDTree(self._halo(points.T).T, boxsize=box)
        pairs = sum_of(comm, own.count_neighbors(others, self._reach))
        self.is_good = pairs <= _MOST_NEIGHBOURS * count
        if not self.is_good:
            return

        self._cap = Polynomial.fit(
            _MATCHED, self._exact(self._reach * np.sqrt(_MATCHED)), len(_MATCHED) - 1
        )
        near = own.sparse_distance_matrix(others, self._reach, output_type="ndarray")
        rest = np.where(near["i"] == near["j"], 0, self._exact(near["v"])) - self._smooth(
            near["v"]
        )
        self._near = sparse.csr_array((rest, (near["i"], near["j"])), (own.n, others.n))

        counts = (sides / spacing).astype(int) + np.where(wraps, 1, _STENCIL[dim] + 1)
        shape, steps = tuple(counts), np.where(wraps, periods / counts, spacing)
        self._convolution = Convolution(self._smooth, shape, steps, wraps)
        self._to_points = Stencils(points / steps, shape, _STENCIL[dim]).matrix()
        self.is_good = self._agrees(points, sides, masses)

    def __call__(self, masses: Floats) -> Floats:
        """Return the potential at this rank's points, given their masses."""
        far = self._to_points @ self._convolution(total(self._comm, masses @ self._to_points))
        return far + self._near @ self._halo(masses)

    def _exact(self, r: Floats) -> Floats:
        return self._kernel.derivatives(r)[0]

    def _smooth(self, r: Floats) -> Floats:
        far = self._exact(np.maximum(r, self._reach))
        return np.where(r < self._reach, self._cap((np.minimum(r / self._reach, 1)) ** 2), far)

    def _agrees(self, points: Floats, sides: Floats, masses: Floats) -> bool:
        """Compare with the direct sum, for masses that ripple, at points that any ranks choose."""
        comm, masses = self._comm, masses * (1 + np.cos(np.pi * points[:, 0] / self._reach / 4))
        gaps, nearest = KDTree(points).query(sides * _PROBES[:, : len(sides)])
        nearest = nearest[gaps <= -largest(comm, -gaps)]
        apart = distances(all_rows(comm, points[nearest]), points, self._periods)
        wanted = total(comm, np.where(apart > 0, self._exact(apart), 0) @ masses)
        found = all_rows(comm, self(masses)[nearest])
        return bool(np.abs(found - wanted).max() <= _TOLERANCE * np.ptp(wanted))


def distances(some: Floats, others: Floats, periods: Floats) -> Floats:
    """Return the table of distances, to the nearest image along the axes that have a period."""
    squares = np.zeros((len(some), len(others)))
    for axis, period in enumerate(periods):
        gaps = np.abs(some[:, axis, None] - others[:, axis])
        squares += (np.minimum(gaps, period - gaps) if period else gaps) ** 2
    return np.sqrt(squares)
