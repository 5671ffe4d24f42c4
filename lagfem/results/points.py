"""The points that a user passes."""

import zlib

import numpy as np
from numpy.typing import ArrayLike

from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError
from lagfem.base.parallel import Comm, together


def same_points(comm: Comm, given: ArrayLike, dim: int, who_needs: str) -> Floats:
    """Return them with a row each, or refuse them unless all ranks have the same. Collective."""
    with together(comm):
        points = _checked_points(given, dim)
    if len(set(comm.allgather(zlib.crc32(points.data) if points.size else 0))) > 1:
        raise InputError(f"{who_needs} the same points on every rank.")
    return points


def _checked_points(points: ArrayLike, dim: int) -> Floats:
    """Return the user's points with one row each, and as many columns as the mesh has axes."""
    try:
        array = np.array(points, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"points must be numbers of shape (n, {dim}): {error}") from error
    if array.ndim == 1 and (dim == 1 or not array.size):
        array = array.reshape(-1, dim)
    if array.ndim == 2 and array.shape[1] == 3 and not array[:, dim:].any():
        array = array[:, :dim]
    if array.ndim != 2 or array.shape[1] != dim:
        raise InputError(f"points must have the shape (n, {dim}), not {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError("points must be finite.")
    return np.ascontiguousarray(array)
