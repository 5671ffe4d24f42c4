"""What a scheme hands to Newton's method, and the regularisers that all schemes share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from lagfem.base.arrays import Floats
from lagfem.base.parallel import max_of
from lagfem.fem.forms import Forms, Symbols
from lagfem.flows.base import Model
from lagfem.time.state import State, Step


@dataclass(frozen=True)
class EnergyLaw:
    """E + weight · dissipation does not rise while step ratios stay within a bound.

    Attributes:
        proven: Whether a theorem says so. If not, the bound only guides the step control.
    """

    ratio_bound: float
    weight: float
    proven: bool = True

    def covers(self, step: Step) -> bool:
        """Tell whether the theorem applies to a step."""
        return self.proven and step.ratio <= self.ratio_bound * (1 + 1e-8)


class Equations(ABC):
    """The system of one step. Vectors, matrices and numbers are this rank's shares.

    Attributes:
        linear: Whether one linear solve is exact.
        symmetric: Whether the Jacobian is.
        constant_friction: Whether an old Jacobian is still right for the slow modes.
        far_product: Gives the part of the Jacobian that is not assembled, as product(x, v).
    """

    law: EnergyLaw
    step: Step
    linear = False
    symmetric = True
    constant_friction = True
    far_product: Callable[[Floats, Floats], Floats] | None = None

    def __init__(self, model: Model, viscosity: float | None, log_det: float | None) -> None:
        self.model = model
        self.regularisers = Regularisers(model, viscosity, log_det)

    def begin(self, step: Step) -> None:
        """Set up a step."""
        self.step = step
        self.regularisers.begin(step)

    @abstractmethod
    def residual(self, x: Floats) -> Floats:
        """Return what the step makes zero."""

    @abstractmethod
    def add_jacobian(self, x: Floats) -> None:
        """Add the derivative of the residual to the assembler's matrix."""

    @abstractmethod
    def dissipation(self, x: Floats) -> float:
        """Return the term that the energy law weights."""

    def objective(self, x: Floats) -> float | None:
        """Return the functional whose gradient is the residual, if there is one."""
        return None

    def stiffness(self, trace: float) -> float:
        """Return, for all ranks, the Jacobian's trace over that of its mass term, if CG is fit."""
        return np.inf

    def instability(self, state: State, x: Floats) -> str | None:
        """Return a message if the scheme has gone unstable on the way to `x`."""
        return None


class Regularisers:
    """(ετ/2) ∫ |∇(x − xⁿ)|² + ητ ∫ J ln(J/Jⁿ) − J + Jⁿ.

    A number for ε or η acts everywhere. None stands for the model's `missing_friction` over
    τ², which is free of scale, and zero wherever the flow's own friction suffices.
    """

    def __init__(self, model: Model, viscosity: float | None, log_det: float | None) -> None:
        self._assembler = assembler = model.assembler
        self._powers = [-1 if value is None else 1 for value in (viscosity, log_det)]
        comm, ones = model.layout.comm, np.ones(model.layout.cells)
        viscous, barrier = (
            model.missing_friction if v is None else v * ones for v in (viscosity, log_det)
        )
        self._stiffness = self._log_det = None
        if max_of(comm, viscous) > 0:
            self._stiffness = assembler.weighted_matrix(viscosity=viscous)
        if max_of(comm, barrier) > 0:
            self._log_det = Forms(assembler, "log-det", _log_det)
            self._log_det.set(strength=barrier)

    def begin(self, step: Step) -> None:
        """Set up a step."""
        self._last, self._factor = step.last, step.dt ** self._powers[0]
        if self._log_det:
            self._log_det.set(last=step.last, factor=step.dt ** self._powers[1])

    def value(self, x: Floats) -> float:
        """Return the functional."""
        value = self._log_det.value(x) if self._log_det else 0.0
        if self._stiffness is not None:
            move = x - self._last
            value += self._factor / 2 * float(np.vdot(move, self._stiffness @ move))
        return value

    def add_gradient(self, x: Floats, vector: Floats) -> None:
        """Add its gradient to `vector`."""
        if self._stiffness is not None:
            vector += self._factor * (self._stiffness @ (x - self._last))
        if self._log_det:
            self._log_det.add_vector(x, vector)

    def add_hessian(self, x: Floats) -> None:
        """Add its Hessian to the assembler's matrix."""
        if self._stiffness is not None:
            self._assembler.add_isotropic(self._factor * self._stiffness.data)
        if self._log_det:
            self._log_det.add_derivative(x)


def _log_det(s: Symbols) -> Any:
    last = ufl.det(ufl.grad(s.map("last")))
    density = s.det * ufl.ln(s.det / last) - s.det + last
    return s.number("factor") * s.per_cell("strength") * density * s.dx_det
