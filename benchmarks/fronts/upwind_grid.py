"""A bare compiled loop for core and rim on a square grid, with Euler steps at the stability limit.

The flux of a species is −Kᵢ (ρᵢ/ρ) ∇ρᵐ. Only its share ρᵢ/ρ is taken from upwind, so the total
density is of second order where one species is alone.
"""

from collections.abc import Callable

import numba
import numpy as np

from benchmarks.fronts import core_and_rim as problem
from benchmarks.fronts.core_and_rim import EXPONENT, RIM_MOBILITY
from benchmarks.radial import Array
from benchmarks.sampling import cell_averages

# Less than this counts as nothing, because denormal numbers would be very slow.
_TRACE = 1e-30
_STEPS_OF_ONE_SIZE = 50


def spacing(cells: int) -> float:
    return (problem.UPPER[0] - problem.LOWER[0]) / cells


def prepare(cells: int) -> Callable[[], tuple[Array, Array]]:
    """Return a compiled solve for the core and the rim, with so many cells along each side."""
    h = spacing(cells)
    core, rim = (
        np.pad(cell_averages(data, problem.LOWER, h, (cells, cells)), 1)
        for data in (problem.initial_core, problem.initial_rim)
    )
    _loop(core.copy(), rim.copy(), h, 0.0)
    return lambda: _loop(core.copy(), rim.copy(), h, problem.END_TIME)


@numba.njit(fastmath=True, error_model="numpy")
def _loop(core: Array, rim: Array, h: float, t_end: float) -> tuple[Array, Array]:
    """Advance densities that have a border of empty cells, and return them without it."""
    size = len(core)
    power, share = np.zeros_like(core), np.zeros_like(core)
    t, dt, steps = 0.0, 0.0, 0
    while t < t_end:
        if steps % _STEPS_OF_ONE_SIZE == 0:
            diffusivity = (core + RIM_MOBILITY * rim) * (core + rim) ** (EXPONENT - 2)
            dt = 0.98 * h * h / (4 * EXPONENT * diffusivity.max())
        dt = min(dt, t_end - t)
        for i in range(size):
            for j in range(size):
                total = core[i, j] + rim[i, j] + _TRACE
                power[i, j] = total**EXPONENT
                share[i, j] = core[i, j] / total
        for i in range(size - 2):
            for j in range(size - 2):
                _update(core, rim, power, share, i + 1, j + 1, dt, dt / (h * h))
        t += dt
        steps += 1
    return core[1:-1, 1:-1], rim[1:-1, 1:-1]


@numba.njit(inline="always")
def _update(
    core: Array, rim: Array, power: Array, share: Array, i: int, j: int, dt: float, ratio: float
) -> None:
    here, own = power[i, j], share[i, j]
    inflow = power[i - 1, j] + power[i + 1, j] + power[i, j - 1] + power[i, j + 1] - 4 * here
    of_core = (
        _upwind(power[i - 1, j] - here, share[i - 1, j], own)
        + _upwind(power[i + 1, j] - here, share[i + 1, j], own)
        + _upwind(power[i, j - 1] - here, share[i, j - 1], own)
        + _upwind(power[i, j + 1] - here, share[i, j + 1], own)
    )
    growth = core[i, j] - EXPONENT / (EXPONENT - 1) * own * here
    new_core = core[i, j] + ratio * of_core + dt * growth
    new_rim = rim[i, j] + ratio * RIM_MOBILITY * (inflow - of_core)
    core[i, j] = new_core if new_core > _TRACE else 0.0
    rim[i, j] = new_rim if new_rim > _TRACE else 0.0


@numba.njit(inline="always")
def _upwind(inflow: float, their_share: float, own_share: float) -> float:
    return inflow * (their_share if inflow > 0 else own_share)
