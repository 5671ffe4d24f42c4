"""Calling a user's function of position."""

from collections.abc import Callable
from typing import Any, TypeGuard

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError, format_point


def is_function(value: Any) -> TypeGuard[Callable[[Floats], Any]]:
    """Say whether this is a plain function. UFL expressions can be called too, but not on x."""
    return callable(value) and not hasattr(value, "ufl_shape")


class Sampler:
    """A function of `x[0], x[1], x[2]`, called on arrays if it allows and point by point if not."""

    def __init__(self, name: str, function: Callable[[Floats], Any]) -> None:
        self._name = name
        self._function = function
        self._takes_arrays = True

    def __call__(self, points: Floats) -> Floats:
        """Return the values at points of shape (n, dim)."""
        if len(points) == 0:
            return np.zeros(0)
        x = np.zeros((3, len(points)))
        x[: points.shape[1]] = points.T
        # Roots of negative numbers are a usual way to say "outside".
        with np.errstate(all="ignore"):
            if self._takes_arrays:
                try:
                    # A single number is not spread over the points: it may be the norm of them all.
                    return _real(self._function(x.copy())).reshape(len(points))
                except Exception:
                    pass
            values = np.array([self._at(point) for point in x.T])
        self._takes_arrays = False
        return values

    def _at(self, point: Floats) -> float:
        """Call the user's function at a single point."""
        try:
            return _real(self._function(point.copy())).item()
        except Exception as error:
            raise InputError(
                f"{self._name} must give one real number for each position, "
                f"but at x = {format_point(point)} it failed with {type(error).__name__}: {error}"
            ) from error


def _real(values: Any) -> Floats:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"it returned {values!r}")
    return array.astype(float)
