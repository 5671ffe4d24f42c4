"""Quintic B-splines between points and a uniform grid. Their forces are smooth."""

import math
from functools import cache

import numpy as np
import scipy
from scipy import sparse

from lagfem.base.arrays import Floats, Ints
from lagfem.base.compiled import compiled

WIDTH = 6
AT_THE_NODES = np.array([1, 26, 66, 26, 1]) / 120
"""The values of one spline at the nodes of the grid."""

# Where `_gather` puts the second derivative by each pair of three axes.
_BENDS = np.array([[4, 7, 8], [7, 5, 9], [8, 9, 6]])


class Splines:
    """The splines round some places, which are given in spacings from the lowest node.

    The grid needs `WIDTH + 1` nodes more along each axis than the places span.
    """

    def __init__(self, places: Floats, shape: tuple[int, ...]) -> None:
        count, dim = places.shape
        # One compiled loop serves all dimensions, because absent axes have a single node.
        self._absent = 3 - dim
        self._shape = (1,) * (3 - dim) + shape
        self._starts = np.zeros((count, 3), dtype=int)
        self._weights = np.zeros((count, 3, 3, WIDTH))
        self._starts[:, -dim:] = starts = np.floor(places)
        powers = np.vander((places - starts).ravel(), WIDTH, increasing=True)
        self._weights[:, -dim:] = (powers @ _polynomials()).reshape(count, dim, 3, WIDTH)
        self._weights[:, :-dim, 0, 0] = 1

    def spread(self, charges: Floats, dipoles: Floats | None = None) -> Floats:
        """Return the flat grid that holds the charges, and dipoles of the shape (dim, points)."""
        grid = np.zeros(self._shape)
        sources = np.zeros((4, len(charges)))
        sources[0] = charges
        sources[1 + self._absent :] = 0 if dipoles is None else dipoles
        _spread(self._starts, self._weights, sources, grid)
        return grid.ravel()

    def gather(self, grid: Floats) -> tuple[Floats, Floats, Floats]:
        """Return a grid's values at the places, and their derivatives per spacing, axes first."""
        found = np.zeros((10, len(self._starts)))
        first = self._absent
        _gather(self._starts, self._weights, grid.reshape(self._shape), found)
        return found[0], found[1 + first : 4], found[_BENDS[first:, first:]]


def spline_matrix(places: Floats, shape: tuple[int, ...]) -> sparse.csr_array:
    """Return what `Splines.gather` does to values, for a grid that may also wrap round."""
    count, dim = places.shape
    starts = np.floor(places).astype(np.int32)
    entries: Floats = np.ones((count, 1))
    columns: Ints = np.zeros((count, 1), dtype=np.int32)
    for axis, nodes in enumerate(shape):
        powers = np.vander(places[:, axis] - starts[:, axis], WIDTH, increasing=True)
        steps = (starts[:, axis, None] + np.arange(WIDTH, dtype=np.int32)) % int(nodes)
        wider = (count, WIDTH ** (axis + 1))
        entries = (entries[:, :, None] * (powers @ _polynomials()[:, :WIDTH])[:, None]).reshape(
            wider
        )
        columns = (columns[:, :, None] * int(nodes) + steps[:, None]).reshape(wider)
    pointers = np.arange(count + 1) * WIDTH**dim
    return sparse.csr_array((entries.ravel(), columns.ravel(), pointers), (count, math.prod(shape)))


@cache
def _polynomials() -> Floats:
    """Return, by the power of the local coordinate, each node's spline and its two derivatives."""
    spline = scipy.interpolate.BSpline.basis_element(np.arange(WIDTH + 1))
    samples = (np.arange(WIDTH) + 0.5) / WIDTH
    values = spline(samples[:, None] + np.arange(WIDTH)[::-1])
    # The coefficients are whole multiples of 1/120.
    exact = np.rint(120 * np.linalg.solve(np.vander(samples, increasing=True), values)) / 120
    derivatives = (np.polynomial.polynomial.polyder(exact, order) for order in range(3))
    return np.hstack([np.pad(each, ((0, WIDTH - len(each)), (0, 0))) for each in derivatives])


@compiled(fastmath=True)
def _spread(starts: Ints, weights: Floats, sources: Floats, grid: Floats) -> None:
    """Add each point's charge and dipole to the nodes of the grid round it."""
    for p in range(len(starts)):
        w = weights[p]
        charge, d0, d1, d2 = sources[:, p]
        for a in range(min(WIDTH, grid.shape[0])):
            for b in range(min(WIDTH, grid.shape[1])):
                both = w[0, 0, a] * w[1, 0, b]
                flat = charge * both + d0 * w[0, 1, a] * w[1, 0, b] + d1 * w[0, 0, a] * w[1, 1, b]
                i = starts[p, 0] + a
                j = starts[p, 1] + b
                k = starts[p, 2]
                for c in range(WIDTH):
                    grid[i, j, k + c] += flat * w[2, 0, c] + d2 * both * w[2, 1, c]


@compiled(fastmath=True)
def _gather(starts: Ints, weights: Floats, grid: Floats, found: Floats) -> None:
    """Interpolate the grid at each point, with its first and second derivatives."""
    orders = (
        (0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1),
        (2, 0, 0), (0, 2, 0), (0, 0, 2), (1, 1, 0), (1, 0, 1), (0, 1, 1),
    )  # fmt: skip
    line = np.zeros(3)
    plane = np.zeros((3, 3))
    for p in range(len(starts)):
        w = weights[p]
        for a in range(min(WIDTH, grid.shape[0])):
            plane[:] = 0
            for b in range(min(WIDTH, grid.shape[1])):
                i = starts[p, 0] + a
                j = starts[p, 1] + b
                k = starts[p, 2]
                for n in range(3):
                    line[n] = 0
                    for c in range(WIDTH):
                        line[n] += grid[i, j, k + c] * w[2, n, c]
                for m in range(3):
                    for n in range(3):
                        plane[m, n] += line[n] * w[1, m, b]
            for row in range(10):
                first, second, third = orders[row]
                found[row, p] += w[0, first, a] * plane[second, third]
