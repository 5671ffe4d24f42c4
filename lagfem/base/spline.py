"""The interpolant of gridded data, and the text as which a recorded function holds that data."""

import base64
import io
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline, NdBSpline

from lagfem.base.arrays import Floats

# A coordinate may lie beyond an axis by this share of its length, which is round-off.
_SLACK = 1e-9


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
        knots = tuple(np.pad(axis.repeat(2), 2, mode="edge") for axis in self.axes)
        self._spline = NdBSpline(knots, np.ascontiguousarray(coefficients), 3)

    def __call__(self, orders: Sequence[int], *coordinates: Floats) -> Floats:
        """Return some derivative. Outside, Newton's method gets the end pieces continued."""
        points = np.stack(np.broadcast_arrays(*coordinates), axis=-1).astype(float)
        values = self._spline(points, nu=tuple(orders))
        return values if any(orders) else np.maximum(values, self._floor)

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
