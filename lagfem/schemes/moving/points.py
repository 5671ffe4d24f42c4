"""The map, the density and the fields at the points of a rule, with their derivatives."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.dual import Dual, Value, chained, dot, plain
from lagfem.base.function import Values
from lagfem.fem.weak import Rule
from lagfem.terms.transport import Tensor

type Matrix = list[list[Value]]

THETA = "θ"
"""The key of a derivative by the gain."""


class Points:
    """What a weak form needs of one iterate. ξ are the coordinates of the reference cell.

    Attributes:
        det: J.
        position: The components of x.
    """

    def __init__(
        self, rule: Rule, x: Floats, names: Sequence[str], t: float, *, slopes: bool
    ) -> None:
        """Take the unknown, whose columns are the map and then the fields with these names."""
        layout, self._slopes, self._t = rule.layout, slopes, t
        slots = [rule.at_points(x[:, i], i if slopes else None) for i in range(x.shape[1])]
        self.position = [each[0] for each in slots[: layout.dim]]
        self._fields = dict(zip(names, slots[layout.dim :], strict=True))
        self._matrix = [each[1:] for each in slots[: layout.dim]]
        self._scale = layout.scale[rule.cells, None]
        self.det = dot(self._matrix[0], self._cofactors[0]) * self._scale

    @cached_property
    def areas(self) -> Matrix:
        """J ∂ξⱼ/∂xᵢ, by i and j."""
        return [[entry * self._scale for entry in row] for row in self._cofactors]

    def values(
        self, weight: Floats, gain: Floats | None, least_density: float
    ) -> tuple[Values, Value]:
        """Return what functions may ask for, and the mass per volume of the straight cell.

        Args:
            weight: That mass at the start.
            gain: θ, if there is growth.
            least_density: What is added to the density, so that a logarithm is finite.
        """
        mass: Value = weight if gain is None else weight * np.exp(gain)
        if gain is not None and self._slopes:
            mass = Dual(mass, {THETA: mass})
        values: dict[str, Any] = {name: slots[0] for name, slots in self._fields.items()}
        return values | {
            "x": self.position,
            "t": self._t,
            "rho": mass / self.det + least_density,
        }, mass

    def gradient(self, name: str) -> list[Value]:
        """Return the gradient of a field."""
        return [dot(row, self._fields[name][1:]) / self.det for row in self.areas]

    def against_slopes(self, vector: Sequence[Value]) -> list[Value]:
        """Return what multiplies each ∂ψ/∂ξⱼ in J vector·∇ψ."""
        return [dot(vector, column) for column in zip(*self.areas, strict=True)]

    @cached_property
    def _cofactors(self) -> Matrix:
        return cofactors(self._matrix)


def cofactors(a: Matrix) -> Matrix:
    """Return the determinant times the transposed inverse."""
    if len(a) == 1:
        return [[1.0]]
    if len(a) == 2:
        return [[a[1][1], -a[1][0]], [-a[0][1], a[0][0]]]
    return [
        [a[i - 2][j - 2] * a[i - 1][j - 1] - a[i - 2][j - 1] * a[i - 1][j - 2] for j in range(3)]
        for i in range(3)
    ]


def rows(tensor: Tensor, values: Values) -> Matrix:
    """Return the entries of a tensor, of which a scalar has one."""
    size = round(len(tensor) ** 0.5)
    return [[entry(values) for entry in tensor[i * size : (i + 1) * size]] for i in range(size)]


def times(matrix: Matrix, vector: Sequence[Value]) -> list[Value]:
    """Multiply a vector by a matrix, or by a scalar."""
    if len(matrix) == 1:
        return [matrix[0][0] * component for component in vector]
    return [dot(row, vector) for row in matrix]


def root(value: Value) -> Value:
    """Return the square root."""
    result = np.sqrt(plain(value))
    return chained(result, [(0.5 / result, value)])
