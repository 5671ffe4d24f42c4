"""Finding the bounding boxes that meet, by a sweep."""

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.compiled import compiled


def meeting(low: Floats, high: Floats, other_low: Floats, other_high: Floats) -> tuple[Ints, Ints]:
    """Return the pairs of boxes that meet and where the second starts within the first's span.

    That is all pairs if the other boxes are points, and each pair in at least one order if
    the two sets are the same.
    """
    order = np.argsort(other_low[:, 0], kind="stable")
    other_low, other_high = other_low[order], other_high[order]
    begin = np.searchsorted(other_low[:, 0], low[:, 0], side="left")
    end = np.searchsorted(other_low[:, 0], high[:, 0], side="right")
    arguments = (np.ascontiguousarray(low), np.ascontiguousarray(high), other_low, other_high)
    pairs = np.empty((4 * (len(low) + len(order)), 2), dtype=np.int64)
    while (count := _sweep(*arguments, begin, end, pairs)) > len(pairs):
        pairs = np.empty((count, 2), dtype=np.int64)
    return pairs[:count, 0], order[pairs[:count, 1]]


@compiled()
def _sweep(
    low: Floats,
    high: Floats,
    other_low: Floats,
    other_high: Floats,
    begin: Ints,
    end: Ints,
    pairs: Ints,
) -> int:
    count = 0
    for i in range(len(low)):
        for j in range(begin[i], end[i]):
            for axis in range(1, low.shape[1]):
                if other_low[j, axis] > high[i, axis] or other_high[j, axis] < low[i, axis]:
                    break
            else:
                if count < len(pairs):
                    pairs[count, 0], pairs[count, 1] = i, j
                count += 1
    return count
