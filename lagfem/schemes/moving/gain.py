"""Growth on a moving mesh: ρ = ρ₀ e^θ / J, where θ′ = g is solved for cell by cell."""

import numpy as np

from lagfem.base.arrays import TINY, Floats
from lagfem.base.dual import Dual, Value, plain, slopes_of
from lagfem.base.function import Function, Values
from lagfem.body.body import Body, gain_table
from lagfem.fem.weak import WeakForm
from lagfem.schemes.moving.points import THETA
from lagfem.time.step import Step

# Each point of a cell counts for at least this share of the mean, so that empty cells have a θ.
_LEAST_WEIGHT = 1e-6
# A stiff pressure makes Newton's method creep down from above, by one part in m at a time.
_MOST_ITERATIONS, _LONGEST_UPDATE, _CONVERGED = 200, 0.25, 1e-9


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
        for _ in range(_MOST_ITERATIONS):
            density = self._weight * np.exp(self.at_points(gain)) / det
            rate = self._growth({**values, "rho": Dual(density + least_density, {THETA: density})})
            residual = self._mass @ (step.rate * (gain - step.target))[:, :, None]
            residual -= self._tests @ np.broadcast_to(plain(rate), density.shape)[:, :, None]
            matrices = self._matrices(rate)
            if not (np.isfinite(matrices).all() and (np.linalg.det(matrices) > 0).all()):
                break
            update = np.linalg.solve(matrices, residual)[:, :, 0]
            if not feels_density:
                return gain - update
            lengths = np.abs(update).max(axis=1, keepdims=True)
            gain = gain - update * (_LONGEST_UPDATE / np.maximum(lengths, _LONGEST_UPDATE))
            if not lengths.max(initial=0) > _CONVERGED:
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
        response = np.linalg.inv(self._matrices(rate)) @ by_unknown
        return form.slopes_by(THETA, self.table)[:, None] @ response

    def _matrices(self, rate: Value) -> Floats:
        slope = np.broadcast_to(slopes_of(rate).get(THETA, 0.0), self._weight.shape)
        return self._step.rate * self._mass - (self._tests * slope[:, None]) @ self.table
