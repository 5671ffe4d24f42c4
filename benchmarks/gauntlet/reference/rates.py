"""The equations' right-hand sides on a grid, to second order."""

import math
from typing import Any, Protocol

import numba
import numpy as np
from scipy import fft

from benchmarks.gauntlet.problems.domains import Array
from benchmarks.gauntlet.problems.equations import AllenCahn, Problem, Wasserstein
from benchmarks.gauntlet.problems.kernels import Kernel
from benchmarks.gauntlet.reference.grid import Grid

# Powers of 0 are slow, and those of a stage's negative values undefined.
LEAST_DENSITY = 1e-30
# A cell acts on itself from this many cells away, which cancels the lattice sum's leading error
# for ln r. For the other kernels, and in 3D, the choice does not affect the order.
_OWN_DISTANCE = {1: 1 / (2 * math.pi), 2: 0.2697, 3: 0.35}
FFT_COST = 12


class Rate(Protocol):
    """dρ/dt. `cost` is that of one cell's rate, where plain diffusion has 1 for each axis."""

    cost: float

    def __call__(self, values: Array, t: float) -> Array: ...

    def stiffness(self, values: Array, t: float, slope: Array) -> float:
        """Bound the Jacobian's spectral radius. `slope` is the rate at these values."""


class Convolution:
    """W∗ρ on a Cartesian grid, by an FFT. Along a periodic axis the nearest image acts."""

    def __init__(self, kernel: Kernel, grid: Grid) -> None:
        self._shape = tuple(
            count if axis in grid.domain.periodic else 2 * count
            for axis, count in enumerate(grid.mask.shape)
        )
        offsets = [
            fft.fftfreq(n, 1 / n) * h for n, h in zip(self._shape, grid.spacing, strict=True)
        ]
        distances = np.sqrt(sum(offset**2 for offset in np.meshgrid(*offsets, indexing="ij")))
        volume = grid.spacing.prod()
        distances.flat[0] = _OWN_DISTANCE[grid.axes] * volume ** (1 / grid.axes)
        self._spectrum = fft.rfftn(kernel(distances) * volume).real
        self._cells = np.ravel_multi_index(np.nonzero(grid.mask), self._shape)
        self._padded = np.zeros(self._shape)

    def __call__(self, density: Array) -> Array:
        self._padded.ravel()[self._cells] = density
        spectrum = fft.rfftn(self._padded)
        spectrum *= self._spectrum
        return fft.irfftn(spectrum, self._shape, overwrite_x=True).ravel()[self._cells]


class WassersteinRate:
    """With entropy, Scharfetter–Gummel fluxes, which keep Gibbs states exact across any barrier.

    Without it, the drift is upwinded with Koren's limiter, which keeps fronts positive.
    """

    def __init__(self, equation: Wasserstein, grid: Grid) -> None:
        self._equation, self._grid = equation, grid
        self._convolve = Convolution(equation.kernel, grid) if equation.kernel else None
        self._potential = np.zeros(grid.size)
        if equation.potential is not None:
            self._potential += equation.potential(grid.points)
        self._set_drift(self._potential)
        self._reach = float(grid.sum_over_faces(grid.faces.conductances).max())
        self._is_upwinded = equation.entropy == 0 and equation.has_drift
        self.cost: float = grid.axes * (2 if self._is_upwinded else 1) + (equation.m is not None)
        if equation.kernel is not None:
            self.cost += FFT_COST * 2**grid.axes

    def __call__(self, values: Array, t: float) -> Array:
        equation, (cells, conductances) = self._equation, self._grid.faces
        if self._convolve is not None:
            self._set_drift(self._potential + self._convolve(values))
        gain = np.zeros(len(values))
        if not equation.is_linear_diffusion:
            pressure = equation.nonlinear_pressure(np.maximum(values, LEAST_DENSITY))
            _diffuse(gain, pressure, cells, conductances)
        if self._is_upwinded:
            _advect(gain, values, cells, self._drift)
        elif equation.entropy > 0:
            _drift_and_diffuse(gain, values, cells, self._drift, self._fitted)
        gain /= self._grid.volumes
        return gain

    def stiffness(self, values: Array, t: float, slope: Array) -> float:
        pressure, peak = self._equation.nonlinear_pressure, values.max()
        diffusivity = (pressure(1.01 * peak) - pressure(peak)) / (0.01 * peak)
        linear = np.abs(self._drift) if self._is_upwinded else self._fitted
        return 2 * float(diffusivity * self._reach + self._grid.sum_over_faces(linear).max())

    def _set_drift(self, potential: Array) -> None:
        cells, conductances = self._grid.faces
        fall = potential.take(cells[1]) - potential.take(cells[2])
        self._drift = conductances * fall
        self._fitted = entropy = self._equation.entropy * conductances
        if self._equation.entropy > 0:
            half_peclet = np.abs(fall) / (2 * self._equation.entropy) + 1e-12
            self._fitted = entropy * half_peclet / np.tanh(half_peclet)


