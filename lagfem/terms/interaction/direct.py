"""The direct sum over all pairs, compiled.

With s = |d|², d = yᵢ − yⱼ and F(s) = W(√s), a pair adds mⱼ times

    F to the potential,   2F′ d to the gradient,   2F′ e + 4F″ (d·e) d to the Hessian product,

where e is the difference of the directions. Each pair is visited once and serves both of its
points. The work on a row of pairs is cut into short, plain loops over a tile that stays in
the cache, so that the same code serves every dimension and kernel. All of them vectorise
except the look-up in a table.

All compiled functions are in this file, because numba's cache notices no change in another.
"""

import math

import numpy as np

from lagfem.base import parallel
from lagfem.base.arrays import Floats, Ints
from lagfem.base.compiled import compiled
from lagfem.terms.interaction.table import OCTAVES, Pieces, Table
from lagfem.terms.kernels import Kernel, Logarithmic

_TILE = 512
_ONE = 0x3FF0000000000000  # The bits of 1.
_ROOT_HALF = 0x3FE6A09E667F3BCD  # The bits of √½.
_MANTISSA = (1 << 52) - 1
_LN2 = math.log(2)
_ATANH = tuple(1 / (2 * k + 1) for k in range(10))

# Sums may be reordered, which vectorising needs, but infinities and NaN must survive.
_compiled = compiled(error_model="numpy", fastmath={"reassoc", "contract", "nsz"})


class DirectSum:
    """Sums over all pairs. The ranks take turns at the rows, however the points are spread.

    Each rank passes its own points as (dim, n), and gets the result there as (components, n).
    """

    is_exact = True

    def __init__(self, comm: parallel.Comm, kernel: Kernel, masses: Floats) -> None:
        self._comm = comm
        first = comm.exscan(len(masses)) or 0
        self._own = slice(first, first + len(masses))
        self.reweigh(masses)
        self._table = None if isinstance(kernel, Logarithmic) else Table(kernel)
        self._factor = kernel.log_strength if self._table is None else 1.0
        self._no_pieces = Pieces.empty()

    def reweigh(self, masses: Floats) -> None:
        """Give this rank's points other masses."""
        self._own_masses = masses

    def evaluate(self, points: Floats) -> Floats:
        """Return the potential, followed by the components of its gradient."""
        return self._sum(self._of_all(points), np.zeros((0, 0)))

    def hessian_product(self, points: Floats, direction: Floats) -> Floats:
        """Return the derivative of the gradient along `direction`."""
        points, direction = self._of_all(points), self._of_all(direction)
        if self._table is not None:
            return self._sum(points, direction)
        comm, dim, masses = self._comm, len(points), self._of_all(self._own_masses)
        y, v, result = np.zeros((3, 3, len(masses)))
        y[:dim], v[:dim] = points, direction
        _logarithm_product(y, v, masses, comm.rank, comm.size, result)
        return self._factor * parallel.total(comm, result[:dim])[:, self._own]

    def _of_all(self, values: Floats) -> Floats:
        return np.ascontiguousarray(parallel.all_rows(self._comm, values.T).T)

    def _sum(self, points: Floats, direction: Floats) -> Floats:
        comm, table, masses = self._comm, self._table, self._of_all(self._own_masses)
        while True:
            result = np.zeros((len(direction) or len(points) + 1, len(masses)))
            missing = np.zeros(OCTAVES)
            pieces = self._no_pieces if table is None else table.pieces
            _pairs(
                points, direction, masses, comm.rank, comm.size,
                table is not None, *pieces, missing, result,
            )  # fmt: skip
            if table is None or not (missing := parallel.largest(comm, missing)).any():
                return self._factor * parallel.total(comm, result)[:, self._own]
            with parallel.together(comm):
                table.extend(np.flatnonzero(missing))


@_compiled
def _pairs(
    points: Floats,
    direction: Floats,
    masses: Floats,
    rank: int,
    ranks: int,
    tabulated: bool,
    first: Ints,
    shift: Ints,
    rows: Floats,
    contact: Floats,
    missing: Floats,
    result: Floats,
) -> None:
    """Add this rank's pairs to `result`: a table's Hessian product if `direction` has rows."""
    dim, total = points.shape
    product = len(direction) > 0
    s, dot, slope, other = np.empty(_TILE), np.empty(_TILE), np.empty(_TILE), np.empty(_TILE)
    for tile in range(0, total, _TILE):
        stop = min(tile + _TILE, total)
        for i in range(rank, stop - 1, ranks):
            start = max(tile, i + 1)
            count = stop - start
            # An unsigned index spares the test for a negative one, which prevents vectorising.
            offset = np.uint64(start)
            mass = masses[i]

            for k in range(count):
                s[k] = 0.0
            for axis in range(dim):
                y = points[axis, i]
                for k in range(count):
                    d = y - points[axis, offset + np.uint64(k)]
                    s[k] += d * d

            # `slope` is 2F′, and `other` is 4F″ for a Hessian product and F otherwise.
            if tabulated:
                _look_up(count, s, product, first, shift, rows, contact, missing, slope, other)
            else:
                _logarithm(count, s, slope, other)

            if product:
                for k in range(count):
                    dot[k] = 0.0
                for axis in range(dim):
                    y, v = points[axis, i], direction[axis, i]
                    for k in range(count):
                        j = offset + np.uint64(k)
                        dot[k] += (y - points[axis, j]) * (v - direction[axis, j])
                for axis in range(dim):
                    y, v, own = points[axis, i], direction[axis, i], 0.0
                    for k in range(count):
                        j = offset + np.uint64(k)
                        term = slope[k] * (v - direction[axis, j])
                        term += other[k] * dot[k] * (y - points[axis, j])
                        own += masses[j] * term
                        result[axis, j] -= mass * term
                    result[axis, i] += own
            else:
                own = 0.0
                for k in range(count):
                    j = offset + np.uint64(k)
                    term = other[k]
                    own += masses[j] * term
                    result[0, j] += mass * term
                result[0, i] += own
                for axis in range(dim):
                    y, own = points[axis, i], 0.0
                    for k in range(count):
                        j = offset + np.uint64(k)
                        term = slope[k] * (y - points[axis, j])
                        own += masses[j] * term
                        result[axis + 1, j] -= mass * term
                    result[axis + 1, i] += own


