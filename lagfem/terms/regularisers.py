"""The two terms that keep cells regular where the flow's own friction does not."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from lagfem.base.arrays import Floats
from lagfem.base.parallel import max_of
from lagfem.fem.forms import Assembler, Forms, Symbols
from lagfem.terms.summand import Integral, Summand
from lagfem.time.step import Step


class Strength:
    """The factor ετ or ητ of a regulariser, in each cell.

    The user's number acts everywhere. None stands for the friction that each cell lacks, over
    τ². That is free of scale, and zero wherever the flow's own friction suffices. Where that
    friction grows or fades, `scale` tells by how much.
    """

    def __init__(
        self, given: float | None, missing_friction: Floats, scale: Callable[[], float]
    ) -> None:
        self.per_cell = missing_friction if given is None else np.full(len(missing_friction), given)
        self._is_given, self._friction = given is not None, scale

    def factor(self, step: Step) -> float:
        """Return what multiplies `per_cell` in a step."""
        return step.dt if self._is_given else self._friction() / step.dt


class Viscosity(Summand):
    """(ετ/2) ∫ |∇(x − xⁿ)|², through a stiffness matrix that is assembled once."""

    def __init__(self, assembler: Assembler, strength: Strength) -> None:
        self._assembler, self._strength = assembler, strength
        self._matrix = assembler.weighted_matrix(viscosity=strength.per_cell.astype(float))

    def begin(self, step: Step) -> None:
        self._last, self._factor = step.last, self._strength.factor(step)

    def value(self, x: Floats) -> float:
        move = x - self._last
        return self._factor / 2 * float(np.vdot(move, self._matrix @ move))

    def add_gradient(self, x: Floats, vector: Floats) -> None:
        vector += self._factor * (self._matrix @ (x - self._last))

    def add_hessian(self, x: Floats) -> None:
        self._assembler.add_isotropic(self._factor * self._matrix.data)


class LogDeterminant(Integral):
    """ητ ∫ J ln(J/Jⁿ) − J + Jⁿ."""

    def __init__(self, assembler: Assembler, strength: Strength) -> None:
        super().__init__(Forms(assembler, LogDeterminant, self.functional))
        self._strength = strength
        self.set(strength=strength.per_cell)

    @staticmethod
    def functional(s: Symbols) -> Any:
        last = ufl.det(ufl.grad(s.map("last")))
        density = s.det * ufl.ln(s.det / last) - s.det + last
        return s.number("factor") * s.per_cell("strength") * density * s.dx_det

    def begin(self, step: Step) -> None:
        self.set(last=step.last, factor=self._strength.factor(step))


def regulariser(
    kind: type[Viscosity | LogDeterminant],
    assembler: Assembler,
    given: float | None,
    missing_friction: Floats,
    scale: Callable[[], float] = lambda: 1.0,
) -> list[Summand]:
    """Return the regulariser, or nothing if it vanishes in every cell. Collective."""
    strength = Strength(given, missing_friction, scale)
    acts = max_of(assembler.layout.comm, strength.per_cell) > 0
    return [kind(assembler, strength)] if acts else []
