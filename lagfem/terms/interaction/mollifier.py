"""Convolution of a radial function with a mollifier, in 1, 2 or 3 dimensions.

The mollifier is (1 − σ²Δ/2) g, where g is the Gaussian of the width σ. Its second moments vanish,
so it changes a wave of the number k by only (σk)⁴/8. Its transform is positive, so it turns no
repulsion into an attraction.
"""

from collections.abc import Callable

import numpy as np
import scipy
from numpy.polynomial import legendre

from lagfem.base.arrays import Floats

TAIL = 5.0
"""The result ends so many widths beyond the function."""

_DEGREE = 5
_KNOTS_PER_WIDTH = 4
# Beyond so many widths, the mollifier is round-off.
_BAND = 9
_GAUSS_POINTS, _GAUSS_WEIGHTS = legendre.leggauss(8)
# Panels shrink towards r = 0, where the function may be singular.
_TOWARDS_ZERO = 0.5 ** np.arange(60)


class Mollified:
    """The convolution as a spline in r.

    Args:
        function: It counts as 0 beyond the last of the `seams`.
        seams: The distances between which it is smooth.
        width: σ.
        dim: The dimension of space.

    Attributes:
        reach: The distance beyond which the result is 0.
    """

    def __init__(
        self, function: Callable[[Floats], Floats], seams: Floats, width: float, dim: int
    ) -> None:
        self._width = width
        end = seams.max() / width
        values = _at_knots(lambda s: function(width * s), seams / width, dim)
        count = int((end + TAIL) * _KNOTS_PER_WIDTH) - _DEGREE // 2
        inner = scipy.ndimage.spline_filter1d(values, _DEGREE, mode="mirror")[:count]
        # The spline is even, and dies out with all its smoothness.
        coefficients = np.concatenate([inner[_DEGREE // 2 : 0 : -1], inner, np.zeros(_DEGREE + 1)])
        knots = (np.arange(len(coefficients) + _DEGREE + 1) - _DEGREE) / _KNOTS_PER_WIDTH
        spline = scipy.interpolate.BSpline(knots, coefficients, _DEGREE)
        # Differences of the coefficients lose no digits where the function is nearly constant.
        splines = (spline, spline.derivative(1), spline.derivative(2))
        self._pieces = [scipy.interpolate.PPoly.from_spline(each) for each in splines]
        self.reach = width * (count + _DEGREE // 2) / _KNOTS_PER_WIDTH

    def __call__(self, r: Floats) -> Floats:
        """Return the value and two derivatives as rows, at distances within the reach."""
        width = self._width
        return np.array([each(r / width) / width**n for n, each in enumerate(self._pieces)])


def _at_knots(function: Callable[[Floats], Floats], seams: Floats, dim: int) -> Floats:
    """Return the convolution for σ = 1 at the knots, by Gauss rules between the seams."""
    end = seams.max()
    edges = np.unique(np.concatenate([seams, np.arange(end), min(end, 1) * _TOWARDS_ZERO]))
    halves = np.diff(edges)[:, None] / 2
    s = (edges[:-1, None] + halves * (1 + _GAUSS_POINTS)).ravel()
    weights = (halves * _GAUSS_WEIGHTS).ravel() * function(s)
    band = _BAND * _KNOTS_PER_WIDTH
    nearest = np.rint(s * _KNOTS_PER_WIDTH).astype(int)
    values = np.zeros(nearest.max() + band + 1)
    for offset in range(-band, band + 1):
        knots = nearest + offset
        exists = knots >= 0
        shells = _of_shell(knots[exists] / _KNOTS_PER_WIDTH, s[exists], dim)
        values += np.bincount(knots[exists], weights[exists] * shells, len(values))
    return values


def _of_shell(r: Floats, s: Floats, dim: int) -> Floats:
    """Return the mollifier's integral over the sphere of the radius s, seen from the distance r."""
    z = r * s
    # The means over the sphere of exp(−u) and of u exp(−u), where u = z (1 − cos θ).
    if dim == 1:
        mean = (1 + np.exp(-2 * z)) / 2
        moment = z * np.exp(-2 * z)
    elif dim == 2:
        mean = scipy.special.i0e(z)
        moment = z * (mean - scipy.special.i1e(z))
    else:
        mean = scipy.special.exprel(-2 * z)
        moment = mean - np.exp(-2 * z)
    gap = (r - s) ** 2 / 2
    area = 2 * np.pi ** (dim / 2) / scipy.special.gamma(dim / 2) * s ** (dim - 1)
    return area * np.exp(-gap) / (2 * np.pi) ** (dim / 2) * ((1 + dim / 2 - gap) * mean - moment)
