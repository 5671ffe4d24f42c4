"""The three patterns in py-pde, on its compiled Euler stepper and Laplacian.

Steps are at the stability limit. The error in space is then far the greater, so that shorter steps
or a higher order gain less than a finer grid would for the same time.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pde

from benchmarks import patterns
from benchmarks.cases import Field
from benchmarks.peer_pde import Rate, compile_stepper, configure
from benchmarks.radial import Array
from benchmarks.spectral.basis import Box

# The fastest decay that the reactions cause in a run: 100u² at a spot, and G″ at the wells.
_SPOTS_STIFFNESS = 900.0
_COARSENING_STIFFNESS = 2.0
_SPINODAL_STIFFNESS = 1.7


def prepare_spots(cells: int) -> Callable[[], Array]:
    """Return a compiled solve for u at the end."""
    grid = _grid(patterns.UNIT_SQUARE, cells)
    laplace = _closed_laplace(grid)
    slow, fast = patterns.SPOTS_DIFFUSIVITIES
    reaction_u = numba.njit(patterns.spots_reaction_u)
    reaction_v = numba.njit(patterns.spots_reaction_v)

    def rate(both: Array, t: float) -> Array:
        u, v = both[0], both[1]
        out = np.empty_like(both)
        laplace(u, out[0])
        laplace(v, out[1])
        for i in range(cells):
            for j in range(cells):
                out[0, i, j] = slow * out[0, i, j] + reaction_u(u[i, j], v[i, j])
                out[1, i, j] = fast * out[1, i, j] + reaction_v(u[i, j], v[i, j])
        return out

    state = pde.FieldCollection(
        [_field(grid, patterns.spots_initial_u), _field(grid, patterns.spots_initial_v)]
    )
    fastest_decay = fast * _greatest_eigenvalue(grid) + _SPOTS_STIFFNESS
    solve = _prepare(rate, state, fastest_decay, [patterns.SPOTS_END])
    return lambda: solve()[0][0]


def prepare_coarsening(cells: int) -> Callable[[], Array]:
    """Return a compiled solve for ρ at the end."""
    grid = _grid(patterns.UNIT_SQUARE, cells)
    laplace = _closed_laplace(grid)
    diffusivity = patterns.COARSENING_EPSILON**2
    reaction = numba.njit(patterns.coarsening_reaction)

    def rate(rho: Array, t: float) -> Array:
        out = np.empty_like(rho)
        laplace(rho, out)
        for i in range(cells):
            for j in range(cells):
                out[i, j] = diffusivity * out[i, j] + reaction(rho[i, j])
        return out

    state = _field(grid, patterns.coarsening_initial)
    fastest_decay = diffusivity * _greatest_eigenvalue(grid) + _COARSENING_STIFFNESS
    solve = _prepare(rate, state, fastest_decay, [patterns.COARSENING_END])
    return lambda: solve()[0]


def prepare_spinodal(cells: int, times: Sequence[float]) -> Callable[[], list[float]]:
    """Return a compiled solve for the energy at these times.

    It is the energy that the scheme dissipates. That of a bilinear interpolant is about four times
    as far from the truth, and no user of a grid would report it.
    """
    grid = _grid(patterns.SPINODAL_SQUARE, cells)
    laplace = _closed_laplace(grid)
    tension = patterns.SPINODAL_EPSILON**2
    mobility = patterns.SPINODAL_MOBILITY
    well_slope = numba.njit(patterns.spinodal_well_slope)

    def rate(rho: Array, t: float) -> Array:
        out = np.empty_like(rho)
        laplace(rho, out)
        for i in range(cells):
            for j in range(cells):
                out[i, j] = mobility * (well_slope(rho[i, j]) - tension * out[i, j])
        laplace(out, out)
        return out

    def energy(rho: Array) -> float:
        in_gradient = tension / 2 * sum(np.sum(np.diff(rho, axis=axis) ** 2) for axis in (0, 1))
        return float(in_gradient + pde.ScalarField(grid, patterns.spinodal_well(rho)).integral)

    eigenvalue = _greatest_eigenvalue(grid)
    fastest_decay = mobility * eigenvalue * (tension * eigenvalue + _SPINODAL_STIFFNESS)
    solve = _prepare(rate, _field(grid, patterns.spinodal_initial), fastest_decay, times)
    return lambda: [energy(rho) for rho in solve()]


class _GivenRate(pde.PDEBase):
    def __init__(self, rate: Rate) -> None:
        super().__init__()
        self._rate = rate

    def evolution_rate(self, state: Any, t: float = 0) -> Any:
        result = state.copy()
        result.data = self._rate(state.data, t)
        return result

    def make_evolution_rate(self, state: Any, backend: Any) -> Rate:
        return self._rate


def _prepare(
    rate: Rate, initial: Any, fastest_decay: float, times: Sequence[float]
) -> Callable[[], list[Array]]:
    """Return a solve for the values at these times, which are multiples of the first."""
    dt = times[0] / math.ceil(times[0] * fastest_decay / 2)
    stepper = compile_stepper(_GivenRate(rate), initial, dt)

    def solve() -> list[Array]:
        state = initial.copy()
        t = 0.0
        values = []
        for end in times:
            t = stepper(state, t, end)
            values.append(state.data.copy())
        return values

    return solve


def _closed_laplace(grid: Any) -> Callable[[Array, Array], None]:
    """Return py-pde's Laplacian between closed walls, which may overwrite its argument.

    Plain loops fill the padded array faster than the slices of its own boundary conditions.
    """
    laplace = grid.make_operator_no_bc("laplace", backend="numba")
    n = grid.shape[0]

    @numba.njit
    def closed(values: Array, out: Array) -> None:
        padded = np.empty((n + 2, n + 2))
        for i in range(n):
            for j in range(n):
                padded[i + 1, j + 1] = values[i, j]
            padded[i + 1, 0] = values[i, 0]
            padded[i + 1, n + 1] = values[i, n - 1]
            padded[0, i + 1] = values[0, i]
            padded[n + 1, i + 1] = values[n - 1, i]
        laplace(padded, out)

    return closed


def _greatest_eigenvalue(grid: Any) -> float:
    """Of −Δ."""
    return float(np.sum(4 / grid.discretization**2))


def _grid(square: Box, cells: int) -> Any:
    configure()
    return pde.CartesianGrid([(0, length) for length in square.lengths], cells)


def _field(grid: Any, initial: Field) -> Any:
    return pde.ScalarField(grid, initial(grid.cell_coords.reshape(-1, 2).T).reshape(grid.shape))
