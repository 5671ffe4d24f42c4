"""Naming the place of a finding, alike on any number of ranks."""

import math

import numpy as np

from lagfem.adaptivity.facts import Approach, Located
from lagfem.base.arrays import Floats
from lagfem.base.errors import format_point
from lagfem.base.parallel import all_rows, max_of
from lagfem.body.body import Body

# Round-off must not show in a place, which is therefore given to so many digits of the extent.
_DIGITS = 4
# Nor must it choose between places, whose values count as equal within this share.
_TIE = 1e-6


def first_place(body: Body, points: Floats) -> str:
    """Return the first in order of some points that all ranks have."""
    rounded = _rounded(body, points)
    return format_point(rounded[np.lexsort(rounded.T)[0]])


def greatest(body: Body, values: Floats, points: Floats) -> Located | None:
    """Return the greatest of all ranks' values with its point, if there are any. Collective."""
    comm = body.layout.comm
    value = max_of(comm, values)
    if value == -math.inf:
        return None
    is_greatest = ~(values < (1 - math.copysign(_TIE, value)) * value)
    return Located(value, first_place(body, all_rows(comm, points[is_greatest])))


def closest(
    body: Body, distances: Floats, reaches: Floats | float, points: Floats
) -> Approach | None:
    """Return the point that is deepest within its reach on any rank, if any is. Collective."""
    rows = np.column_stack([distances, np.broadcast_to(reaches, distances.shape), points])
    rows = all_rows(body.layout.comm, rows[distances < reaches])
    if not len(rows):
        return None
    depths = rows[:, 0] / rows[:, 1]
    rows = rows[depths <= depths.min() + _TIE]
    rows = _rounded(body, rows)
    distance, reach, *point = rows[np.lexsort(rows.T)[0]]
    return Approach(float(distance), float(reach), format_point(point))


def _rounded(body: Body, lengths: Floats) -> Floats:
    decimals = _DIGITS - math.floor(math.log10(body.extent))
    # Adding zero turns −0 into 0.
    return np.round(lengths, decimals) + 0.0
