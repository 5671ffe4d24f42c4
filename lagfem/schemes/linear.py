"""Linear BDF2 for Wasserstein flows: the force is taken at the extrapolated map."""

import numpy as np

from lagfem.arrays import Floats
from lagfem.errors import StepFailure
from lagfem.flows.wasserstein import WassersteinModel
from lagfem.parallel import min_of, total
from lagfem.schemes.equations import Equations
from lagfem.schemes.implicit import NO_LAW
from lagfem.state import State, Step

REMEDY = "Take smaller steps, raise the viscosity, or use ImplicitBDF2."


class LinearEquations(Equations):
    """c M (x − x̂) + viscosity + ∇E(x*) = 0. At degree 1, M is lumped, which is more stable."""

    model: WassersteinModel
    linear = True
    law = NO_LAW

    def __init__(self, model: WassersteinModel, viscosity: float | None) -> None:
        super().__init__(model, viscosity, 0.0)
        self._mass = model.mass_matrix
        if model.layout.degree == 1:
            self._mass = 0.0 * model.mass_matrix
            self._mass.data[model.assembler.diagonal] = model.nodal_masses

    def begin(self, step: Step) -> None:
        super().begin(step)
        if min_of(self.model.layout.comm, self.model.layout.least_det(step.extrapolated)) <= 0:
            raise StepFailure("a cell inverted")
        self._force = self.model.gradient(step.extrapolated)

    def residual(self, x: Floats) -> Floats:
        residual = self.step.rate * (self._mass @ (x - self.step.target)) + self._force
        self.regularisers.add_gradient(x, residual)
        return residual

    def add_jacobian(self, x: Floats) -> None:
        self.model.assembler.add_isotropic(self.step.rate * self._mass.data)
        self.regularisers.add_hessian(x)

    def dissipation(self, x: Floats) -> float:
        return self.model.square(x - self.step.last) / self.step.dt

    def instability(self, state: State, x: Floats) -> str | None:
        """Look for cells that swell and shrink by turns, ever more."""
        if len(state.maps) < 3:
            return None
        layout = self.model.layout
        new, middle, old = np.diff(np.log([layout.det(y) for y in (x, *state.maps)]), axis=0)
        zigzag = (new * middle < 0) & (middle * old < 0)
        swings = [layout.cell_means(zigzag * np.abs(change)) for change in (new, old)]
        now, before = total(layout.comm, np.array(swings) @ self.model.material.masses)
        if now > max(before, 2e-3 * self.model.mass):
            return f"LinearBDF2 has gone unstable: cells oscillate from step to step. {REMEDY}"
        return None
