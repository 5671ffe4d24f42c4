"""Lagrange interpolation from a uniform grid to scattered points."""

from functools import cache

import numpy as np
from numpy.polynomial import Polynomial
from scipy import sparse

from lagfem.base.arrays import Floats, Ints


class Stencils:
    """The nodes round each of some places, which are given in spacings from the lowest.

    The grid needs `width + 1` nodes more along each axis than the places span, unless it wraps
    round along that axis.
    """

    def __init__(self, places: Floats, shape: tuple[int, ...], width: int) -> None:
        starts = np.floor(places).astype(np.int32)
        self._local, self._width, self._size = places - starts, width, int(np.prod(shape))
        columns: Ints = np.zeros((len(places), 1), dtype=np.int32)
        for axis, count in enumerate(shape):
            steps = starts[:, axis, None] + np.arange(width, dtype=np.int32)
            columns = columns[:, :, None] * int(count) + steps[:, None] % int(count)
            columns = columns.reshape(len(places), width ** (axis + 1))
        self._columns = columns

    def matrix(self) -> sparse.csr_array:
        """Return the interpolation."""
        count, dim = self._local.shape
        entries: Floats = np.ones((count, 1))
        for axis in range(dim):
            weights = np.vander(self._local[:, axis], self._width, True) @ _basis(self._width)
            entries = (entries[:, :, None] * weights[:, None]).reshape(
                count, self._width ** (axis + 1)
            )
        pointers = np.arange(count + 1, dtype=np.int32) * self._width**dim
        return sparse.csr_array(
            (entries.ravel(), self._columns.ravel(), pointers), (count, self._size)
        )


@cache
def _basis(width: int) -> Floats:
    """Return as columns the coefficients of each node's polynomial."""
    nodes = np.arange(width) - (width // 2 - 1)
    polynomials = [Polynomial.fromroots(np.delete(nodes, i)) for i in range(width)]
    return np.transpose([(p / p(node)).coef for p, node in zip(polynomials, nodes, strict=True)])
