"""Measured or computed data on a grid, as a smooth function."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lagfem.base import symbols
from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError, format_point
from lagfem.base.spline import encoded, interpolant_of


class Table:
    """A smooth function through values on a grid.

    Pass it as `initial`, `V`, `U` or a kernel, or call it inside a function of your own, with a
    position or with one number for each axis. It is a cubic spline that stays near the range of
    the neighbouring data, and is positive if all data is. It has no value outside the grid.

    Args:
        axes: The coordinates of the grid, in rising or falling order: one array, or a tuple
            of them.
        values: An array with an index for each axis, so `values[i, j]` is at `x[i], y[j]`.
    """

    def __init__(self, axes: ArrayLike | tuple[ArrayLike, ...], values: ArrayLike) -> None:
        data = _numbers("values", values)
        is_several = isinstance(axes, tuple | list) and len(axes) and np.ndim(axes[0])
        grid = [_numbers("axes", axis) for axis in (axes if is_several else [axes])]  # type: ignore[union-attr]
        if any(axis.ndim != 1 or len(axis) < 2 for axis in grid):
            raise InputError("Each axis of a Table must be a list of at least two coordinates.")
        if data.shape != (shape := tuple(map(len, grid))):
            raise InputError(
                f"The axes of a Table need values of the shape {shape}, not {data.shape}. "
                "The first index goes with the first axis, so an image may need transposing."
            )
        for index, axis in enumerate(grid):
            if axis[0] > axis[-1]:
                grid[index], data = axis[::-1], np.flip(data, index)
            if (np.diff(grid[index]) <= 0).any():
                raise InputError("Each axis of a Table must be in order, with no value twice.")
        self._text = encoded(grid, data)
        self._count = len(grid)

    def __repr__(self) -> str:
        return f"Table({interpolant_of(self._text)})"

    def __call__(self, *arguments: Any) -> Any:
        """Return the value at a position, or at one coordinate for each axis."""
        orders = [0] * self._count
        if symbols.is_symbolic(arguments):
            operands = [entry for each in arguments for entry in symbols.entries(each).flat]
            self._check_count(len(operands))
            return symbols.like(arguments, symbols.Symbol.looked_up(self._text, orders, operands))
        coordinates = self._coordinates(arguments)
        spline = interpolant_of(self._text)
        if not (inside := spline.covers(*coordinates)).all():
            place = format_point(each[~inside][0] for each in coordinates)
            raise InputError(f"A Table is asked for its value at {place}, outside {spline}.")
        return spline(orders, *coordinates)

    def _coordinates(self, arguments: tuple[Any, ...]) -> list[Floats]:
        arrays = [np.asarray(each, dtype=float) for each in arguments]
        if len(arrays) == 1 and arrays[0].ndim:
            # Positions come as the rows x, y and z, with zeros for what the mesh lacks.
            rows = arrays[0]
            count = self._count
            is_padded = len(rows) == 3 and rows.ndim + count > 2 and not rows[count:].any()
            if is_padded:
                arrays = list(rows[:count])
            elif count > 1:
                arrays = list(rows)
        self._check_count(len(arrays))
        return list(np.broadcast_arrays(*arrays))

    def _check_count(self, count: int) -> None:
        if count != self._count:
            raise InputError(f"{self!r} takes {self._count} coordinates, but got {count}.")


def _numbers(name: str, given: Any) -> Floats:
    try:
        array = np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {name} of a Table must be arrays of numbers: {error}") from None
    if not np.isfinite(array).all():
        raise InputError(f"The {name} of a Table must be finite. Fill any gaps in the data first.")
    return array
