"""What a step adds to the symbols of a form: rates of change, and the two regularisers."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import ufl

from lagfem.base.arrays import Floats
from lagfem.base.parallel import max_of
from lagfem.fem.symbols import Symbols
from lagfem.time.step import Step


class StepSymbols:
    """The time derivative c (u − û) of any unknown u, and the terms that keep cells regular.

    A regulariser's strength that the user gives acts everywhere. None stands for the friction
    that each cell lacks, over τ². That is free of scale, and zero wherever the flow's own
    friction suffices.

    Attributes:
        c: The factor of the time derivative.
        last: xⁿ.
        regularisers: (ετ/2) ∫ |∇(x − xⁿ)|² + ητ ∫ J ln(J/Jⁿ) − J + Jⁿ.
    """

    def __init__(
        self, s: Symbols, missing_friction: Floats, viscosity: float | None, log_det: float | None
    ) -> None:
        """Leave out a regulariser that vanishes in every cell. Collective."""
        self._s = s = s.scoped()
        self.c = s.number("c")
        self.last = s.map("last")
        self._dt = s.number("dt")
        self._friction = s.number("friction")
        self._targets = {unknown: s.scoped().like("target", unknown) for unknown in s.unknowns}
        self.regularisers = self._regulariser(viscosity, missing_friction, self._viscous)
        self.regularisers += self._regulariser(log_det, missing_friction, self._logarithmic)

    def rate(self, unknown: Any) -> Any:
        """Return an unknown's rate of change."""
        return self.c * (unknown - self._targets[unknown])

    def begin(self, step: Step, friction: float = 1.0) -> None:
        """Set up the map's step. `friction` says how far the flow's own has grown or faded."""
        self._s.set(c=step.rate, dt=step.dt, friction=friction, last=step.last)
        self.aim(self._s.x, step.target)

    def aim(self, unknown: Any, target: Floats) -> None:
        """Set an unknown's û."""
        self._s.data.set(self._targets[unknown], target)

    def _viscous(self) -> Any:
        strain = ufl.grad(self._s.x) - ufl.grad(self.last)
        return ufl.inner(strain, strain) / 2

    def _logarithmic(self) -> Any:
        det = self._s.det
        last_det = self._s.volume_ratio(self.last)
        return det * ufl.ln(det / last_det) - det + last_det

    def _regulariser(
        self, given: float | None, missing_friction: Floats, density: Callable[[], Any]
    ) -> Any:
        """Return the integral of a density times its strength, over the cells that have any."""
        s = self._s.scoped()
        if given is None:
            strengths = missing_friction
            factor = self._friction / self._dt
        else:
            strengths = np.full(s.layout.cells, given)
            factor = self._dt
        if not max_of(s.layout.comm, strengths) > 0:
            return 0
        form = factor * s.per_cell("strength") * density() * s.dx_det
        s.set(strength=strengths)
        return s.only_in(np.flatnonzero(strengths), form)


def variation(functional: Any, unknown: Any, direction: Any) -> Any:
    """Return a functional's derivative by an unknown, in a direction. No terms at all are 0."""
    return 0 if functional == 0 else _variation(functional.integrals(), unknown, direction)


@lru_cache(maxsize=64)
def _variation(integrals: tuple[Any, ...], unknown: Any, direction: Any) -> Any:
    # Each integral is compiled, so those without the unknown are dropped here.
    chosen = [each for each in integrals if unknown in ufl.Form([each]).coefficients()]
    return ufl.derivative(ufl.Form(chosen), unknown, direction) if chosen else 0