@_compiled
def _logarithm(count: int, s: Floats, slope: Floats, value: Floats) -> None:
    """Fill in 1/s and ln √s. The library's logarithm would be called one number at a time."""
    for k in range(count):
        # s = 2ᵉ m with √½ ≤ m < √2, and ln √m = atanh z with z = (m − 1)/(m + 1).
        square = s[k]
        bits = np.float64(square).view(np.int64)
        exponent = (bits - _ROOT_HALF) >> 52
        m = np.int64(bits - (exponent << 52)).view(np.float64)
        # One division serves z and 1/s, and at s = 0 it makes the value NaN.
        inverse = 1.0 / (square * (m + 1.0))
        z = (m - 1.0) * (square * inverse)
        # The series is summed in two halves, which the processor can overlap.
        z2 = z * z
        even = odd = 0.0
        for power in range(8, -1, -2):
            even = even * (z2 * z2) + _ATANH[power]
            odd = odd * (z2 * z2) + _ATANH[power + 1]
        slope[k] = inverse * (m + 1.0)
        value[k] = np.int32(exponent) * (_LN2 / 2) + z * (even + z2 * odd)


@_compiled
def _logarithm_product(
    y: Floats, v: Floats, masses: Floats, rank: int, ranks: int, result: Floats
) -> None:
    """Add this rank's pairs to the Hessian product of ln r, for points padded to 3D.

    A Krylov solver spends its time here, and one loop is twice as fast as the short ones.
    """
    total = len(masses)
    for tile in range(0, total, _TILE):
        stop = min(tile + _TILE, total)
        for i in range(rank, stop - 1, ranks):
            start = max(tile, i + 1)
            y0, y1, y2, v0, v1, v2 = y[0, i], y[1, i], y[2, i], v[0, i], v[1, i], v[2, i]
            mass = masses[i]
            own0 = own1 = own2 = 0.0
            for k in range(stop - start):
                j = np.uint64(start) + np.uint64(k)
                d0, d1, d2 = y0 - y[0, j], y1 - y[1, j], y2 - y[2, j]
                e0, e1, e2 = v0 - v[0, j], v1 - v[1, j], v2 - v[2, j]
                inverse = 1.0 / (d0 * d0 + d1 * d1 + d2 * d2)
                along = 2.0 * inverse * (d0 * e0 + d1 * e1 + d2 * e2)
                term0 = inverse * (e0 - along * d0)
                term1 = inverse * (e1 - along * d1)
                term2 = inverse * (e2 - along * d2)
                own0 += masses[j] * term0
                own1 += masses[j] * term1
                own2 += masses[j] * term2
                result[0, j] -= mass * term0
                result[1, j] -= mass * term1
                result[2, j] -= mass * term2
            result[0, i] += own0
            result[1, i] += own1
            result[2, i] += own2


@_compiled
def _look_up(
    count: int,
    s: Floats,
    product: bool,
    first: Ints,
    shift: Ints,
    rows: Floats,
    contact: Floats,
    missing: Floats,
    slope: Floats,
    other: Floats,
) -> None:
    """Fill in 2F′, and 4F″ or F, from a table. Mark the octaves that it lacks."""
    for k in range(count):
        bits = np.float64(s[k]).view(np.int64)
        exponent = (bits >> 52) & (OCTAVES - 1)
        if first[exponent] < 0:
            if exponent > 0:
                missing[exponent] = 1.0
            slope[k] = contact[1]
            other[k] = 0.0 if product else contact[0]
            continue
        low = shift[exponent] & 63
        row = np.uint64(first[exponent] + ((bits & _MANTISSA) >> low))
        t = np.int64(_ONE | (bits & ((1 << low) - 1))).view(np.float64) - 1.0
        scale = np.int64((2047 - exponent) << 52).view(np.float64)  # 2 / 2**exponent
        # Horner's rule, for the polynomial, its derivative and half its second derivative.
        p1 = p2 = rows[row, 7]
        p0 = p1 * t + rows[row, 6]
        p1 = p1 * t + p0
        p0 = p0 * t + rows[row, 5]
        for power in range(4, -1, -1):
            p2 = p2 * t + p1
            p1 = p1 * t + p0
            p0 = p0 * t + rows[row, power]
        slope[k] = p1 * scale
        other[k] = 2.0 * p2 * scale * scale if product else p0
