"""Data that is a polynomial in each cell of a mesh, and that stays where it is in space.

It holds its own copy of that mesh, on every rank, and so outlives any change of the flow's.
"""

import binascii
import io
import itertools
import math
from collections import deque
from collections.abc import Sequence

import numpy as np
import scipy
from numpy.typing import ArrayLike

from lagfem.base.arrays import Floats, Ints, Mask
from lagfem.base.compiled import compiled

PREFIX = "cells:"
"""How the text of such data begins."""

# Finer cells leave the mesh at a curved wall. So a cell reaches beyond it by this share of itself.
_REACH = 0.25
# A point is on a face if it is this share of the cell away.
_ON_A_FACE = 1e-12
# A held mesh asks for the same few sets of points in each step.
_REMEMBERED_SEARCHES = 4


def powers_of(dim: int, degree: int) -> Ints:
    """Return the exponents of the monomials up to a degree, a row for each."""
    every = itertools.product(range(degree + 1), repeat=dim)
    return np.array([powers for powers in every if sum(powers) <= degree])


def encoded(
    corners: Floats, points: Floats, values: Floats, degree: int, *, jumps: bool, outside: float
) -> str:
    """Return data as text that JSON can hold.

    Args:
        corners: The straight cells, of shape (cells, dim + 1, dim).
        points: As many in each cell as a polynomial has coefficients.
        values: The data there.
        degree: The degree of the polynomials.
        jumps: Whether the data may jump between cells.
        outside: Its value beyond the mesh, or NaN if it has none.
    """
    centres, sizes = _frames(corners)
    offsets = (points - centres[:, None]) / sizes[:, None]
    monomials = (offsets[:, :, None] ** powers_of(corners.shape[2], degree)).prod(axis=3)
    coefficients = np.linalg.solve(monomials, values[:, :, None])[:, :, 0]
    stream = io.BytesIO()
    for array in (corners, coefficients, [degree, jumps, outside]):
        np.save(stream, np.ascontiguousarray(array, dtype=float))
    return PREFIX + binascii.b2a_base64(stream.getbuffer(), newline=False).decode()


class Cellwise:
    """Such data, with the methods of a `Spline`. A point on a face belongs to the first cell.

    Attributes:
        axes: The ends of the mesh along each axis.
        jumps: Whether the data may jump between cells, as its derivatives always may.
    """

    def __init__(self, text: str) -> None:
        stream = io.BytesIO(binascii.a2b_base64(text.removeprefix(PREFIX)))
        corners, self._coefficients, (degree, jumps, outside) = (np.load(stream) for _ in range(3))
        self.jumps = bool(jumps)
        self.axes = list(np.stack([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))], axis=1))
        self._is_everywhere = not math.isnan(outside)
        # Beyond the mesh, Newton's method needs a number all the same.
        self._outside = outside if self._is_everywhere else self._coefficients[:, 0].mean()
        self._powers = powers_of(corners.shape[2], int(degree))
        self._centres, self._sizes = _frames(corners)
        self._search = CellSearch(corners)
        self._recent: deque[tuple[Floats, Ints]] = deque(maxlen=_REMEMBERED_SEARCHES)

    def __call__(self, orders: Sequence[int], *coordinates: Floats) -> Floats:
        """Return some derivative."""
        points = _stacked(coordinates)
        values = np.empty(points.shape[:-1])
        self.write_derivatives([orders], points.reshape(-1, len(self.axes)), values.reshape(-1, 1))
        return values

    def write_derivatives(self, orders: ArrayLike, points: Floats, out: Floats) -> None:
        """Write a column for each derivative, and a row for each point."""
        cells = self._cells_of(points)
        wanted = np.array(orders, dtype=np.int64)
        polynomials = self._coefficients, self._powers, self._centres, self._sizes
        _evaluate(*polynomials, cells, np.ascontiguousarray(points), wanted, out)
        out[cells < 0] = self._outside * ~wanted.any(axis=1)

    def covers(self, *coordinates: Floats) -> Mask:
        """Mark the points at which it has a value."""
        points = _stacked(coordinates)
        cells = self._cells_of(points.reshape(-1, len(self.axes)))
        return (cells >= 0).reshape(points.shape[:-1]) | self._is_everywhere

    def _cells_of(self, points: Floats) -> Ints:
        for known, cells in self._recent:
            if np.array_equal(known, points):
                return cells
        cells = self._search.cells_of(points)
        self._recent.append((points.copy(), cells))
        return cells


