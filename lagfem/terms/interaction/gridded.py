"""The sum over pairs of points that stand still, in O(N log N) for any kernel.

The kernel is split into one that is smooth at r = 0, which is convolved on a grid by FFT, and a
rest of short range, which is a sparse matrix.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Polynomial
from scipy import sparse
from scipy.spatial import KDTree

from lagfem.base.arrays import Floats
from lagfem.base.parallel import Comm, all_rows, largest, sum_of, total
from lagfem.terms.interaction.convolution import Convolution
from lagfem.terms.interaction.halo import Halo
from lagfem.terms.interaction.levels import Capped, is_followed
from lagfem.terms.interaction.stencils import Stencils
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
# A smooth kernel may need no rest, even on grids that are coarser by these factors. That has a
# stricter check, because a narrow peak of the kernel would show only faintly in it.
_COARSER, _TOLERANCE_IF_SMOOTH = (6.0, 2.5), 1e-5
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
        self._near: sparse.csr_array | None = None
        self._reach, self._at_zero = 0.0, self._exact(np.zeros(1))
        whole, extent = Capped(kernel, 0), float(np.linalg.norm(sides))
        for coarser in _COARSER:
            if not is_followed(whole, coarser * spacing, extent, _TOLERANCE_IF_SMOOTH):
                continue
            self._lay_grid(self._exact, points, sides, coarser * spacing)
            if self._agrees(points, sides, masses, coarser * spacing, _TOLERANCE_IF_SMOOTH):
                self.is_good = True
                return

        self._reach = _REACH[dim] * spacing
        box = periods if wraps.any() else None
        self._halo = Halo(comm, points, self._reach, box)
        own, others = KDTree(points, boxsize=box), KDTree(self._halo(points.T).T, boxsize=box)
        pairs = sum_of(comm, own.count_neighbors(others, self._reach))
        self.is_good = pairs <= _MOST_NEIGHBOURS * count
        if not self.is_good:
            return

        matched = self._exact(self._reach * np.sqrt(_MATCHED))
        self._cap = Polynomial.fit(_MATCHED, matched, len(_MATCHED) - 1)
        near = own.sparse_distance_matrix(others, self._reach, output_type="ndarray")
        rest = np.where(near["i"] == near["j"], 0, self._exact(near["v"])) - self._smooth(near["v"])
        self._near = sparse.csr_array((rest, (near["i"], near["j"])), (own.n, others.n))
        self._lay_grid(self._smooth, points, sides, spacing)
        self.is_good = self._agrees(points, sides, masses, spacing, _TOLERANCE)

    def __call__(self, masses: Floats) -> Floats:
        """Return the potential at this rank's points, given their masses."""
        far = self._to_points @ self._convolution(total(self._comm, self._to_grid @ masses))
        if self._near is None:
            return far - self._at_zero * masses
        return far + self._near @ self._halo(masses)

    def _lay_grid(
        self, function: Callable[[Floats], Floats], points: Floats, sides: Floats, spacing: float
    ) -> None:
        wraps, width = self._periods > 0, _STENCIL[len(sides)]
        counts = (sides / spacing).astype(int) + np.where(wraps, 1, width + 1)
        shape, steps = tuple(counts), np.where(wraps, self._periods / counts, spacing)
        self._convolution = Convolution(function, shape, steps, wraps)
        self._to_points = Stencils(points / steps, shape, width).matrix()
        self._to_grid = self._to_points.T

    def _exact(self, r: Floats) -> Floats:
        return self._kernel.derivatives(r)[0]

    def _smooth(self, r: Floats) -> Floats:
        far = self._exact(np.maximum(r, self._reach))
        return np.where(r < self._reach, self._cap((np.minimum(r / self._reach, 1)) ** 2), far)

    def _agrees(
        self, points: Floats, sides: Floats, masses: Floats, spacing: float, tolerance: float
    ) -> bool:
        """Compare with the direct sum, for masses that ripple, at points that any ranks choose."""
        wave = 4 * _REACH[len(sides)] * spacing
        comm, masses = self._comm, masses * (1 + np.cos(np.pi * points[:, 0] / wave))
        gaps, nearest = KDTree(points).query(sides * _PROBES[:, : len(sides)])
        nearest = nearest[gaps <= -largest(comm, -gaps)]
        apart = distances(all_rows(comm, points[nearest]), points, self._periods)
        wanted = total(comm, np.where(apart > 0, self._exact(apart), 0) @ masses)
        found = all_rows(comm, self(masses)[nearest])
        return bool(np.abs(found - wanted).max() <= tolerance * np.ptp(wanted))


def distances(some: Floats, others: Floats, periods: Floats) -> Floats:
    """Return the table of distances, to the nearest image along the axes that have a period."""
    squares = np.zeros((len(some), len(others)))
    for axis, period in enumerate(periods):
        gaps = np.abs(some[:, axis, None] - others[:, axis])
        squares += (np.minimum(gaps, period - gaps) if period else gaps) ** 2
    return np.sqrt(squares)
