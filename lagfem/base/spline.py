"""The interpolant of gridded data, and the text as which a recorded function holds that data."""

import base64
import io
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline

from lagfem.base.arrays import Floats, Ints
from lagfem.base.compiled import compiled

# A coordinate may lie beyond an axis by this share of its length, which is round-off.
_SLACK = 1e-9
# The cubic Bernstein polynomials, by the order of the derivative, the polynomial and the power.
_CUBICS = np.array([[1.0, -3, 3, -1], [0, 3, -6, 3], [0, 0, 3, -3], [0, 0, 0, 1]])
_BERNSTEIN = np.array(
    [
        np.pad(np.polynomial.polynomial.polyder(_CUBICS, n, axis=1), ((0, 0), (0, n)))
        for n in range(4)
    ]
    + [np.zeros((4, 4))]
)


def encoded(axes: Sequence[Floats], values: Floats) -> str:
    """Return the data as text that JSON can hold. Equal data gives equal text."""
    stream = io.BytesIO()
    for array in (values, *axes):
        np.save(stream, np.ascontiguousarray(array, dtype=float))
    return base64.b64encode(stream.getvalue()).decode()


class Spline:
    """A cubic spline through the data, whose slopes are limited where it would overshoot."""

    def __init__(self, text: str) -> None:
        stream = io.BytesIO(base64.b64decode(text))
        coefficients = np.load(stream)
        self.axes: list[Floats] = [np.load(stream) for _ in coefficients.shape]
        self._floor = 0.0 if coefficients.min() >= 0 else -np.inf
        for index, axis in enumerate(self.axes):
            lines = _control_points(axis, np.moveaxis(coefficients, index, -1))
            coefficients = np.moveaxis(lines, -1, index)
        self._coefficients = np.ascontiguousarray(coefficients)

    def __call__(self, orders: Sequence[int], *coordinates: Floats) -> Floats:
        """Return some derivative. Outside, Newton's method gets the end pieces continued."""
        points = np.stack(np.broadcast_arrays(*coordinates), axis=-1).astype(float)
        values = np.empty(points.shape[:-1])
        self.write_derivatives([orders], points.reshape(-1, len(self.axes)), values.reshape(-1, 1))
        return values

    def write_derivatives(
        self, orders: Sequence[Sequence[int]], points: Floats, out: Floats
    ) -> None:
        """Write several derivatives at once, which is cheaper than each alone.

        Args:
            orders: For each derivative, its order along each axis.
            points: The coordinates, with a row for each point.
            out: Gets a row for each point, and a column for each derivative.
        """
        wanted = np.array(orders)
        lowest = wanted.min(axis=0)
        count = int((wanted - lowest).max()) + 1
        places = np.ravel_multi_index(tuple((wanted - lowest).T), (count,) * len(self.axes))
        # Numba compiles for the length of a tuple, and so can unroll the loops over it.
        rises = tuple(range(count))
        _evaluate(tuple(self.axes), self._coefficients, points, lowest, rises, places, out)
        for column in np.flatnonzero(~wanted.any(axis=1)):
            np.maximum(out[:, column], self._floor, out=out[:, column])

    def covers(self, *coordinates: Floats) -> Floats:
        """Mark the points that lie within the grid."""
        inside = np.array(True)
        for axis, coordinate in zip(self.axes, coordinates, strict=True):
            slack = _SLACK * np.ptp(axis)
            inside = inside & (coordinate >= axis[0] - slack) & (coordinate <= axis[-1] + slack)
        return inside

    def __str__(self) -> str:
        return " × ".join(f"[{axis[0]:.6g}, {axis[-1]:.6g}]" for axis in self.axes)


@lru_cache(maxsize=32)
def spline_of(text: str) -> Spline:
    """Return the spline of encoded data."""
    return Spline(text)


