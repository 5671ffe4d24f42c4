"""Finding the bounding boxes that meet, by a sweep along each of many strips."""

import math

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.compiled import compiled

# A strip across an even mesh in 2D is about so many rows of boxes wide.
_ROWS = 4


def meeting(low: Floats, high: Floats, other_low: Floats, other_high: Floats) -> tuple[Ints, Ints]:
    """Return the pairs of boxes that meet and where the second starts within the first's span.

    That is all pairs if the other boxes are points, and each pair in at least one order if
    the two sets are the same.
    """
    order = np.argsort(other_low[:, 0], kind="stable")
    boxes = np.stack([low, high])
    others = np.stack([other_low[order], other_high[order]])
    step = _ROWS * math.isqrt(len(order)) + 1
    cuts = np.sort(other_low[:, -1])[step::step] if low.shape[1] > 1 else np.empty(0)
    strips, other_strips = (np.searchsorted(cuts, each[..., -1]) for each in (boxes, others))
    members, starts = _members(other_strips, len(cuts) + 1)
    arguments = (boxes, strips, others, other_strips[0], members, starts)
    pairs = np.empty((8 * (len(low) + len(order)), 2), dtype=np.int64)
    while (count := _sweep(*arguments, pairs)) > len(pairs):
        pairs = np.empty((count, 2), dtype=np.int64)
    return pairs[:count, 0], order[pairs[:count, 1]]


@compiled()
def _members(strips: Ints, count: int) -> tuple[Ints, Ints]:
    """List the boxes that reach into each strip, in their order, and where each list starts."""
    starts = np.zeros(count + 2, dtype=np.int64)
    for j in range(strips.shape[1]):
        for strip in range(strips[0, j], strips[1, j] + 1):
            starts[strip + 2] += 1
    for strip in range(count):
        starts[strip + 2] += starts[strip + 1]
    members = np.empty(starts[-1], dtype=np.int64)
    for j in range(strips.shape[1]):
        for strip in range(strips[0, j], strips[1, j] + 1):
            members[starts[strip + 1]] = j
            starts[strip + 1] += 1
    return members, starts


@compiled()
def _sweep(
    boxes: Floats,
    strips: Ints,
    others: Floats,
    first_strips: Ints,
    members: Ints,
    starts: Ints,
    pairs: Ints,
) -> int:
    """Count the pairs of boxes that meet, and store as many as `pairs` has room for."""
    count = 0
    for i in range(boxes.shape[1]):
        for strip in range(strips[0, i], strips[1, i] + 1):
            begin = starts[strip]
            end = starts[strip + 1]
            while begin < end:
                middle = (begin + end) // 2
                is_before = others[0, members[middle], 0] < boxes[0, i, 0]
                begin, end = (middle + 1, end) if is_before else (begin, middle)
            for member in range(begin, starts[strip + 1]):
                j = members[member]
                if others[0, j, 0] > boxes[1, i, 0]:
                    break
                # A pair counts in the first strip that holds both.
                meet = strip == max(strips[0, i], first_strips[j])
                for axis in range(1, boxes.shape[2]):
                    meet &= others[0, j, axis] <= boxes[1, i, axis]
                    meet &= others[1, j, axis] >= boxes[0, i, axis]
                if meet and count < len(pairs):
                    pairs[count, 0] = i
                    pairs[count, 1] = j
                count += meet
    return count