class CellSearch:
    """Finds the straight simplex that holds each point, by a tree of boxes."""

    def __init__(self, corners: Floats) -> None:
        self._firsts = np.ascontiguousarray(corners[:, 0])
        self._inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        centres, sizes = _frames(corners)
        self._order = scipy.spatial.KDTree(centres, leafsize=1).indices.astype(np.int64)
        # The children of the box k are 2k and 2k + 1. An upper corner is stored as its negative.
        leaves = 2 ** math.ceil(math.log2(len(corners)))
        self._boxes = np.full((2 * leaves, 2, corners.shape[2]), np.inf)
        own = np.stack([corners.min(axis=1), -corners.max(axis=1)], axis=1)
        self._boxes[leaves:][: len(corners)] = (own - _REACH * sizes[:, None])[self._order]
        while leaves := leaves // 2:
            children = self._boxes[2 * leaves : 4 * leaves]
            self._boxes[leaves : 2 * leaves] = np.minimum(children[::2], children[1::2])

    def cells_of(self, points: Floats) -> Ints:
        """Return the cell of each point, or the nearest if it is just outside, or else −1."""
        points = np.ascontiguousarray(points, dtype=float)
        return _search(self._boxes, self._order, self._firsts, self._inverses, points)

    def weights(self, cells: Ints, points: Floats) -> Floats:
        """Return the barycentric coordinates of points in cells."""
        others = np.einsum("pi,pij->pj", points - self._firsts[cells], self._inverses[cells])
        return np.column_stack([1 - others.sum(axis=1), others])


def _frames(corners: Floats) -> tuple[Floats, Floats]:
    """Return each cell's centre, and its length along each axis."""
    return corners.mean(axis=1), np.ptp(corners, axis=1)


def _stacked(coordinates: Sequence[Floats]) -> Floats:
    return np.stack(np.broadcast_arrays(*coordinates), axis=-1).astype(float)


@compiled(inline="always")
def _depth(firsts: Floats, inverses: Floats, cell: int, points: Floats, point: int) -> float:
    """Return a point's least barycentric coordinate in a cell."""
    least = np.inf
    first = 1.0
    for j in range(points.shape[1]):
        weight = 0.0
        for i in range(points.shape[1]):
            weight += (points[point, i] - firsts[cell, i]) * inverses[cell, i, j]
        least = min(least, weight)
        first -= weight
    return min(least, first)


@compiled()
def _search(boxes: Floats, order: Ints, firsts: Floats, inverses: Floats, points: Floats) -> Ints:
    found = np.full(len(points), -1)
    leaves = len(boxes) // 2
    stack = np.empty(64, dtype=np.int64)
    for point in range(len(points)):
        last = found[point - 1]
        if last >= 0 and _depth(firsts, inverses, last, points, point) > _ON_A_FACE:
            found[point] = last
            continue
        best = -_REACH
        stack[0] = height = 1
        while height and best <= _ON_A_FACE:
            height -= 1
            box = stack[height]
            is_within = True
            for i in range(points.shape[1]):
                is_within &= boxes[box, 0, i] <= points[point, i] <= -boxes[box, 1, i]
            if is_within and box < leaves:
                stack[height] = 2 * box
                stack[height + 1] = 2 * box + 1
                height += 2
            elif is_within:
                cell = order[box - leaves]
                depth = _depth(firsts, inverses, cell, points, point)
                is_tied = abs(depth - best) <= _ON_A_FACE
                if (cell < found[point]) if is_tied else (depth > best):
                    best = depth
                    found[point] = cell
    return found


@compiled(error_model="numpy")
def _evaluate(
    coefficients: Floats,
    powers: Ints,
    centres: Floats,
    sizes: Floats,
    cells: Ints,
    points: Floats,
    orders: Ints,
    out: Floats,
) -> None:
    for point, cell in enumerate(cells):
        for column in range(len(orders)):
            value = 0.0
            for term in range(len(powers)):
                monomial = coefficients[cell, term]
                for axis in range(points.shape[1]):
                    power, order = powers[term, axis], orders[column, axis]
                    offset = (points[point, axis] - centres[cell, axis]) / sizes[cell, axis]
                    for k in range(order):
                        monomial *= (power - k) / sizes[cell, axis]
                    for _ in range(power - order):
                        monomial *= offset
                value += monomial
            out[point, column] = value
