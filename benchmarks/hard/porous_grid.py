"""A bare compiled loop for ρ_t = Δρᵐ + ρ g on a square grid, which is as fast as a grid gets."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numba
import numpy as np

from benchmarks.cases import Field
from benchmarks.radial import Array


@dataclass(frozen=True)
class Problem:
    """A porous medium in the smallest box that holds it.

    Attributes:
        grows: Whether it has the growth 1 − p, for the pressure p.
    """

    m: int
    initial: Field
    lower: tuple[float, float]
    upper: tuple[float, float]
    t_end: float
    grows: bool = False

    def centres(self, cells: int) -> tuple[Array, float]:
        """Return the centres, with so many cells along x, as (2, nx, ny), and the spacing."""
        h = (self.upper[0] - self.lower[0]) / cells
        axes = (
            np.arange(a + h / 2, b + h / 2, h) for a, b in zip(self.lower, self.upper, strict=True)
        )
        return np.array(np.meshgrid(*axes, indexing="ij")), h

    def prepare(self, cells: int) -> Callable[[], Array]:
        """Return a compiled solve from the cell averages of the data."""
        x, h = self.centres(cells)
        offsets = (np.indices((6, 6)).reshape(2, -1).T + 0.5) / 6 - 0.5
        start = sum(self.initial(x + h * each[:, None, None]) for each in offsets) / len(offsets)
        loop = _loop(self.m, self.grows)
        loop(np.array(start), h, 0.0)
        return lambda: loop(np.array(start), h, self.t_end)


@cache
def _loop(m: int, grows: bool) -> Callable[[Array, float, float], Array]:
    """Compile Euler steps at the stability limit, with the exponent as a constant."""

    @numba.njit(fastmath=True)
    def loop(density: Array, h: float, t_end: float) -> Array:
        rows, columns = density.shape
        power, t, dt, steps = np.zeros((rows + 2, columns + 2)), 0.0, 0.0, 0
        while t < t_end:
            if steps % 50 == 0:
                dt = 0.98 * h * h / (4 * m * density.max() ** (m - 1))
            dt, steps = min(dt, t_end - t), steps + 1
            for i in range(rows):
                for j in range(columns):
                    # Denormal numbers ahead of the front would be very slow.
                    power[i + 1, j + 1] = max(density[i, j], 1e-5 if m > 9 else 1e-20) ** m
            for i in range(rows):
                for j in range(columns):
                    here = power[i + 1, j + 1]
                    around = (
                        power[i, j + 1]
                        + power[i + 2, j + 1]
                        + power[i + 1, j]
                        + power[i + 1, j + 2]
                    )
                    rate = (around - 4 * here) / (h * h)
                    density[i, j] += dt * (
                        rate + density[i, j] - m / (m - 1) * here if grows else rate
                    )
            t += dt
        return density

    return loop
