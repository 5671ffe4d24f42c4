"""Implicit BDF2 for Wasserstein flows."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from lagfem.base.parallel import max_of, sum_of
from lagfem.body.body import Body
from lagfem.flows.densities import DensityEquation
from lagfem.schemes.moving.wasserstein import WassersteinSystem
from lagfem.schemes.system import EnergyLaw
from lagfem.terms.inertia import Inertia
from lagfem.terms.regularisers import LogDeterminant, Viscosity, regulariser
from lagfem.terms.summand import Extrapolated

_R = (3 + math.sqrt(17)) / 2
CONVEX_LAW = EnergyLaw(_R, _R / (2 * (1 + _R)))
GENERAL_LAW = EnergyLaw(1.25, 1.25**3 / ((1 + 1.25) * (1 + 2 * 1.25)))
NO_LAW = EnergyLaw(GENERAL_LAW.ratio_bound, GENERAL_LAW.weight, proven=False)

# Convexity is tested up to this many lengths of the mesh from its centre.
_REACH = 5


class ImplicitSystem(WassersteinSystem):
    """xⁿ⁺¹ minimises

    Φ(x) = (c/2) ∫ ρ₀ |x − x̂|² + E(x) + (ετ/2) ∫ |∇(x − xⁿ)|² + ητ ∫ J ln(J/Jⁿ) − J + Jⁿ
    """

    def __init__(
        self,
        equation: DensityEquation,
        body: Body,
        jit_options: Mapping[str, Any] | None,
        *,
        viscosity: float | None,
        log_det: float | None,
        extrapolate_interaction: bool,
    ) -> None:
        super().__init__(equation, body, jit_options)
        self._extrapolates = extrapolate_interaction and not all(e.is_local for e in self.energies)
        energy = [
            Extrapolated(self.layout.comm, e) if self._extrapolates and not e.is_local else e
            for e in self.energies
        ]
        self.terms = [
            Inertia(self.assembler, self.mass_matrix),
            *energy,
            *regulariser(Viscosity, self.assembler, viscosity, self.missing_friction),
            *regulariser(LogDeterminant, self.assembler, log_det, self.missing_friction),
        ]
        self.local = all(term.is_local for term in self.terms)
        self.law = self._law()
        self._has_vacuum = max_of(self.layout.comm, self.missing_friction) > 0

    def refresh(self) -> None:
        super().refresh()
        self.law = self._law()

    def stiffness(self, trace: float) -> float:
        if self._has_vacuum:
            return np.inf
        return sum_of(self.layout.comm, trace) / (self.step.rate * self.mass_trace)

    def _law(self) -> EnergyLaw:
        if self._extrapolates:
            return NO_LAW
        if self.layout.dim > 1:
            return GENERAL_LAW
        line = self.centre[0] + self.body.extent * np.linspace(-_REACH, _REACH, 4001)
        curvature = sum(term.convexity(line) for term in self.equation.rho.terms)
        return CONVEX_LAW if np.all(curvature >= 0) else GENERAL_LAW
