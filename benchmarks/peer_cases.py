"""The porous medium cases on a full Cartesian grid, as every fixed-grid peer is given them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from benchmarks import radial
from benchmarks.radial import Array, RadialProfile
from benchmarks.sampling import bilinear

type Solve = Callable[[], Callable[[], float]]
"""Solves from t = 0 and returns a function for the error, which stays out of the timing."""

REFERENCES: dict[str, Callable[[], RadialProfile]] = {
    "bump": radial.bump,
    "steep bump": radial.steep_bump,
}


@dataclass(frozen=True)
class GriddedBump:
    """A bump on the smallest square that holds its final support.

    Attributes:
        reference: The solution at the final time.
        cells_per_side: The number of cells along each side of the square.
    """

    reference: RadialProfile
    cells_per_side: int

    @property
    def spacing(self) -> float:
        """The side of a cell."""
        return 2 * self.reference.front / self.cells_per_side

    def initial_density(self) -> Array:
        """Return the cell averages of ρ₀.

        Values at the centres miss mass at the front, which costs the steep bump accuracy.
        """
        offsets = (np.arange(8) + 0.5) / 8
        total = sum(
            radial.bump_initial_density(self._radii(x, y), self.reference.m)
            for x in offsets
            for y in offsets
        )
        return np.asarray(total) / offsets.size**2

    def error(self, density: Array) -> float:
        """Return the relative L¹ error of the final values, at the same points as lagfem's."""
        values = density.reshape(self.cells_per_side, self.cells_per_side)
        corner = (-self.reference.front, -self.reference.front)
        return radial.l1_error(bilinear(values, corner, self.spacing, "vacuum"), self.reference)

    def _radii(self, x: float, y: float) -> Array:
        """Return the radius of the point with local coordinates (x, y) in every cell."""
        corners = np.arange(self.cells_per_side) * self.spacing - self.reference.front
        return np.hypot(corners[:, None] + x * self.spacing, corners + y * self.spacing)
