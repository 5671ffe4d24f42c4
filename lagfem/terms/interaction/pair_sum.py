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
        parts = comm.allgather(np.asarray(masses, dtype=float))
        if not all(part.ndim == 1 and np.isfinite(part).all() for part in parts):
            raise InputError("masses must be a one-dimensional array of finite numbers.")
        self._masses = np.concatenate(parts)
        self._counts = [len(part) for part in parts]
        start = sum(self._counts[: comm.rank])
        self._own = slice(start, start + self._counts[comm.rank])

        strength, self._quadratic, rest = kernel.split()
        self._pairs: DirectSum | SplitSum | None = None
        if rest is not None or strength:
            # A logarithm costs nothing extra in a table that is needed anyway.
            paired = (
                Logarithmic(strength)
                if rest is None
                else rest + Logarithmic(strength)
                if strength
                else rest
            )
            if direct or len(self._masses) < _GRID_FROM[dim]:
                self._pairs = DirectSum(comm, paired, self._masses)
            else:
                self._pairs = SplitSum(comm, paired, self._masses, self._own)

    @property
    def is_exact(self) -> bool:
        """Whether the last sum was right to round-off."""
        return not isinstance(self._pairs, SplitSum) or self._pairs.is_exact

    def reweigh(self, masses: Floats) -> None:
        """Give this rank's points other masses."""
        # In place, because the sums hold this array.
        self._masses[:] = parallel.all_rows(self._comm, masses)
        if isinstance(self._pairs, SplitSum):
            self._pairs.forget()

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the potential (n,) and its gradient (n, dim) at this rank's points (n, dim)."""
        y = self._gather("points", points)
        result = np.zeros((self._dim + 1, len(self._masses)))
        if not _usable(y):
            result += np.nan
        else:
            if self._pairs is not None:
                result += self._pairs.evaluate(y)
            if self._quadratic:
                result += self._quadratic * _quadratic_sum(self._masses, y)
        return result[0, self._own].copy(), result[1:, self._own].T.copy()

    def hessian_product(self, points: Floats, direction: Floats) -> Floats:
        """Return the derivative (n, dim) of the gradient as all points move along `direction`."""
        y, v = self._gather("points", points), self._gather("direction", direction)
        result = np.zeros_like(y)
        if not (_usable(y) and _usable(v)):
            result += np.nan
        else:
            if self._pairs is not None:
                result += self._pairs.hessian_product(y, v)
            if self._quadratic:
                # This gradient is linear in the points.
                result += self._quadratic * _quadratic_sum(self._masses, v)[1:]
        return result[:, self._own].T.copy()

    def _gather(self, name: str, rows: Floats) -> Floats:
        """Return the rows of all ranks, as (dim, N)."""
        rows = np.asarray(rows, dtype=float)
        parts = [rows] if self._comm.size == 1 else self._comm.allgather(rows)
        for part, count in zip(parts, self._counts, strict=True):
            if part.shape != (count, self._dim):
                raise InputError(f"{name} must have shape {(count, self._dim)}, not {part.shape}.")
        return np.ascontiguousarray(np.concatenate(parts).T)


def _usable(values: Floats) -> bool:
    return bool((np.abs(values) < _FARTHEST).all())


def _quadratic_sum(masses: Floats, points: Floats) -> Floats:
    """Return the potential and gradient of W = r²/2, from the moments of the masses."""
    # Moments about the centre of mass do not cancel, however far the cloud is from the origin.
    weights = np.abs(masses)
    z = points - (points @ weights / (weights.sum() or 1.0))[:, None]
    squares = (z**2).sum(axis=0)
    mass, moment = masses.sum(), z @ masses
    potential = (mass * squares + squares @ masses) / 2 - moment @ z
    return np.vstack([potential, mass * z - moment[:, None]])