class AllenCahnRate:
    def __init__(self, problem: Problem, equation: AllenCahn, grid: Grid) -> None:
        self._equation, self._grid = equation, grid
        self._leak, self._source = np.zeros(grid.size), np.zeros(grid.size)
        if problem.boundary == "Pinned":
            cells, conductances, points = grid.walls[:3]
            np.add.at(self._leak, cells, conductances)
            np.add.at(self._source, cells, conductances * problem.data.values(points))
        reach = 2 * grid.sum_over_faces(grid.faces.conductances) + self._leak / grid.volumes
        self._reach = float(reach.max())
        self.cost = grid.axes + 1.0

    def __call__(self, values: Array, t: float) -> Array:
        gain = self._source - self._leak * values
        _diffuse(gain, values, *self._grid.faces)
        squares = values * values
        force = self._equation.epsilon**2 * gain / self._grid.volumes + values * (1 - squares)
        return force * (1 - self._equation.mobility_dip * squares)

    def stiffness(self, values: Array, t: float, slope: Array) -> float:
        return self._equation.epsilon**2 * self._reach + 3 * float(np.abs(values).max()) ** 2


@numba.njit(cache=True)
def _diffuse(gain: Array, values: Array, cells: Any, conductances: Array) -> None:
    for face in range(len(conductances)):
        left, right = cells[1, face], cells[2, face]
        flux = conductances[face] * (values[left] - values[right])
        gain[left] -= flux
        gain[right] += flux


@numba.njit(cache=True)
def _drift_and_diffuse(gain: Array, values: Array, cells: Any, drift: Array, fitted: Array) -> None:
    for face in range(len(drift)):
        left, right = cells[1, face], cells[2, face]
        mean = (values[left] + values[right]) / 2
        flux = fitted[face] * (values[left] - values[right]) + drift[face] * mean
        gain[left] -= flux
        gain[right] += flux


@numba.njit(cache=True, fastmath=True)
def _advect(gain: Array, values: Array, cells: Any, drift: Array) -> None:
    for face in range(len(drift)):
        left, right = cells[1, face], cells[2, face]
        if drift[face] > 0:
            far, upwind, downwind = values[cells[0, face]], values[left], values[right]
        else:
            far, upwind, downwind = values[cells[3, face]], values[right], values[left]
        flux = drift[face] * upwind_value(far, upwind, downwind)
        gain[left] -= flux
        gain[right] += flux


@numba.njit(cache=True, fastmath=True)
def upwind_value(far: float, upwind: float, downwind: float) -> float:
    """The value on a face, by Koren's limiter."""
    behind, ahead = upwind - far, downwind - upwind
    third_order = (behind + 2 * ahead) / 6
    rise = max(0.0, min(behind, ahead, third_order)) + min(0.0, max(behind, ahead, third_order))
    return upwind + rise
