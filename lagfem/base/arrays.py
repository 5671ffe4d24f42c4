"""Names for the array types, and small helpers for any array."""

from functools import reduce
from typing import Any

import numpy as np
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


def row_numbers(rows: NDArray[Any]) -> Ints:
    """Number the distinct rows from 0, by their last columns first. `np.unique` is far slower."""
    order = np.lexsort(rows.T)
    rows, numbers = rows[order], np.zeros(len(rows), dtype=np.int64)
    numbers[order[1:]] = np.cumsum((rows[1:] != rows[:-1]).any(axis=1))
    return numbers


def row_maxima(rows: NDArray[Any]) -> NDArray[Any]:
    """Return `rows.max(axis=1)`. For a few columns, this is many times as quick."""
    return reduce(np.maximum, rows.T)


def row_ranges(rows: NDArray[Any]) -> NDArray[Any]:
    """Return `np.ptp(rows, axis=1)` likewise."""
    return row_maxima(rows) - reduce(np.minimum, rows.T)
