"""Linear BDF2 for Wasserstein flows: the force is taken at the extrapolated map."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.errors import StepFailure
from lagfem.base.parallel import largest, sum_of, total
from lagfem.body.body import Body
from lagfem.flows.densities import DensityEquation
from lagfem.schemes.moving.implicit import NO_LAW
from lagfem.schemes.moving.wasserstein import WassersteinSystem
from lagfem.terms.inertia import Inertia
from lagfem.terms.regularisers import Viscosity, regulariser
from lagfem.terms.stabiliser import Stabiliser
from lagfem.terms.summand import Linearised
from lagfem.time.state import MAP, State
from lagfem.time.step import Step

_REMEDY = "Take smaller steps, raise the viscosity, or use ImplicitBDF2."

# Changes of the density below these shares, averaged by mass or in one cell against the peak,
# are not worth ending a run for.
_NOTICEABLE, _NOTICEABLE_IN_A_CELL = 2e-3, 2e-2
# At this distance from x*, the force there says little about the force at the result.
_OUT_OF_REACH = 0.5


class LinearSystem(WassersteinSystem):
    """xⁿ⁺¹ minimises (c/2) ∫ ρ₀ |x − x̂|² + ∇E(x*)·x + (ετ/2) ∫ |∇(x − xⁿ)|².

    At degree 1, the mass matrix is lumped and there is a `Stabiliser`.
    """

    linear = True
    law = NO_LAW
    advice = "LinearBDF2 may be unstable: {}. " + _REMEDY

    def __init__(
        self,
        equation: DensityEquation,
        body: Body,
        jit_options: Mapping[str, Any] | None,
        *,
        viscosity: float | None,
    ) -> None:
        super().__init__(equation, body, jit_options)
        mass_matrix, lumps = self.mass_matrix, body.layout.degree == 1
        if lumps:
            mass_matrix = 0.0 * mass_matrix
            mass_matrix.data[self.assembler.diagonal] = self.nodal_masses
        self.local = not (lumps and equation.rho.diffusive)
        self.terms = [
            Inertia(self.assembler, mass_matrix),
            Linearised(self.energies),
            *([] if self.local else [Stabiliser(body, equation.rho.diffusivity, viscosity or 0.0)]),
            *regulariser(Viscosity, self.assembler, viscosity, self.missing_friction),
        ]
        self._last_energy: tuple[Floats, float] | None = None

    def begin(self, step: Step) -> None:
        if not self.constraints.admits(step.extrapolated):
            raise StepFailure("a cell inverted")
        super().begin(step)

    def instability(self, state: State, x: Floats) -> str | None:
        if self._goes_uphill(state, x):
            return f"LinearBDF2 has gone unstable: the energy rises. {_REMEDY}"
        if self._oscillates(state, x):
            return f"LinearBDF2 has gone unstable: cells oscillate from step to step. {_REMEDY}"
        if self.distance(x, self.step.extrapolated) > _OUT_OF_REACH:
            return f"LinearBDF2 has gone unstable: the mesh lands far from its forecast. {_REMEDY}"
        return None

    def _goes_uphill(self, state: State, x: Floats) -> bool:
        """Look for a step that raises the energy by moving, rather than by round-off."""
        comm = self.layout.comm
        new, known = sum_of(comm, self.energy(x)), self._last_energy
        self._last_energy = x, new
        # A state without steps may have been given another energy.
        is_known = known is not None and known[0] is state.x and state.steps
        old = known[1] if known and is_known else sum_of(comm, self.energy(state.x))
        return new > old and self.distance(x, state.x) > _NOTICEABLE

    def _oscillates(self, state: State, x: Floats) -> bool:
        """Look for cells that swell and shrink by turns, ever more."""
        if len(state.steps) < 2:
            return False
        layout = self.layout
        maps = (x, *state.unknowns[MAP])
        new, middle, old = np.diff(np.log([layout.det(y) for y in maps]), axis=0)
        zigzag = (new * middle < 0) & (middle * old < 0)
        swings = np.array([layout.cell_means(zigzag * np.abs(change)) for change in (new, old)])
        now, before = total(layout.comm, swings @ self.body.masses)
        if now > max(before, _NOTICEABLE * self.mass):
            return True
        # A few cells can go wrong long before the average shows it, and while a steady drift
        # still hides the changes of sign. Differences of the rates are free of that drift.
        dt, (late, early) = self.step.dt, state.steps
        kick, last_kick = new - middle * dt / late, middle * dt / late - old * dt / early
        grows = (kick * last_kick < 0) & (np.abs(kick) > np.abs(last_kick))
        density = self.body.masses / layout.deformed_volumes(x)
        jumps = layout.cell_means(grows * np.abs(kick)) * density
        jump, peak = largest(layout.comm, [jumps.max(initial=0), density.max(initial=0)])
        return bool(jump > _NOTICEABLE_IN_A_CELL * peak)
