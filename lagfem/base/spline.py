"""The interpolant of gridded data, and the text as which a recorded function holds that data."""

import binascii
import io
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from lagfem.base import cellwise
from lagfem.base.arrays import Floats, Ints
from lagfem.base.compiled import compiled

# A coordinate may lie beyond an axis by this share of its length, which is round-off.
_SLACK = 1e-9
# Values that are fitted at once. A fit needs some twenty times their memory.
_BATCH = 2**15
# The cubic Bernstein polynomials, by the power and the polynomial.
_BERNSTEIN = np.array([[1.0, -3, 3, -1], [0, 3, -6, 3], [0, 0, 3, -3], [0, 0, 0, 1]]).T


def encoded(axes: Sequence[Floats], values: Floats) -> str:
    """Return the data as text that JSON can hold. Equal data gives equal text."""
    stream = io.BytesIO()
    for array in (values, *axes):
        np.save(stream, np.ascontiguousarray(array, dtype=float))
    return binascii.b2a_base64(stream.getbuffer(), newline=False).decode()


def _decoded(text: str) -> tuple[list[Floats], Floats]:
    """Return the axes and the values that `encoded` was given."""
    stream = io.BytesIO(binascii.a2b_base64(text))
    values = np.load(stream)
    return [np.load(stream) for _ in values.shape], values


