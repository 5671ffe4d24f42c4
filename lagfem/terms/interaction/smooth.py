"""The sum over pairs of moving points for a kernel that is smooth at r = 0, on a grid by FFT."""

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.parallel import Comm, total
from lagfem.terms.interaction.direct import DirectSum
from lagfem.terms.interaction.stencils import Convolution, Stencils
from lagfem.terms.kernels import Kernel

_WIDTH = 8
# The grid must follow the kernel to this share of its range, so that forces are smooth.
_TOLERANCE = 1e-8
# The spacings that are tried, as shares of the cloud's extent.
_SPACINGS = 2.0 ** -np.arange(4, 14, 0.5)
# A node of the grid costs as much as so many pairs.
_PAIRS_PER_NODE = {1: 50, 2: 100, 3: 300}
# The grid's sides are multiples of this, so that its transform serves for many steps.
_BLOCK = 16


class SmoothSum:
    """Does what a `DirectSum` does, and leaves it the work wherever a grid is wrong or dear."""

    def __init__(self, comm: Comm, kernel: Kernel, masses: Floats, own: slice) -> None:
        self._comm, self._kernel, self._masses, self._own = comm, kernel, masses, own
        self._direct = DirectSum(comm, kernel, masses)
        self._spacing: float | None = None
        self._convolution: Convolution | None = None
        self._points = np.zeros(0)
        self._bends: Floats | None = None

    def forget(self) -> None:
        """Put the masses on the grid again next time, because they have changed."""
        self._points = np.zeros(0)

    def evaluate(self, points: Floats) -> Floats:
        """Return the potential and its gradient as rows, for all points given as (dim, N)."""
        if not self._visit(points):
            return self._direct.evaluate(points)
        result = np.zeros((len(points) + 1, points.shape[1]))
        result[0, self._own] = (
            self._values @ self._potential - self._w(np.zeros(1)) * self._masses[self._own]
        )
        result[1:, self._own] = [slope @ self._potential for slope in self._slopes]
        return result

    def hessian_product(self, points: Floats, direction: Floats) -> Floats:
        """Return the derivative of the gradient along `direction`."""
        if not self._visit(points):
            return self._direct.hessian_product(points, direction)
        assert self._convolution and self._spacing
        if self._bends is None:
            axes = range(len(points))
            pairs = {
                (i, j): self._stencils.matrix(i, j) @ self._potential
                for i in axes
                for j in axes[: i + 1]
            }
            self._bends = (
                np.array([[pairs[max(i, j), min(i, j)] for j in axes] for i in axes])
                / self._spacing**2
            )
        moves, result = direction[:, self._own], np.zeros_like(points)
        shifted = sum(
            (self._masses[self._own] * move) @ slope
            for move, slope in zip(moves, self._slopes, strict=True)
        )
        change = self._convolution(total(self._comm, shifted))
        result[:, self._own] = np.einsum("ijp,jp->ip", self._bends, moves) + [
            slope @ change for slope in self._slopes
        ]
        return result

    def _visit(self, points: Floats) -> bool:
        """Put the masses on the grid, unless they are there, and tell whether that is of use."""
        dim, count = points.shape
        if self._spacing is None:
            self._spacing = self._fitting_spacing(float(np.linalg.norm(np.ptp(points, axis=1))))
        if not self._spacing:
            return False
        if np.array_equal(points, self._points):
            return True
        # The nodes stay where they are as the cloud moves, or its energy would jump.
        places = points.T / self._spacing - np.floor(points.min(axis=1) / self._spacing)
        sides = np.ceil((places.max(axis=0) + _WIDTH + 1) / _BLOCK) * _BLOCK
        if _PAIRS_PER_NODE[dim] * sides.prod() > count**2 / 2:
            return False
        shape = tuple(sides.astype(int))
        if not self._convolution or self._convolution.shape != shape:
            self._convolution = Convolution(self._w, shape, self._spacing)
        if not self._convolution.is_finite:
            return False
        self._stencils, self._points = Stencils(places[self._own], shape, _WIDTH), points
        self._values = self._stencils.matrix()
        self._slopes = [self._stencils.matrix(axis) / self._spacing for axis in range(dim)]
        self._potential = self._convolution(
            total(self._comm, self._masses[self._own] @ self._values)
        )
        self._bends = None
        return True

    def _fitting_spacing(self, extent: float) -> float:
        """Return the widest spacing at which W can be interpolated, or 0 if there is none."""
        # A power of two does not depend on the round-off in the extent.
        for spacing in _SPACINGS * 2.0 ** np.ceil(np.log2(extent or 1.0)):
            middles = np.arange(int(2 * extent / spacing) + 1) + 0.5
            nodes = np.arange(len(middles) + _WIDTH) - (_WIDTH // 2 - 1)
            table = self._w(spacing * np.abs(nodes))
            if not np.isfinite(table).all():
                break
            found = Stencils(middles[:, None], table.shape, _WIDTH).matrix() @ table
            if np.abs(found - self._w(spacing * middles)).max() <= _TOLERANCE * np.ptp(table):
                return float(spacing)
        return 0.0

    def _w(self, r: Floats) -> Floats:
        return self._kernel.derivatives(r)[0]
