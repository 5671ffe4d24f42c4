"""The cap on a square grid, in a compiled loop, with a precursor film of the thickness ε.

    h_t = ∇·(h ∇μ),    μ = −Δh + s n (n − 1) (aⁿ − aⁿ⁺¹)/ε,    a = ε/h

The disjoining pressure makes the film's energy lower than the drop's by the cohesion s. Steps are
of the second-order Runge–Kutta–Legendre method.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numba
import numpy as np

from benchmarks.fronts import cap
from benchmarks.fronts.cap import COHESION
from benchmarks.radial import Array
from benchmarks.sampling import cell_averages

_compiled = numba.njit(fastmath=True, error_model="numpy")


@dataclass(frozen=True)
class Film:
    """A model of the precursor film.

    Attributes:
        power: The n of the disjoining pressure.
        thickness: ε over the side of a cell. If it is too small, the front sticks to the grid.
        flows: Whether the film carries flux. If not, h − ε takes the place of h in the flux.
    """

    power: int
    thickness: float
    flows: bool


def spacing(cells: int) -> float:
    return (cap.UPPER[0] - cap.LOWER[0]) / cells


def prepare(film: Film, cells: int, times: Array) -> Callable[[], Array]:
    """Return a compiled solve for the height above the film, which steps through these times."""
    dx = spacing(cells)
    epsilon = film.thickness * dx
    start = np.pad(cell_averages(cap.initial, cap.LOWER, dx, (cells, cells)), 1) + epsilon
    step = _stepper(film.power, film.flows)
    step(start, 0.0, dx, epsilon)

    def solve() -> Array:
        height = start
        for dt in np.diff(times):
            height = step(height, dt, dx, epsilon)
        return height[1:-1, 1:-1] - epsilon

    return solve


@cache
def _stepper(power: int, flows: bool) -> Callable[[Array, float, float, float], Array]:
    """Compile a step, with the power as a constant. The arrays have a border of ghost cells."""

    @_compiled
    def rate(height: Array, dx: float, epsilon: float, potential: Array, out: Array) -> None:
        _mirror(height)
        strength = COHESION * power * (power - 1) / epsilon
        for i in range(len(height) - 2):
            for j in range(len(height) - 2):
                here = height[i + 1, j + 1]
                around = (
                    height[i, j + 1]
                    + height[i + 2, j + 1]
                    + height[i + 1, j]
                    + height[i + 1, j + 2]
                )
                a = epsilon / here
                potential[i + 1, j + 1] = (
                    strength * a**power * (1 - a) - (around - 4 * here) / dx**2
                )
        _mirror(potential)
        _inflow(height, potential, dx, 0.0 if flows else epsilon, out)

    @_compiled
    def step(start: Array, dt: float, dx: float, epsilon: float) -> Array:
        # With s stages, a step is stable up to dt λ = (s² + s − 2)/2.
        eigenvalue = 64 * start.max() / dx**4
        stages = max(2, int(np.ceil(np.sqrt(2 * dt * eigenvalue + 2.25) - 0.5)))
        unit = 4 * dt / (stages**2 + stages - 2)
        potential = np.zeros_like(start)
        first_rate = np.zeros_like(start)
        last_rate = np.zeros_like(start)

        rate(start, dx, epsilon, potential, first_rate)
        before, last = start.copy(), start + unit / 3 * first_rate
        for k in range(2, stages + 1):
            rate(last, dx, epsilon, potential, last_rate)
            of_last = (2 * k - 1) / k * _weight(k) / _weight(k - 1)
            of_before = -(k - 1) / k * _weight(k) / _weight(k - 2)
            of_first_rate = _weight(k - 1) - 1
            for i in range(len(start)):
                for j in range(len(start)):
                    before[i, j] = (
                        of_last * last[i, j]
                        + of_before * before[i, j]
                        + (1 - of_last - of_before) * start[i, j]
                        + of_last * unit * (last_rate[i, j] + of_first_rate * first_rate[i, j])
                    )
            before, last = last, before
        return last

    return step


@_compiled
def _weight(stage: int) -> float:
    return (stage**2 + stage - 2) / (2 * stage * (stage + 1)) if stage > 1 else 1 / 3


@_compiled
def _inflow(height: Array, potential: Array, dx: float, still: float, out: Array) -> None:
    """Write ∇·((h − still) ∇μ), with the mean height on each face."""
    for i in range(len(height) - 2):
        for j in range(len(height) - 2):
            own, here = height[i + 1, j + 1] - 2 * still, potential[i + 1, j + 1]
            out[i + 1, j + 1] = (
                max(own + height[i, j + 1], 0) * (potential[i, j + 1] - here)
                + max(own + height[i + 2, j + 1], 0) * (potential[i + 2, j + 1] - here)
                + max(own + height[i + 1, j], 0) * (potential[i + 1, j] - here)
                + max(own + height[i + 1, j + 2], 0) * (potential[i + 1, j + 2] - here)
            ) / (2 * dx**2)


@_compiled
def _mirror(values: Array) -> None:
    for k in range(len(values)):
        values[0, k], values[-1, k] = values[1, k], values[-2, k]
        values[k, 0], values[k, -1] = values[k, 1], values[k, -2]