class Spline:
    """A cubic spline through the data, whose slopes are limited where it would overshoot."""

    def __init__(self, text: str) -> None:
        self.axes, coefficients = _decoded(text)
        self._floor = 0.0 if coefficients.min() >= 0 else -np.inf
        for index in range(len(self.axes)):
            coefficients = self._fitted_along(index, coefficients)
        self._coefficients = coefficients
        self._bases = tuple(map(_b_splines, self.axes))

    def __call__(self, orders: Sequence[int], *coordinates: Floats) -> Floats:
        """Return some derivative. Outside, Newton's method gets the end pieces continued."""
        points = np.stack(np.broadcast_arrays(*coordinates), axis=-1).astype(float)
        values = np.empty(points.shape[:-1])
        self.write_derivatives([orders], points.reshape(-1, len(self.axes)), values.reshape(-1, 1))
        return values

    def write_derivatives(self, orders: ArrayLike, points: Floats, out: Floats) -> None:
        """Write several derivatives at once, which is cheaper than each alone.

        Args:
            orders: For each derivative, its order along each axis.
            points: The coordinates, with a row for each point.
            out: Gets a row for each point, and a column for each derivative.
        """
        wanted = np.array(orders)
        _evaluate(tuple(self.axes), self._bases, self._coefficients, points, wanted, out)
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

    def _fitted_along(self, index: int, values: Floats) -> Floats:
        """Return the coefficients along one axis, fitting a batch of lines at a time."""
        axis = self.axes[index]
        shape = list(values.shape)
        shape[index] = 2 * len(axis)
        fitted = np.empty(shape)
        lines = np.atleast_2d(np.moveaxis(values, index, -1))
        fitted_lines = np.atleast_2d(np.moveaxis(fitted, index, -1))
        count = max(_BATCH // lines[0].size, 1)
        for start in range(0, len(lines), count):
            batch = slice(start, start + count)
            fitted_lines[batch] = _control_points(axis, lines[batch], keep_sign=self._floor == 0)
        return fitted


@lru_cache(maxsize=32)
def interpolant_of(text: str) -> Spline | cellwise.Cellwise:
    """Return the function of encoded data, which is on a grid or on a mesh."""
    return cellwise.Cellwise(text) if text.startswith(cellwise.PREFIX) else Spline(text)


def _b_splines(knots: Floats) -> Floats:
    """Return the B-splines by interval, by the power of the offset in it, and by spline."""
    widths = np.diff(knots)
    # Each end's value lies between the two coefficients beside it, in these proportions.
    before = (widths / (widths + np.append(0, widths[:-1])))[:, None]
    after = (widths / (widths + np.append(widths[1:], 0)))[:, None]
    first, second, third, fourth = _BERNSTEIN.T
    splines = [
        before * first,
        second + (1 - before) * first,
        third + (1 - after) * fourth,
        after * fourth,
    ]
    return np.stack(splines, axis=2) / np.power.outer(widths, np.arange(4))[:, :, None]


@compiled(error_model="numpy", fastmath={"contract"})
def _evaluate(
    axes: tuple[Floats, ...],
    bases: tuple[Floats, ...],
    coefficients: Floats,
    points: Floats,
    orders: Ints,
    out: Floats,
) -> None:
    """Write the derivatives of some `orders`. Numba compiles for each number of axes."""
    dim = len(axes)
    flat = coefficients.ravel()
    strides = np.array(coefficients.strides) // coefficients.itemsize
    intervals = np.empty((dim, len(points)), dtype=np.uint32)
    for axis in range(dim):
        _locate(axes[axis], points[:, axis], intervals[axis])
    weights = np.empty((dim, 4))
    for point in range(len(points)):
        for column in range(len(orders)):
            first = 0
            for axis in range(dim):
                interval = intervals[axis, point]
                first += 2 * np.int64(interval) * strides[axis]
                offset = points[point, axis] - axes[axis][interval]
                monomials = _monomials(offset, orders[column, axis])
                for k in range(4):
                    weight = 0.0
                    for power in range(4):
                        weight += monomials[power] * bases[axis][interval, power, k]
                    weights[axis, k] = weight
            # The coefficients lie in lines of four along the last axis.
            value = 0.0
            for line in range(1 << 2 * (dim - 1)):
                start = first
                factor = 1.0
                for axis in range(dim - 1):
                    k = line >> 2 * axis & 3
                    start += k * strides[axis]
                    factor *= weights[axis, k]
                along = 0.0
                for k in range(4):
                    along += weights[dim - 1, k] * flat[np.uint64(start + k)]
                value += factor * along
            out[point, column] = value


@compiled()
def _monomials(x: float, order: int) -> tuple[float, float, float, float]:
    """Return a derivative of 1, x, x² and x³."""
    if order == 0:
        return 1.0, x, x * x, x * x * x
    if order == 1:
        return 0.0, 1.0, 2 * x, 3 * x * x
    if order == 2:
        return 0.0, 0.0, 2.0, 6 * x
    return 0.0, 0.0, 0.0, 6.0 if order == 3 else 0.0


@compiled(error_model="numpy")
def _locate(knots: Floats, coordinates: Floats, intervals: Ints) -> None:
    """Write the interval that holds each coordinate, or else the nearest."""
    last = len(knots) - 2
    per_length = (last + 1) / (knots[last + 1] - knots[0])
    for point, x in enumerate(coordinates):
        # On an even grid, the first guess is right.
        guess = (x - knots[0]) * per_length
        interval = int(guess) if 0 <= guess <= last else last
        if not knots[interval] <= x < knots[interval + 1]:
            interval = min(max(int(np.searchsorted(knots, x, side="right")) - 1, 0), last)
        intervals[point] = interval


def _control_points(axis: Floats, values: Floats, *, keep_sign: bool) -> Floats:
    """Return the B-spline coefficients along the last axis. The curve stays in their range.

    Each may leave the range of its interval's two values only at a smooth extreme. With
    `keep_sign`, none is less than half of the lesser value, so positive data stays positive.
    """
    slopes = scipy.interpolate.CubicSpline(axis, values, axis=-1)(axis, 1)
    widths = np.diff(axis)
    start = values[..., :-1]
    end = values[..., 1:]
    least = np.minimum(start, end)
    low = least - _room_below(widths, values)
    high = np.maximum(start, end) + _room_below(widths, -values)
    if keep_sign:
        low = np.maximum(low, least / 2)
    third = widths / 3
    slopes[..., :-1] = np.clip(slopes[..., :-1], (low - start) / third, (high - start) / third)
    slopes[..., 1:] = np.clip(slopes[..., 1:], (end - high) / third, (end - low) / third)
    inner = np.stack([start + slopes[..., :-1] * third, end - slopes[..., 1:] * third], axis=-1)
    inner = inner.reshape(*values.shape[:-1], -1)
    return np.concatenate([values[..., :1], inner, values[..., -1:]], axis=-1)


def _room_below(widths: Floats, values: Floats) -> Floats:
    """Return how far the curve may sink below the values at the ends of each interval.

    There is room only where the data bends upwards at both ends, so a jump makes no ripples. A
    thin layer bends so too, but the data then levels off beside it, which takes the room away.
    """
    if len(widths) == 1:
        return np.zeros(1)
    turns = np.diff(np.diff(values) / widths)
    padding = [(0, 0)] * (values.ndim - 1) + [(1, 1)]
    turned_back = np.pad(np.minimum(turns, 0), padding)
    spans = widths[1:] + widths[:-1]
    # Each inner node's bend, less what the node before it or after it takes back.
    before = (turns + turned_back[..., :-2]) / spans
    after = (turns + turned_back[..., 2:]) / spans
    # An interval at an end of the axis has only one inner node.
    at_start = np.concatenate([after[..., :1], before], axis=-1)
    at_end = np.concatenate([after, before[..., -1:]], axis=-1)
    room = np.maximum(np.minimum(at_start, at_end), 0) * widths**2
    # On an uneven grid, a sharp bend would else carry a long interval far from all data.
    around = sliding_window_view(np.pad(values, padding, mode="edge"), 4, axis=-1)
    return np.minimum(room, np.ptp(around, axis=-1) / 2)
