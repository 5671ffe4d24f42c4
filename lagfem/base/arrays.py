"""Names for the array types, and arrays that cannot change."""

from typing import Any

from numpy.typing import NDArray

type Floats = NDArray[Any]
type Ints = NDArray[Any]
type Mask = NDArray[Any]

TINY = 1e-300
"""Stands for zero where that would be divided by, and leaves room for a few more factors."""


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Lock an array and return it. A cache that knows an array by its identity needs that."""
    array.flags.writeable = False
    return array
