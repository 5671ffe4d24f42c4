"""Implicit BDF2 for Wasserstein flows."""

import math

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.parallel import sum_of
from lagfem.fem.products import multiply
from lagfem.flows.wasserstein import WassersteinModel
from lagfem.schemes.system import EnergyLaw, Equations
from lagfem.time.state import Step

_R = (3 + math.sqrt(17)) / 2
CONVEX_LAW = EnergyLaw(_R, _R / (2 * (1 + _R)))
GENERAL_LAW = EnergyLaw(1.25, 1.25**3 / ((1 + 1.25) * (1 + 2 * 1.25)))
NO_LAW = EnergyLaw(GENERAL_LAW.ratio_bound, GENERAL_LAW.weight, proven=False)


class ImplicitEquations(Equations):
    """xⁿ⁺¹ minimises Φ(x) = E(x) + (c/2) ∫ ρ₀ |x − x̂|² + the regularisers."""

    model: WassersteinModel

    def __init__(
        self,
        model: WassersteinModel,
        viscosity: float | None,
        log_det: float | None,
        extrapolate_interaction: bool,
    ) -> None:
        super().__init__(model, viscosity, log_det)
        self.law = CONVEX_LAW if model.is_convex() else GENERAL_LAW
        self._implicit = None if extrapolate_interaction else model.interaction
        self._explicit = model.interaction if extrapolate_interaction else None
        if self._implicit:
            self.far_product = self._implicit.hessian_product
        if self._explicit:
            self.law = NO_LAW
        self._forces: list[tuple[Floats, Floats]] = []

    def begin(self, step: Step) -> None:
        super().begin(step)
        if self._explicit:
            # Extrapolating the forces, not the map, reuses the sums made for the energy.
            known = {id(x): force for x, force in self._forces}
            self._forces = [
                (x, known[id(x)] if id(x) in known else self._explicit.gradient(x))
                for x in (step.before, step.last)
            ]
            (_, before), (_, last) = self._forces
            self._force = last + step.ratio * (last - before)

    def objective(self, x: Floats) -> float:
        step, model = self.step, self.model
        value = model.local_energy(x) + step.rate / 2 * model.square(x - step.target)
        if self._implicit:
            value += self._implicit.value(x)
        if self._explicit:
            value += float(np.vdot(self._force, x - step.last))
        return value + self.regularisers.value(x)

    def residual(self, x: Floats) -> Floats:
        residual = self.step.rate * multiply(self.model.mass_matrix, x - self.step.target)
        self.model.add_local_gradient(x, residual)
        if self._implicit:
            residual += self._implicit.gradient(x)
        if self._explicit:
            residual += self._force
        self.regularisers.add_gradient(x, residual)
        return residual

    def add_jacobian(self, x: Floats) -> None:
        self.model.assembler.add_isotropic(self.step.rate * self.model.mass_matrix.data)
        self.model.add_local_hessian(x)
        self.regularisers.add_hessian(x)

    def stiffness(self, trace: float) -> float:
        model = self.model
        if model.has_vacuum:
            return np.inf
        return sum_of(model.layout.comm, trace) / (self.step.rate * model.mass_trace)

    def dissipation(self, x: Floats) -> float:
        return self.model.square(x - self.step.last) / self.step.dt
