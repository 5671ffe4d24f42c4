"""The sum over pairs of points that stand still, in O(N log N) for any kernel.

The kernel is split into one that is smooth at r = 0, which is convolved on a grid by FFT, and a
rest of short range, which is a sparse matrix.
"""

from collections.abc import Callable

import numpy as np
import scipy
from scipy import sparse

from lagfem.base.arrays import Floats
from lagfem.base.parallel import Comm, all_rows, bounding_box, largest, sum_of, total
from lagfem.terms.interaction.convolution import Convolution
from lagfem.terms.interaction.halo import Halo
from lagfem.terms.interaction.levels import Capped, is_followed
from lagfem.terms.interaction.near import MOST_NEIGHBOURS
from lagfem.terms.interaction.splines import WIDTH, spline_matrix
from lagfem.terms.kernels import Kernel

# By dimension: the grid's nodes for each point.
_NODES_PER_POINT = {1: 8, 2: 4, 3: 3}
# The rest reaches over so many spacings of the grid.
_REACH = {1: 12.0, 2: 6.0, 3: 4.5}
# The sum is checked near these places in the unit cube, to this share of the range of its values.
_PROBES = np.outer(np.arange(1, 41), np.sqrt([2, 3, 5])) % 1
_TOLERANCE = 1e-4
# A smooth kernel may need no rest, even on grids that are coarser by these factors. That has a
# stricter check, because a narrow peak of the kernel would show only faintly in it.
_COARSER = np.array([6.0, 4.0, 2.5, 1.5])
_TOLERANCE_IF_SMOOTH = 1e-5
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
        self._comm = comm
        self._kernel = kernel
        self._periods = periods
        dim = points.shape[1]
        count = sum_of(comm, len(points))
        points, sides = boxed(comm, points, periods)
        self._sides = sides
        spacing = (sides.prod() / (_NODES_PER_POINT[dim] * count)) ** (1 / dim)
        # At half a period the nearest image changes, and even the direct sum errs at that kink.
        lengths = periods[periods > 0]
        kinks = np.abs(kernel.derivatives(lengths / 2)[1]) / lengths
        self._error_at_the_kinks = kinks.sum() * (sides.prod() / count) ** (2 / dim) / 4
        self._near: Callable[[Floats], Floats] | None = None
        whole = Capped(kernel, 0)
        extent = float(np.linalg.norm(sides))
        for coarse in _COARSER * spacing:
            if is_followed(whole, coarse, extent, _TOLERANCE_IF_SMOOTH):
                self._lay_grid(whole, points, coarse)
                self.is_good = self._agrees(points, masses, coarse, _TOLERANCE_IF_SMOOTH)
                if self.is_good:
                    return

        reach = _REACH[dim] * spacing
        neighbours = _Neighbours(comm, points, reach, periods)
        self.is_good = neighbours.count() <= MOST_NEIGHBOURS * count
        if not self.is_good:
            return

        capped = Capped(kernel, reach)
        self._near = neighbours.sum_of(lambda r: capped.rest(r)[0])
        self._lay_grid(capped, points, spacing)
        self.is_good = self._agrees(points, masses, spacing, _TOLERANCE)

    def __call__(self, masses: Floats) -> Floats:
        """Return the potential at this rank's points, given their masses."""
        far = self._to_points @ self._convolution(self._to_grid @ masses) - self._at_zero * masses
        return far if self._near is None else far + self._near(masses)

    def _lay_grid(self, capped: Capped, points: Floats, spacing: float) -> None:
        """Prepare the convolution, and the splines between the points and its grid."""
        wraps = self._periods > 0
        counts = (self._sides / spacing).astype(int)
        even = [2 * scipy.fft.next_fast_len(count // 2 + 1, True) for count in counts.tolist()]
        counts = np.where(wraps, even, counts + WIDTH + 1)
        shape = tuple(counts.tolist())
        steps = np.where(wraps, self._periods / counts, spacing)
        self._convolution = Convolution(self._comm, capped, shape, steps, wraps)
        self._to_points = spline_matrix(points / steps, shape)
        self._to_grid = self._to_points.T
        self._at_zero = capped(np.zeros(1))

    def _agrees(self, points: Floats, masses: Floats, spacing: float, tolerance: float) -> bool:
        """Compare with the direct sum, for masses that ripple, at points that any ranks choose."""
        sides = self._sides
        wave = 4 * _REACH[len(sides)] * spacing
        comm = self._comm
        masses = masses * (1 + np.cos(np.pi * points[:, 0] / wave))
        if (wraps := self._periods > 0).any():
            # Without walls, only masses that vary over a period give the potential a range.
            phases = 2 * np.pi * points[:, wraps] / self._periods[wraps]
            masses = masses * (1 + np.cos(phases)).prod(axis=1)
        gaps, nearest = scipy.spatial.KDTree(points).query(sides * _PROBES[:, : len(sides)])
        nearest = nearest[gaps <= -largest(comm, -gaps)]
        apart = distances(all_rows(comm, points[nearest]), points, self._periods)
        wanted = total(comm, np.where(apart > 0, self._kernel.derivatives(apart)[0], 0) @ masses)
        found = all_rows(comm, self(masses)[nearest])
        allowed = tolerance * np.ptp(wanted) + self._error_at_the_kinks * sum_of(comm, masses)
        return bool(np.abs(found - wanted).max() <= allowed)


def sparse_sum(
    comm: Comm, kernel: Kernel, reach: float, points: Floats, periods: Floats
) -> Callable[[Floats], Floats]:
    """Return the same sum for a kernel that is constant beyond a reach, and so needs no grid."""
    beyond = float(kernel.derivatives(reach)[0])
    neighbours = _Neighbours(comm, boxed(comm, points, periods)[0], reach, periods)
    near = neighbours.sum_of(lambda r: kernel.derivatives(r)[0] - beyond)
    return lambda masses: near(masses) + beyond * (sum_of(comm, masses) - masses)


class _Neighbours:
    """The pairs within a reach, for points that are `boxed`."""

    def __init__(self, comm: Comm, points: Floats, reach: float, periods: Floats) -> None:
        self._comm = comm
        self._reach = reach
        box = periods if periods.any() else None
        self._halo = Halo(comm, points, reach, box)
        self._own = scipy.spatial.KDTree(points, boxsize=box)
        self._others = scipy.spatial.KDTree(self._halo(points.T).T, boxsize=box)

    def count(self) -> float:
        return sum_of(self._comm, self._own.count_neighbors(self._others, self._reach))

    def sum_of(self, function: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
        """Return the way from masses to their potential under a function of the distance."""
        near = self._own.sparse_distance_matrix(self._others, self._reach, output_type="ndarray")
        near = near[near["i"] != near["j"]]
        entries = function(near["v"]), (near["i"], near["j"])
        matrix = sparse.csr_array(entries, (self._own.n, self._others.n))
        halo = self._halo
        return lambda masses: matrix @ halo(masses)


def boxed(comm: Comm, points: Floats, periods: Floats) -> tuple[Floats, Floats]:
    """Return the points as seen from the corner of their box, and its sides."""
    lower, upper = bounding_box(comm, points)
    sides = np.where(periods > 0, periods, upper - lower)
    return np.minimum(points - lower, sides * _BELOW_ONE), sides


def distances(some: Floats, others: Floats, periods: Floats) -> Floats:
    """Return the table of distances, to the nearest image along the axes that have a period."""
    squares = np.zeros((len(some), len(others)))
    for axis, period in enumerate(periods):
        gaps = np.abs(some[:, axis, None] - others[:, axis])
        squares += (np.minimum(gaps, period - gaps) if period else gaps) ** 2
    return np.sqrt(squares)
