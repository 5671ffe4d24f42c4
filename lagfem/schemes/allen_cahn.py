"""BDF2 for Allen–Cahn flows, whose friction depends on the map."""

from typing import Any

import numpy as np
import ufl

from lagfem.base.arrays import Floats
from lagfem.base.errors import StepFailure
from lagfem.base.parallel import min_of
from lagfem.fem.forms import Forms, Symbols
from lagfem.flows.allen_cahn import AllenCahnModel, current_gradient
from lagfem.schemes.system import EnergyLaw, Equations
from lagfem.time.state import Step

_R = 1.5


class _CarriedEquations(Equations):
    """friction + δE + the regularisers = 0."""

    model: AllenCahnModel
    constant_friction = False
    _friction: Forms

    def residual(self, x: Floats) -> Floats:
        residual = self.model.gradient(x)
        self._friction.add_vector(x, residual)
        self.regularisers.add_gradient(x, residual)
        return residual

    def add_jacobian(self, x: Floats) -> None:
        self.model.forms.add_derivative(x)
        self._friction.add_derivative(x)
        self.regularisers.add_hessian(x)


class StandardEquations(_CarriedEquations):
    """The friction is ∫ c (g·(x − x̂)) (g·v) J*/M, with g = F⁻ᵀ∇ρ₀ extrapolated."""

    law = EnergyLaw(_R, 0.0, proven=False)

    def __init__(
        self, model: AllenCahnModel, viscosity: float | None, log_det: float | None
    ) -> None:
        super().__init__(model, viscosity, log_det)
        self._friction = Forms(model.assembler, "standard friction", _standard_friction)
        self._friction.set(resistance=model.resistance)

    def begin(self, step: Step) -> None:
        super().begin(step)
        layout = self.model.layout
        if layout.dim == 1:
            r, last, before = step.ratio, layout.det(step.last), layout.det(step.before)
            # Whichever of J and 1/J is growing is extrapolated, so that J* stays positive.
            with np.errstate(divide="ignore"):
                growing = 1 / ((1 + r) * last - r * before)
            inverse = np.where(last >= before, growing, (1 + r) / last - r / before)
            self._friction.set(inverse_det=inverse)
        elif min_of(layout.comm, layout.det(step.extrapolated)) > 0:
            self._friction.set(extrapolated=step.extrapolated)
        else:
            raise StepFailure("a cell inverted")
        self._friction.set(rate=step.rate, target=step.target)

    def objective(self, x: Floats) -> float:
        return self.model.energy(x) + self._friction.value(x) + self.regularisers.value(x)

    def dissipation(self, x: Floats) -> float:
        return 0.0


class ModifiedEquations(_CarriedEquations):
    """The paper's friction in 1D, whose square roots of J make the energy law hold."""

    law = EnergyLaw(_R, _R / (2 * (1 + _R)))
    symmetric = False

    def __init__(
        self, model: AllenCahnModel, viscosity: float | None, log_det: float | None
    ) -> None:
        super().__init__(model, viscosity, log_det)
        self._friction = Forms(model.assembler, "modified friction", _modified_friction)
        self._dissipation = Forms(model.assembler, "modified dissipation", _modified_dissipation)
        for forms in (self._friction, self._dissipation):
            forms.set(w=model.resistance**2)

    def begin(self, step: Step) -> None:
        super().begin(step)
        self._friction.set(dt=step.dt, r=step.ratio, last=step.last, before=step.before)
        self._dissipation.set(last=step.last)

    def dissipation(self, x: Floats) -> float:
        return self._dissipation.value(x) / self.step.dt


def _standard_friction(s: Symbols) -> Any:
    resistance, move = s.per_point("resistance", (s.dim,)), s.x - s.map("target")
    if s.dim == 1:
        work = ufl.dot(resistance, move) ** 2 * s.per_cell("inverse_det")
    else:
        extrapolated = s.map("extrapolated")
        normal_move = ufl.dot(current_gradient(resistance, extrapolated), move)
        work = normal_move**2 * ufl.det(ufl.grad(extrapolated))
    return s.number("rate") / 2 * work * s.dx


def _modified_friction(s: Symbols) -> Any:
    dt, r, w = s.number("dt"), s.number("r"), s.per_point("w")
    x, last, before = s.x[0], s.map("last")[0], s.map("before")[0]
    new_root, last_root, before_root = (1 / ufl.sqrt(y.dx(0)) for y in (x, last, before))
    present = (2 * r + 1) / 2 * (new_root**2 + last_root**2) * (x - last)
    memory = ((r + 0.5) * last_root - 0.5 * new_root) * (before_root + last_root) / 2
    return w / (dt * (r + 1)) * (present - r * memory * (last - before)) * s.v[0] * s.dx


def _modified_dissipation(s: Symbols) -> Any:
    x, last = s.x[0], s.map("last")[0]
    return s.per_point("w") * (1 / x.dx(0) + 1 / last.dx(0)) * (x - last) ** 2 * s.dx
