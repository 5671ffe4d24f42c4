"""Series of cosines between closed walls, and of cosines and sines between periodic ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from benchmarks.radial import Array

# Data with a slope at a wall has a slowly falling series, which would alias on the nodes.
_SAMPLES_PER_MODE = 3


@dataclass(frozen=True)
class Box:
    """An interval, a rectangle or a box, with its lower corner at the origin."""

    lengths: tuple[float, ...]
    is_periodic: bool = False

    @property
    def dim(self) -> int:
        return len(self.lengths)


class Axis:
    """The modes along one side, whose squares have the mean 1."""

    def __init__(self, length: float, count: int, is_periodic: bool) -> None:
        index = np.arange(count)
        self.length = length
        self.count = count
        if is_periodic:
            if count % 2 == 0:
                raise ValueError(f"Each cosine needs its sine, so {count} modes must be odd.")
            self.wavenumbers = 2 * np.pi / length * ((index + 1) // 2)
            self._phases = np.pi / 2 * (index % 2)
        else:
            self.wavenumbers = np.pi / length * index
            self._phases = np.zeros(count)
        self._heights = np.where(index == 0, 1, np.sqrt(2))

    def nodes(self, per_mode: int = 1) -> Array:
        """Return the midpoints of equal intervals, on which the modes are orthogonal."""
        count = per_mode * self.count
        return (np.arange(count) + 0.5) * self.length / count

    def modes(self, x: Array) -> Array:
        """Return a row for each point, and a column for each mode."""
        return self._heights * np.cos(self._angles(x))

    def slopes(self, x: Array) -> Array:
        return -self._heights * self.wavenumbers * np.sin(self._angles(x))

    def _angles(self, x: Array) -> Array:
        return np.outer(x, self.wavenumbers) - self._phases


class Basis:
    """Products of the axes' modes. Values and coefficients have a first index for the unknown.

    The transforms are dense matrices, which serve both kinds of wall alike. Up to a few hundred
    modes they are about as fast as an FFT.
    """

    def __init__(self, box: Box, counts: Sequence[int]) -> None:
        self.box = box
        self._axes = [
            Axis(length, count, box.is_periodic)
            for length, count in zip(box.lengths, counts, strict=True)
        ]
        self.squared_wavenumbers: Array = reduce(
            np.add.outer, [axis.wavenumbers**2 for axis in self._axes]
        )
        self._modes = [axis.modes(axis.nodes()) for axis in self._axes]
        slopes = [axis.slopes(axis.nodes()) for axis in self._axes]
        self._derivatives = [
            [*self._modes[:i], slope, *self._modes[i + 1 :]] for i, slope in enumerate(slopes)
        ]

    def project(self, function: Callable[[Array], Array]) -> Array:
        """Return the coefficients of a function of points with the shape (dim, n)."""
        lines = [axis.nodes(_SAMPLES_PER_MODE) for axis in self._axes]
        x = np.array(np.meshgrid(*lines, indexing="ij"))
        values = function(x.reshape(self.box.dim, -1)).reshape(-1, *x.shape[1:])
        modes = [axis.modes(line) for axis, line in zip(self._axes, lines, strict=True)]
        return _means_against(modes, values)

    def values(self, coefficients: Array) -> Array:
        """Sum a series at the nodes."""
        return _along_axes(self._modes, coefficients)

    def coefficients(self, values: Array) -> Array:
        return _means_against(self._modes, values)

    def gradient(self, coefficients: Array) -> Array:
        """Return the gradient at the nodes, with the direction as a further first index."""
        return np.array([_along_axes(matrices, coefficients) for matrices in self._derivatives])

    def divergence(self, flux: Array) -> Array:
        """Return the coefficients of the divergence of a flux at the nodes, by parts."""
        return -np.sum(list(map(_means_against, self._derivatives, flux)), axis=0)

    def evaluate(self, coefficients: Array, x: Array) -> Array:
        """Sum a series at points with the shape (dim, n), and return a row for each unknown."""
        *others, last = (axis.modes(line) for axis, line in zip(self._axes, x, strict=True))
        values = coefficients @ last.T
        for modes in reversed(others):
            values = np.einsum("...kn,nk->...n", values, modes)
        return values


def _means_against(matrices: Sequence[Array], values: Array) -> Array:
    return _along_axes([matrix.T for matrix in matrices], values) / values[0].size


def _along_axes(matrices: Sequence[Array], array: Array) -> Array:
    """Apply one matrix along each index but the first."""
    for matrix in matrices:
        # The index that is done goes last, so that all end up in their first order.
        done = array.reshape(len(array), array.shape[1], -1).swapaxes(1, 2) @ matrix.T
        array = done.reshape(len(array), *array.shape[2:], len(matrix))
    return array
