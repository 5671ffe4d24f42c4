"""Sums of a kernel over all pairs of weighted points, which are spread over the ranks."""

import numpy as np

from lagfem.base import checks, parallel
from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError
from lagfem.terms.interaction.direct import DirectSum
from lagfem.terms.interaction.multipole import MultipoleSum, is_installed
from lagfem.terms.interaction.smooth import SmoothSum
from lagfem.terms.kernels import Kernel, Logarithmic

MULTIPOLE_FROM = 40_000
"""The number of points from which the multipole sum is chosen, if pyfmmlib is installed.

It overtakes the direct sum near 30,000 points for forces, and near 55,000 for Hessian products.
"""

# By dimension, the points from which a smooth kernel may be cheaper on a grid.
_GRID_FROM = {1: 1500, 2: 2500, 3: 12_000}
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
        method: "direct", "multipole", or None to choose by the total number of points.
            Without pyfmmlib, None always chooses the direct sum.
        stands_still: Whether it is the masses that will change, and not the points.

    Attributes:
        method: The method in use.
    """

    def __init__(
        self,
        comm: parallel.Comm,
        kernel: Kernel,
        masses: Floats,
        dim: int,
        method: str | None = None,
        *,
        stands_still: bool = False,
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
        self.method = _choose(comm, method, dim == 2 and rest is None, len(self._masses))
        self._pairs: DirectSum | MultipoleSum | SmoothSum | None = None
        if rest is not None:
            # A logarithm costs nothing extra in a table that is needed anyway.
            tabulated = rest + Logarithmic(strength) if strength else rest
            if method is None and len(self._masses) >= _GRID_FROM[dim] and not stands_still:
                self._pairs = SmoothSum(comm, tabulated, self._masses, self._own)
            else:
                self._pairs = DirectSum(comm, tabulated, self._masses)
        elif strength and self.method == "multipole":
            self._pairs = MultipoleSum(comm, strength, self._masses, self._own)
        elif strength:
            self._pairs = DirectSum(comm, Logarithmic(strength), self._masses)

    def reweigh(self, masses: Floats) -> None:
        """Give this rank's points other masses."""
        # In place, because the sums hold this array.
        self._masses[:] = parallel.all_rows(self._comm, masses)
        if isinstance(self._pairs, SmoothSum):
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


def _choose(comm: parallel.Comm, method: str | None, has_multipole: bool, count: int) -> str:
    if method is None:
        is_faster = has_multipole and count >= MULTIPOLE_FROM
        return "multipole" if is_faster and is_installed(comm) else "direct"
    if method not in ("direct", "multipole"):
        raise InputError(f'method must be "direct", "multipole" or None, not {method!r}.')
    if method == "multipole" and not has_multipole:
        raise InputError(
            'The method "multipole" sums only Logarithmic and PowerLaw(2) kernels, and only in '
            '2D. Use "direct", or leave the method out.'
        )
    if method == "multipole" and not is_installed(comm):
        raise InputError(
            'The method "multipole" needs pyfmmlib on every rank. Install it, or use "direct".'
        )
    return method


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
