"""Energies of the shape of the material: of its free boundary, its support and its slope."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from ufl import dot

from lagfem.base import checks
from lagfem.base.arrays import Floats
from lagfem.base.function import Function
from lagfem.fem.graph import Graph
from lagfem.terms.energy import LocalTerm, Term
from lagfem.terms.held_symbols import HeldSymbols
from lagfem.terms.material import Material
from lagfem.terms.nodal import Landscape


@dataclass(frozen=True)
class Tension(LocalTerm):
    """A term that pulls the material together. With no strength, it is no term at all."""

    strength: float

    is_tension = True

    def __post_init__(self) -> None:
        checks.non_negative(f"The strength of {type(self).__name__}", self.strength)

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self,) if self.strength else ()

    @property
    def family(self) -> Hashable:
        return type(self).__name__

    def joined(self, other: Self) -> Self:
        return type(self)(self.strength + other.strength)

    def shared(self, total: Function, others: Sequence[str], dim: int) -> tuple[Term, ...]:
        """A mixture that shares a tension is never held."""
        return ()

    def numbers(self) -> dict[str, Any]:
        return {"strength": self.strength}


@dataclass(frozen=True)
class SurfaceTension(Tension):
    """strength × the length or the area of the free boundary."""

    def functional(self, s: Material, det: Any) -> Any:
        front = s.on_the_front()
        return s.number("strength") * front.area * front.dx


@dataclass(frozen=True)
class Cohesion(Tension):
    """strength × the size of the support."""

    acts_on_the_volume = True

    def functional(self, s: Material, det: Any) -> Any:
        return s.number("strength") * det * s.dx

    def convexity(self, positions: Floats) -> float:
        return 0.0


@dataclass(frozen=True)
class GradientEnergy(Tension):
    """strength/2 ∫ |∇ρ|². With the mobility ρⁿ⁻¹ it gives ρ_t = −strength · ∇·(ρⁿ ∇Δρ)."""

    strength: float = 1.0

    @property
    def capillarity(self) -> float:
        return self.strength

    def functional(self, s: Material, det: Any) -> Any:
        """q/J has no gradient, so a pressure π ties a continuous height h to it."""
        height, pressure = s.film
        slope = s.gradient(height)
        energy = s.number("strength") / 2 * dot(slope, slope) * det * s.dx
        return energy + pressure * (s.mass - height * det) * s.dx

    def on_held_mesh(self, graph: Graph) -> Landscape:
        """The scheme solves for its potential, which is the capillary pressure."""
        return Landscape(np.zeros(len(graph.x)))

    def force(self, s: HeldSymbols) -> Any:
        return -s.rho * s.gradient(s.capillary_pressure)

    def per_volume(self, s: HeldSymbols) -> Any:
        s = s.scoped()
        energy = s.number("strength") / 2 * dot(s.gradient(s.rho), s.gradient(s.rho))
        s.follow(self.numbers)
        return energy
