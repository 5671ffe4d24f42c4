"""Integrating a piecewise linear function over the cells of another mesh, exactly."""

from typing import NamedTuple

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.compiled import compiled
from lagfem.geometry.boxes import meeting
from lagfem.meshes.simplices import hat_gradients, signed_volumes

# A corner whose barycentric coordinate is smaller than this lies on the face.
_ON_THE_FACE = 1e-12
# Each face splits a simplex at most four times, and each split leaves one half waiting.
_DEEPEST = 24


class Overlaps(NamedTuple):
    """What the new simplices get from the old ones.

    Attributes:
        moments: For each new simplex, ∫ρλ for each of its barycentric coordinates λ.
        ranges: For each new simplex, the least and the greatest ρ in it.
        covered: For each old simplex, the mass that lies in new ones.
    """

    moments: Floats
    ranges: Floats
    covered: Floats


def overlaps(old: Floats, values: Floats, new: Floats) -> Overlaps:
    """Intersect two sets of simplices, each of shape (n, dim + 1, dim).

    Args:
        old: The corners of the simplices on which ρ is linear.
        values: ρ at those corners.
        new: The corners of the simplices to integrate over.
    """
    boxes = [(corners.min(axis=1), corners.max(axis=1)) for corners in (old, new)]
    a, b = meeting(*boxes[0], *boxes[1])
    d, c = meeting(*boxes[1], *boxes[0])
    # Boxes that start at the same place are found in both orders.
    once = boxes[0][0][c, 0] > boxes[1][0][d, 0]
    pairs = np.stack([np.append(a, c[once]), np.append(b, d[once])], axis=1)
    ranges = np.tile([np.inf, -np.inf], (len(new), 1))
    result = Overlaps(np.zeros(new.shape[:2]), ranges, np.zeros(len(old)))
    arrays = (old, values, np.abs(signed_volumes(old)), new[:, 0], hat_gradients(new))
    _clip(pairs, *(np.array(array, order="C") for array in arrays), *result)
    return result


@compiled(error_model="numpy")
def _clip(
    pairs: Ints,
    old: Floats,
    values: Floats,
    volumes: Floats,
    anchors: Floats,
    slopes: Floats,
    moments: Floats,
    ranges: Floats,
    covered: Floats,
) -> None:
    """Split each old simplex along the faces of a new one, and add up the pieces inside.

    A corner is a row of its barycentric coordinates in the new simplex, followed by ρ. Splitting
    an edge where it crosses a face gives two simplices in any dimension.
    """
    count, dim = old.shape[1], old.shape[2]
    stack = np.empty((_DEEPEST, count, count + 1))
    sizes = np.empty(_DEEPEST)
    for pair in range(len(pairs)):
        source, target = pairs[pair, 0], pairs[pair, 1]
        for v in range(count):
            for k in range(count):
                weight = 1.0 if k == 0 else 0.0
                for i in range(dim):
                    weight += slopes[target, k, i] * (old[source, v, i] - anchors[target, i])
                stack[0, v, k] = weight
            stack[0, v, count] = values[source, v]
        sizes[0] = volumes[source]
        top = 0
        while top >= 0:
            face, outside, inside = _crossing(stack, top)
            if outside < 0:
                covered[source] += _add(stack[top], sizes[top], moments[target], ranges[target])
            if outside < 0 or inside < 0:
                top -= 1
                continue
            share = stack[top, inside, face] / (
                stack[top, inside, face] - stack[top, outside, face]
            )
            for k in range(count + 1):
                for v in range(count):
                    stack[top + 1, v, k] = stack[top, v, k]
                cut = (1 - share) * stack[top, inside, k] + share * stack[top, outside, k]
                stack[top + 1, outside, k] = stack[top, inside, k] = 0.0 if k == face else cut
            sizes[top + 1] = share * sizes[top]
            sizes[top] *= 1 - share
            top += 1


@compiled(inline="always")
def _crossing(stack: Floats, top: int) -> tuple[int, int, int]:
    """Return a face with a corner outside it and one inside, or −1 where there is none."""
    found = (-1, -1, -1)
    for face in range(stack.shape[1]):
        outside = inside = -1
        for v in range(stack.shape[1]):
            if stack[top, v, face] < -_ON_THE_FACE:
                outside = v
            elif stack[top, v, face] > _ON_THE_FACE:
                inside = v
        if outside >= 0 and inside < 0:
            return face, outside, inside
        if outside >= 0 and found[0] < 0:
            found = (face, outside, inside)
    return found


@compiled(inline="always")
def _add(piece: Floats, volume: float, moments: Floats, bounds: Floats) -> float:
    """Add a piece to the moments and the range of its new simplex, and return its mass."""
    count = len(piece)
    whole = 0.0
    for v in range(count):
        whole += piece[v, count]
        bounds[0] = min(bounds[0], piece[v, count])
        bounds[1] = max(bounds[1], piece[v, count])
    for k in range(count):
        for v in range(count):
            moments[k] += volume / (count * (count + 1)) * (piece[v, count] + whole) * piece[v, k]
    return volume * whole / count
