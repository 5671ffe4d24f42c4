"""Where errors are measured, and what a grid's solution is between its cells' centres."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import RegularGridInterpolator

from benchmarks.radial import Array

type Sampler = Callable[[Array], Array]
"""A solution as a function of points with the shape (n, dim)."""

# By the dimension d, the root of x^(d+1) = x + 1. Its powers are far from all fractions.
_GOLDEN_RATIOS = {1: 1.618033988749895, 2: 1.324717957244746, 3: 1.2207440846057596}


def scattered_points(lower: ArrayLike, upper: ArrayLike, count: int = 100_000) -> Array:
    """Return points with the shape (count, dim) that fill a box evenly, in line with no grid."""
    dim = np.size(lower)
    strides = _GOLDEN_RATIOS[dim] ** -np.arange(1.0, dim + 1)
    shares = np.outer(np.arange(1, count + 1), strides) % 1
    return np.asarray(lower) + shares * np.subtract(upper, lower)


def bilinear(
    values: Array, lower: ArrayLike, h: float, beyond: Literal["wall", "vacuum"]
) -> Sampler:
    """Interpolate the values of square cells.

    Args:
        values: One for each cell, with the shape (nx, ny).
        lower: The grid's lower corner.
        h: The side of a cell.
        beyond: The values are mirrored at a wall, and are 0 in a vacuum.
    """
    padded = np.pad(values, 1, mode="edge") if beyond == "wall" else np.pad(values, 1)
    lines = [
        start + h * (np.arange(count) - 0.5)
        for start, count in zip(np.asarray(lower), padded.shape, strict=True)
    ]
    return RegularGridInterpolator(lines, padded, bounds_error=beyond == "wall", fill_value=0)


def cell_averages(
    field: Callable[[Array], Array], lower: ArrayLike, h: float, shape: tuple[int, int]
) -> Array:
    """Return the means of a function of `x[0], x[1]` over square cells, from 36 points in each."""
    corners = np.reshape(lower, (2, 1, 1)) + h * np.indices(shape)
    offsets = (np.indices((6, 6)).reshape(2, -1).T + 0.5) / 6
    return np.mean([field(corners + h * each[:, None, None]) for each in offsets], axis=0)
