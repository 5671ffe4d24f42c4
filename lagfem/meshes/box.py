"""Boxes with sides along the axes, and the tags of those sides."""

from typing import Any

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import InputError, format_point
from lagfem.meshes import simplices

_SIDES = ("left", "right", "bottom", "top", "front", "back")


def coordinates(name: str, value: Any) -> Floats:
    """Return `value` as an array of finite numbers, or refuse it by name."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise InputError(f"{name} must consist of finite numbers, not {value!r:.200}.")
    return array.astype(float)


def corners(lower: Any, upper: Any) -> tuple[Floats, Floats]:
    """Check the two corners of a box in one, two or three dimensions."""
    low = np.atleast_1d(coordinates("lower", lower))
    high = np.atleast_1d(coordinates("upper", upper))
    if low.shape != high.shape or low.shape not in ((1,), (2,), (3,)):
        raise InputError(
            f"lower and upper must both have 1, 2 or 3 components, not {lower!r} and {upper!r}."
        )
    if not (low < high).all():
        raise InputError(
            f"lower must be below upper in every component, not {format_point(low)} and "
            f"{format_point(high)}."
        )
    return low, high


def stretch(unit: Floats, lower: Floats, upper: Floats) -> Floats:
    """Map points from the unit box, so that those on a side land on it exactly."""
    return np.where(unit == 1, upper, lower + unit * (upper - lower))


def coarse_cells(lower: Floats, upper: Floats) -> Floats:
    """Return the corners of a few simplices that fill the box."""
    points, cells = simplices.grid(np.ones(len(lower), dtype=int))
    return stretch(points, lower, upper)[cells]


def side_tags(facets: Floats, lower: Floats, upper: Floats) -> Ints:
    """Return the tag of the side that each facet of shape (dim, dim) lies in, or 0 for none."""
    tags = np.zeros(len(facets), dtype=np.int32)
    for side, wall in enumerate(np.column_stack([lower, upper]).ravel()):
        tags[(facets[:, :, side // 2] == wall).all(axis=1)] = side + 1
    return tags


def side_names(dim: int) -> dict[str, int]:
    """Return the tags of the sides by name."""
    return {name: tag for tag, name in enumerate(_SIDES[: 2 * dim], start=1)}
