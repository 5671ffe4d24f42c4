"""Growth on a moving mesh: ρ = ρ₀ e^θ / J, where θ′ = g is solved for cell by cell."""

from typing import Any

import numpy as np

from lagfem.base.arrays import TINY, Floats, Ints
from lagfem.base.dual import Dual, Value, plain, slopes_of
from lagfem.base.function import Function, Values
from lagfem.body.body import Body, gain_table
from lagfem.fem.weak import WeakForm
from lagfem.schemes.moving.points import THETA
from lagfem.time.step import Step

# Each point of a cell counts for at least this share of the mean, so that empty cells have a θ.
_LEAST_WEIGHT = 1e-6
# A stiff pressure makes Newton's method creep down from above, by one part in m at a time.
_MOST_ITERATIONS, _LONGEST_UPDATE, _CONVERGED = 200, 0.25, 1e-8


class Gain:
    """∫ ρ₀ ψ (c (θ − θ̂) − g) = 0 in each cell, for all ψ of one degree less than the map."""

    def __init__(self, growth: Function, body: Body) -> None:
        layout, self._growth, self._weight = body.layout, growth, body.weight
        self.table = gain_table(layout, layout.points)
        weights = body.weight / (layout.cell_means(body.weight)[:, None] + TINY) + _LEAST_WEIGHT
        self._tests = (weights * layout.weights)[:, None] * self.table.T
        self._mass = self._tests @ self.table
        self._layout = layout

    def begin(self, step: Step, last_det: Floats) -> None:
        """Set up a step of θ."""
        self._step, self._last_det = step, last_det

    def at_points(self, gain: Floats) -> Floats:
        """Return θ at the quadrature points."""
        return gain @ self.table.T

    def solve(self, values: Values, det: Floats, least_density: float) -> Floats:
        """Return θ for a map and fields. It is NaN in a cell for which the step is too long."""
        step, feels_density = self._step, "rho" in self._growth.needs
        # A stiff pressure keeps the density as it was, and any other g hardly cares.
        swelling = np.log(self._layout.cell_means(det / self._last_det))[:, None]
        gain = step.last + swelling * feels_density
        cells = np.arange(len(gain))
        for _ in range(_MOST_ITERATIONS):
            density = self._weight[cells] * np.exp(self.at_points(gain[cells])) / det[cells]
            there = {name: _in_cells(values[name], cells) for name in self._growth.needs - {"rho"}}
            rate = self._growth(there | {"rho": Dual(density + least_density, {THETA: density})})
            residual = self._mass[cells] @ (step.rate * (gain - step.target)[cells])[:, :, None]
            residual -= self._tests[cells] @ np.broadcast_to(plain(rate), density.shape)[:, :, None]
            update = (_inverse(self._matrices(rate, cells)) @ residual)[:, :, 0]
            if not feels_density:
                return gain - update
            lengths = np.abs(update).max(axis=1, keepdims=True)
            gain[cells] -= update * (_LONGEST_UPDATE / np.maximum(lengths, _LONGEST_UPDATE))
            if not len(cells := cells[lengths[:, 0] > _CONVERGED]):
                return gain
        return gain * np.nan

    def eliminated(self, form: WeakForm, values: Values, width: int) -> Floats:
        """Return what θ's response to the other unknowns adds to the form's cell matrices."""
        rate, tables = self._growth(values), form.rule.tables
        by_unknown = np.zeros((width, *self._mass.shape[:2], tables.shape[2]))
        for key, slope in slopes_of(rate).items():
            if isinstance(key, tuple):
                slopes = np.broadcast_to(slope, self._weight.shape)[:, None]
                by_unknown[key[0]] += (self._tests * slopes) @ tables[key[1]]
        response = _inverse(self._matrices(rate, slice(None))) @ by_unknown
        return form.slopes_by(THETA, self.table)[:, None] @ response

    def _matrices(self, rate: Value, cells: Ints | slice) -> Floats:
        tests = self._tests[cells]
        slope = np.broadcast_to(slopes_of(rate).get(THETA, 0.0), tests[:, 0].shape)
        return self._step.rate * self._mass[cells] - (tests * slope[:, None]) @ self.table


def _inverse(matrices: Floats) -> Floats:
    """Invert each matrix. One whose determinant is not positive gives NaN."""
    if matrices.shape[1] == 1:
        return 1 / np.where(matrices > 0, matrices, np.nan)
    is_regular = (np.linalg.det(matrices) > 0)[:, None, None]
    inverses = np.linalg.inv(np.where(is_regular, matrices, np.eye(matrices.shape[1])))
    return np.where(is_regular, inverses, np.nan)


def _in_cells(value: Any, cells: Ints) -> Any:
    if isinstance(value, list):
        return [component[cells] for component in value]
    return value[cells] if np.ndim(value) else value