@compiled(error_model="numpy", fastmath={"contract"})
def _evaluate(
    axes: tuple[Floats, ...],
    coefficients: Floats,
    points: Floats,
    lowest: Ints,
    rises: tuple[int, ...],
    places: Ints,
    out: Floats,
) -> None:
    """Find all derivatives of the orders `lowest` + `rises`, and write those at some `places`."""
    dim, count = len(axes), len(rises)
    size = 1 << 2 * dim
    flat = coefficients.ravel()
    strides = np.array(coefficients.strides) // coefficients.itemsize
    offsets = np.zeros(size, dtype=np.int64)
    for entry in range(size):
        for axis in range(dim):
            offsets[entry] += (entry >> 2 * (dim - 1 - axis) & 3) * strides[axis]

    weights = np.empty((dim, count, 4))
    work = np.empty((dim + 1, size))
    for point in range(len(points)):
        first = 0
        for axis in range(dim):
            interval = _weigh(axes[axis], points[point, axis], lowest[axis], count, weights, axis)
            first += 2 * interval * strides[axis]
        for entry in range(size):
            work[0, entry] = flat[first + offsets[entry]]
        # Each pass sums over the first index that is left, and appends the order of a derivative.
        lines = size // 4
        for axis in range(dim):
            for line in range(lines):
                for order in range(count):
                    value = 0.0
                    for k in range(4):
                        value += weights[axis, order, k] * work[axis, k * lines + line]
                    work[axis + 1, line * count + order] = value
            lines = lines * count // 4
        for column in range(len(places)):
            out[point, column] = work[dim, places[column]]


@compiled(error_model="numpy", inline="always")
def _weigh(knots: Floats, x: float, lowest: int, count: int, weights: Floats, axis: int) -> int:
    """Write the derivatives of the four B-splines at `x`, and return the interval that holds it."""
    last = len(knots) - 2
    # On an even grid, the first guess is right.
    guess = (x - knots[0]) / (knots[last + 1] - knots[0]) * (last + 1)
    interval = int(guess) if 0 <= guess <= last else last
    if not knots[interval] <= x < knots[interval + 1]:
        interval = min(max(int(np.searchsorted(knots, x, side="right")) - 1, 0), last)

    start, end = knots[interval], knots[interval + 1]
    width = end - start
    # Each end's value lies between the two coefficients beside it, in these proportions.
    before = width / (end - knots[max(interval - 1, 0)])
    after = width / (knots[min(interval, last - 1) + 2] - start)
    inverse = 1 / width
    u = (x - start) * inverse
    scale = 1.0
    for _ in range(lowest):
        scale *= inverse
    for rise in range(count):
        order = min(lowest + rise, 4)
        for k in range(4):
            value = 0.0
            for power in range(3, -1, -1):
                value = value * u + _BERNSTEIN[order, k, power]
            weights[axis, rise, k] = value * scale
        weights[axis, rise, 1] += (1 - before) * weights[axis, rise, 0]
        weights[axis, rise, 2] += (1 - after) * weights[axis, rise, 3]
        weights[axis, rise, 0] *= before
        weights[axis, rise, 3] *= after
        scale *= inverse
    return interval


def _control_points(axis: Floats, values: Floats) -> Floats:
    """Return the B-spline coefficients along the last axis. The curve stays in their range.

    Each may leave the range of its interval's two values only as far as the data bends in the
    same way all round it. So a smooth extreme is kept, and a jump makes no ripples.
    """
    slopes, widths = CubicSpline(axis, values, axis=-1)(axis, 1), np.diff(axis)
    bends = np.diff(np.diff(values) / widths) / (widths[1:] + widths[:-1])
    room_below = room_above = np.zeros(len(widths))
    if len(widths) > 1:
        bends = np.concatenate([bends[..., :1], bends, bends[..., -1:]], axis=-1)
        ends = np.stack([bends[..., :-1], bends[..., 1:]]) * widths**2
        room_below, room_above = np.maximum(ends.min(axis=0), 0), np.maximum(-ends.max(axis=0), 0)
    start, end = values[..., :-1], values[..., 1:]
    low, high = np.minimum(start, end) - room_below, np.maximum(start, end) + room_above
    third = widths / 3
    slopes[..., :-1] = np.clip(slopes[..., :-1], (low - start) / third, (high - start) / third)
    slopes[..., 1:] = np.clip(slopes[..., 1:], (end - high) / third, (end - low) / third)
    inner = np.stack([start + slopes[..., :-1] * third, end - slopes[..., 1:] * third], axis=-1)
    inner = inner.reshape(*values.shape[:-1], -1)
    return np.concatenate([values[..., :1], inner, values[..., -1:]], axis=-1)
