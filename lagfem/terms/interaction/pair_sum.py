"""Sums of a kernel over all pairs of weighted points, which are spread over the ranks."""

import numpy as np

from lagfem.base import checks, parallel
from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError
from lagfem.terms.interaction.direct import DirectSum
from lagfem.terms.interaction.split import SplitSum
from lagfem.terms.kernels import Kernel, Logarithmic

# By dimension, the points from which grids may be cheaper than the direct sum.
_GRID_FROM = {1: 800, 2: 1500, 3: 6000}
_FARTHEST = 1e150  # Beyond this, the square of a distance overflows.


class PairSum:
    """The potential Σⱼ mⱼ W(|yᵢ − yⱼ|), over j ≠ i on all ranks, and its derivatives.

    Every method is collective. Results hold NaN if a point is not finite, or if two points
    coincide and W is infinite at 0. A kernel that cannot be resolved at the distances that
    occur raises `InputError` when they first do.

    Args:
        comm: The ranks that hold the points.
        kernel: W.
        masses: The masses of this rank's points. There may be none.
        dim: The dimension of the points.
        direct: Whether to keep to the direct sum. Otherwise many points are summed on grids.
    """

    def __init__(
        self,
        comm: parallel.Comm,
        kernel: Kernel,
        masses: Floats,
        dim: int,
        *,
        direct: bool = False,
    ) -> None:
        self._comm = comm
        self._dim = checks.whole("dim", dim, 1, 3)
        self._masses = np.array(masses, dtype=float)
        if parallel.largest(comm, self._masses.ndim != 1 or not np.isfinite(masses).all()):
            raise InputError("masses must be a one-dimensional array of finite numbers.")

        strength, self._quadratic, rest = kernel.split()
        self._pairs: DirectSum | SplitSum | None = None
        if strength:
            # A logarithm costs nothing extra in a table that is needed anyway.
            rest = Logarithmic(strength) if rest is None else rest + Logarithmic(strength)
        if rest is not None:
            is_small = parallel.sum_of(comm, len(masses)) < _GRID_FROM[dim]
            self._pairs = (DirectSum if direct or is_small else SplitSum)(comm, rest, self._masses)

    @property
    def is_exact(self) -> bool:
        """Whether the last sum was right to round-off."""
        return self._pairs is None or self._pairs.is_exact

    def reweigh(self, masses: Floats) -> None:
        """Give this rank's points other masses."""
        self._masses = np.array(masses, dtype=float)
        if self._pairs is not None:
            self._pairs.reweigh(self._masses)

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the potential (n,) and its gradient (n, dim) at this rank's points (n, dim)."""
        result = np.zeros((self._dim + 1, len(self._masses)))
        if (y := self._columns("points", points)) is None:
            result += np.nan
        else:
            if self._pairs is not None:
                result += self._pairs.evaluate(y)
            if self._quadratic:
                result += self._quadratic * self._quadratic_sum(y)
        return result[0], result[1:].T.copy()

    def hessian_product(self, points: Floats, direction: Floats) -> Floats:
        """Return the derivative (n, dim) of the gradient as all points move along `direction`."""
        y, v = self._columns("points", points), self._columns("direction", direction)
        result = np.zeros((self._dim, len(self._masses)))
        if y is None or v is None:
            result += np.nan
        else:
            if self._pairs is not None:
                result += self._pairs.hessian_product(y, v)
            if self._quadratic:
                # This gradient is linear in the points.
                result += self._quadratic * self._quadratic_sum(v)[1:]
        return result.T.copy()

    def _columns(self, name: str, rows: Floats) -> Floats | None:
        """Return the rows as (dim, n), unless those of some rank are not finite."""
        rows, shape = np.asarray(rows, dtype=float), (len(self._masses), self._dim)
        faults = [rows.shape != shape, not (np.abs(rows) < _FARTHEST).all()]
        is_misshapen, is_unusable = parallel.largest(self._comm, faults)
        if is_misshapen:
            raise InputError(f"{name} must have shape (masses, {self._dim}) on every rank.")
        return None if is_unusable else np.array(rows.T, order="C")

    def _quadratic_sum(self, points: Floats) -> Floats:
        """Return the potential and gradient of W = r²/2, from the moments of the masses."""
        comm, masses, weights = self._comm, self._masses, np.abs(self._masses)
        # Moments about the centre of mass do not cancel, however far the cloud is from the origin.
        weight, *centre = parallel.total(comm, [weights.sum(), *(points @ weights)])
        z = points - np.divide(centre, weight or 1.0)[:, None]
        squares = (z**2).sum(axis=0)
        sums = parallel.total(comm, [masses.sum(), squares @ masses, *(z @ masses)])
        mass, spread, moment = sums[0], sums[1], sums[2:]
        return np.vstack([(mass * squares + spread) / 2 - moment @ z, mass * z - moment[:, None]])
