"""The direct sum for W = ln r, in loops that vectorise as a whole.

The coordinates come as a tuple of rows. Its length is then known to the compiler, which drops
the work for the axes that are absent.
"""

import math

import numpy as np

from lagfem.base import parallel
from lagfem.base.arrays import Floats
from lagfem.terms.interaction.direct import TILE, DirectSum, vectorised

type _Rows = tuple[Floats, ...]

# The bits of 1 and of √½, and those that hold the mantissa.
_ONE, _ROOT_HALF, _MANTISSA = np.array(
    [0x3FF0000000000000, 0x3FE6A09E667F3BCD, (1 << 52) - 1], dtype=np.uint64
)
_LN2 = math.log(2)
_ATANH = tuple(1 / (2 * k + 1) for k in range(10))


class LogarithmicSum(DirectSum):
    """The force needs no logarithm, so it is far cheaper than the potential."""

    def __init__(self, comm: parallel.Comm, strength: float, masses: Floats) -> None:
        super().__init__(comm, masses)
        self._strength = strength

    def potential(self) -> Floats:
        comm = self._comm
        result = np.zeros(len(self._masses))
        _potential(tuple(self._points), self._masses, comm.rank, comm.size, result)
        return self._strength * self._summed(result)

    def gradient(self) -> Floats:
        return self._forces(None)

    def hessian_product(self, direction: Floats) -> Floats:
        return self._forces(tuple(self._of_all(direction)))

    def _forces(self, direction: _Rows | None) -> Floats:
        comm = self._comm
        result = np.zeros((3, len(self._masses)))
        _forces(tuple(self._points), direction, self._masses, comm.rank, comm.size, result)
        return self._strength * self._summed(result[: len(self._points)])


@vectorised
def _potential(y: _Rows, masses: Floats, rank: int, ranks: int, result: Floats) -> None:
    """Add this rank's pairs to the potential."""
    # In one loop, each operation would wait for the one before.
    squares = np.empty(TILE)
    values = np.empty(TILE)
    for tile in range(0, len(masses), TILE):
        stop = min(tile + TILE, len(masses))
        for i in range(rank, stop - 1, ranks):
            start = max(tile, i + 1)
            mass = masses[i]
            own = 0.0
            here = _at(y, i)
            for k in range(stop - start):
                # An unsigned index spares the test for a negative one, which prevents vectorising.
                j = np.uint64(start) + np.uint64(k)
                d0, d1, d2 = _apart(here, _at(y, j))
                squares[k] = d0 * d0 + d1 * d1 + d2 * d2
            for k in range(stop - start):
                values[k] = _log_of_root(squares[k])
            for k in range(stop - start):
                j = np.uint64(start) + np.uint64(k)
                own += masses[j] * values[k]
                result[j] += mass * values[k]
            result[i] += own


@vectorised
def _forces(
    y: _Rows, v: _Rows | None, masses: Floats, rank: int, ranks: int, result: Floats
) -> None:
    """Add this rank's pairs to the gradient, or to its derivative along `v`."""
    for tile in range(0, len(masses), TILE):
        stop = min(tile + TILE, len(masses))
        for i in range(rank, stop - 1, ranks):
            start = max(tile, i + 1)
            mass = masses[i]
            here = _at(y, i)
            move = here if v is None else _at(v, i)
            own0 = own1 = own2 = 0.0
            for k in range(stop - start):
                j = np.uint64(start) + np.uint64(k)
                d0, d1, d2 = _apart(here, _at(y, j))
                inverse = 1.0 / (d0 * d0 + d1 * d1 + d2 * d2)
                if v is not None:
                    e0, e1, e2 = _apart(move, _at(v, j))
                    along = 2.0 * inverse * (d0 * e0 + d1 * e1 + d2 * e2)
                    d0 = e0 - along * d0
                    d1 = e1 - along * d1
                    d2 = e2 - along * d2
                on_i = masses[j] * inverse
                on_j = mass * inverse
                own0 += on_i * d0
                result[0, j] -= on_j * d0
                if len(y) > 1:
                    own1 += on_i * d1
                    result[1, j] -= on_j * d1
                if len(y) > 2:
                    own2 += on_i * d2
                    result[2, j] -= on_j * d2
            result[0, i] += own0
            result[1, i] += own1
            result[2, i] += own2


@vectorised
def _at(rows: _Rows, i: int) -> tuple[float, float, float]:
    """Return a vector, padded to three dimensions."""
    dim = len(rows)
    return rows[0][i], rows[1 % dim][i] if dim > 1 else 0.0, rows[2 % dim][i] if dim > 2 else 0.0


@vectorised
def _apart(a: tuple[float, ...], b: tuple[float, ...]) -> tuple[float, float, float]:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@vectorised
def _log_of_root(square: float) -> float:
    """Return ln √s, or NaN at 0. The library's logarithm would take one number at a time."""
    # s = 2ᵉ m with √½ ≤ m < √2, and ln √m = atanh z with z = (m − 1)/(m + 1).
    bits = np.float64(square).view(np.uint64) + (_ONE - _ROOT_HALF)
    m = np.uint64((bits & _MANTISSA) + _ROOT_HALF).view(np.float64)
    exponent = np.int32(np.int32(bits >> np.uint64(52)) - 1023)
    z = (m - 1.0) / (m + 1.0)
    # The series is summed in two halves, which the processor can overlap.
    z2 = z * z
    even = odd = 0.0
    for power in range(8, -1, -2):
        even = even * (z2 * z2) + _ATANH[power]
        odd = odd * (z2 * z2) + _ATANH[power + 1]
    return exponent * (_LN2 / 2) + z * (even + z2 * odd) if square > 0 else np.nan
