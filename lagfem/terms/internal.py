"""Internal energies ∫ U(ρ), whose pressure makes the density diffuse."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import ufl

from lagfem.base import checks
from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError
from lagfem.base.expression import Expression
from lagfem.base.function import Function
from lagfem.fem.forms import Symbols, named_numbers
from lagfem.fem.layout import Layout
from lagfem.terms.energy import LocalTerm
from lagfem.terms.nodal import Compression

# Above this exponent, ρ^(m−1) is lost in round-off where ρ is still far from zero.
_STEEPEST_FITTED = 12
# U need not be finite at 0, and its derivatives overflow below this share of the peak.
NEGLIGIBLE_DENSITY = 1e-100


@dataclass(frozen=True)
class PorousMedium(LocalTerm):
    """∫ ρᵐ/(m−1), which gives ρ_t = Δρᵐ."""

    m: float
    has_pressure = True

    def __post_init__(self) -> None:
        if checks.finite("m", self.m) <= 1:
            raise InputError(
                f"m must be greater than 1, not {self.m!r}. Use Entropy() for m = 1, and "
                "InternalEnergy for fast diffusion."
            )

    def functional(self, s: Symbols, det: Any) -> Any:
        m = s.number("m")
        return s.det_weight("q_to_m") * det ** (1 - m) / (m - 1) * s.dx_det

    def material_data(self, layout: Layout, q: Floats) -> dict[str, Any]:
        return {"m": self.m, "q_to_m": layout.det_weight(q**self.m)}

    @property
    def compression(self) -> Compression:
        m = self.m
        return Compression(lambda rho: rho**m / (m - 1), lambda rho: m / (m - 1) * rho ** (m - 1))

    def diffusivity(self, density: Floats) -> Floats:
        return self.m * density ** (self.m - 1)

    def convexity(self, positions: Floats) -> float:
        return 0.0

    @property
    def smooth_powers(self) -> tuple[float, ...]:
        return (self.m - 1.0,) if self.m <= _STEEPEST_FITTED else ()


@dataclass(frozen=True)
class Entropy(LocalTerm):
    """strength · ∫ ρ ln ρ, which gives ρ_t = strength · Δρ."""

    strength: float = 1.0
    has_pressure = True

    def __post_init__(self) -> None:
        checks.positive("strength", self.strength)

    def functional(self, s: Symbols, det: Any) -> Any:
        return (s.det_weight("q_ln_q") - s.det_weight("q") * ufl.ln(det)) * s.dx_det

    def material_data(self, layout: Layout, q: Floats) -> dict[str, Any]:
        data = {"q": q, "q_ln_q": q * np.log(np.where(q > 0, q, 1))}
        return {name: self.strength * layout.det_weight(value) for name, value in data.items()}

    @property
    def compression(self) -> Compression:
        d = self.strength
        return Compression(lambda rho: d * rho * np.log(rho), lambda rho: d * (np.log(rho) + 1))

    def cancellation(self, mass: float) -> float:
        return self.strength * mass

    def diffusivity(self, density: Floats) -> Floats:
        return np.full_like(density, self.strength)

    def convexity(self, positions: Floats) -> float:
        return 0.0


@dataclass(frozen=True)
class InternalEnergy(LocalTerm):
    """∫ U(ρ) − U(0), for a convex U written with UFL or NumPy.

    Without U(0) taken off, a constant in U would press on a free boundary.
    """

    U: Callable[[Any], Any]
    has_pressure = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "U", Expression.record("U", self.U))

    @classmethod
    def from_arguments(cls, arguments: dict[str, Any]) -> Self:
        return cls(Expression(**arguments["U"]))

    @property
    def functions(self) -> dict[str, Function]:
        return {"U": Function(self._function, ("rho",))}

    @property
    def key(self) -> Hashable:
        return InternalEnergy, repr(self._function.tree)

    def functional(self, s: Symbols, det: Any) -> Any:
        value = self._function.in_ufl([s.per_point("q") / det], s.numbers(self._function))
        return s.per_point("occupied") * (value - s.number("at_zero")) * det * s.dx

    def material_data(self, layout: Layout, q: Floats) -> dict[str, Any]:
        occupied = q > NEGLIGIBLE_DENSITY * q.max(initial=0)
        return {"q": np.where(occupied, q, q.max(initial=0) or 1.0), "occupied": occupied}

    def numbers(self) -> dict[str, Any]:
        return {**named_numbers(self._function), "at_zero": self._at_zero()}

    @property
    def compression(self) -> Compression:
        at_zero = self._at_zero()
        return Compression(lambda rho: self._function(rho) - at_zero, self._slope)

    def diffusivity(self, density: Floats) -> Floats:
        return density * self._bend(density)

    @property
    def _function(self) -> Expression:
        return Expression.record("U", self.U)

    @cached_property
    def _slope(self) -> Expression:
        return self._function.derivative()

    @cached_property
    def _bend(self) -> Expression:
        return self._slope.derivative()

    def _at_zero(self) -> float:
        """Return U(0), or its limit where the formula has none, as for ρ ln ρ."""
        exact, tiny, small = self._function(np.array([0, 1e-300, 1e-200]))
        has_limit = abs(tiny - small) < 1e-30
        return float(exact if np.isfinite(exact) else tiny if has_limit else 0.0)
