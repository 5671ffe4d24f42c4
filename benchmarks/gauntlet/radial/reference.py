"""Finite volumes along the radius, integrated by SciPy, on ever finer grids."""

import time
from typing import Any

import numpy as np
from scipy import integrate, sparse

from benchmarks.gauntlet.radial.problem import At, Coefficient, Problem
from benchmarks.gauntlet.reference.ladder import Reference

_CELLS = (400, 800, 1600, 3200)
_TARGET = 5e-4
_SAMPLES = 8
# A drop stays within this radius.
_ROOM = 1.5


def solve(problem: Problem) -> Reference:
    """Return the density and any field. The error is the distance of the last two grids."""
    started = time.process_time()
    coarse = _Grid(problem, _CELLS[0]).solved()
    for cells in _CELLS[1:]:
        grid = _Grid(problem, cells)
        fine = grid.solved()
        gaps = np.abs((fine[:, ::2] + fine[:, 1::2]) / 2 - coarse).repeat(2, axis=1)
        error = float((gaps @ grid.volumes / (np.abs(fine) @ grid.volumes)).max())
        coarse = fine
        if error < _TARGET:
            break
    seconds = time.process_time() - started
    return Reference(grid.centres[:, None], grid.volumes, fine, error, cells, seconds)


class _Grid:
    def __init__(self, problem: Problem, cells: int) -> None:
        self._problem = problem
        self._faces = np.linspace(0, _ROOM if problem.support else 1, cells + 1)
        self._h = self._faces[1]
        self._areas = self._faces**problem.power
        self.centres = self._faces[1:] - self._h / 2
        self.volumes = np.diff(self._faces ** (problem.power + 1)) / (problem.power + 1)

    def solved(self) -> Any:
        """Return a row for the density, and one for any field."""
        problem, cells = self._problem, len(self.centres)
        points = self._faces[:-1, None] + self._h * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        data = [problem.initial, *([problem.signal.initial] if problem.signal else [])]
        means = [np.average(f(points), axis=1, weights=points**problem.power) for f in data]
        start = np.append(np.transpose(means), problem.bath[0])
        reach = range(-3 * len(data), 3 * len(data) + 1)
        band = sparse.diags_array([1.0] * len(reach), offsets=reach, shape=(len(start),) * 2)
        result = integrate.solve_ivp(
            self._rates, (0, problem.t_end), start, "BDF", rtol=1e-6, atol=1e-8, jac_sparsity=band
        )
        if not result.success:
            raise RuntimeError(result.message)
        return result.y[:-1, -1].reshape(cells, -1).T

    def _rates(self, _: float, unknowns: Any) -> Any:
        problem, h = self._problem, self._h
        rho, *fields = unknowns[:-1].reshape(len(self.centres), -1).T
        c = fields[0] if fields else 0 * rho
        a = unknowns[-1]
        rho_slope, c_slope = np.diff(rho) / h, np.diff(c) / h
        on_faces = At(self._faces[1:-1], _means(rho), rho_slope, _means(c), c_slope, a)
        slopes = [_means(np.pad(each, 1)) for each in (rho_slope, c_slope)]
        in_cells = At(self.centres, rho, slopes[0], c, slopes[1], a)

        mobility = self._on_faces(problem.mobility, on_faces) if problem.mobility else 1.0
        speed = self._on_faces(problem.drift, on_faces) if problem.drift else 0 * rho_slope
        if problem.potential:
            speed = speed - mobility * np.diff(problem.potential(self.centres)) / h
        carried = np.minimum(on_faces.rho, 2 * np.where(speed > 0, rho[:-1], rho[1:]))
        flux = speed * carried - mobility * np.diff(np.sign(rho) * np.abs(rho) ** problem.m) / h
        # The last half cell lies between the wall and the last centre.
        last = self._in_cells(problem.mobility or Coefficient(), in_cells)[-1]
        resistance = h / 2 / (last * problem.m * max(rho[-1], a / 2, 1e-3) ** (problem.m - 1))
        inflow = problem.exchange * (a - rho[-1]) / (1 + problem.exchange * resistance)
        rates = [self._gain(flux, inflow)]
        if problem.growth:
            rates[0] += rho * self._in_cells(problem.growth, in_cells)
        if problem.source:
            rates[0] += self._in_cells(problem.source, in_cells)
        if signal := problem.signal:
            rates.append(self._gain(-self._on_faces(signal.diffusion, on_faces) * c_slope, 0.0))
            rates[1] += self._in_cells(signal.reaction, in_cells)
            if signal.drift:
                rates[1] -= self._in_cells(signal.drift, in_cells) * in_cells.c_slope
        # SciPy's differences overflow for an unknown on which nothing depends, so an idle a decays.
        lost = inflow * (problem.power + 1) / problem.bath[1] if problem.exchange else a
        return np.append(np.transpose(rates), -lost)

    def _gain(self, flux: Any, inflow: float) -> Any:
        return -np.diff(self._areas * np.concatenate([[0], flux, [-inflow]])) / self.volumes

    def _layers(self, coefficient: Coefficient) -> Any:
        numbers = np.resize(coefficient.by_layer, len(self._problem.faces) + 1)
        return numbers[np.searchsorted(self._problem.faces, self.centres)]

    def _in_cells(self, coefficient: Coefficient, at: At) -> Any:
        return self._layers(coefficient) * (coefficient.formula(at) if coefficient.formula else 1)

    def _on_faces(self, coefficient: Coefficient, at: At) -> Any:
        layers = 1 / _means(1 / self._layers(coefficient))
        return layers * (coefficient.formula(at) if coefficient.formula else 1)


def _means(values: Any) -> Any:
    return (values[1:] + values[:-1]) / 2
