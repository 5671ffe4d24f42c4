"""Internal energies ∫ U(ρ), whose pressure makes the density diffuse."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
import ufl

from lagfem.base import checks
from lagfem.base.arrays import TINY, Floats
from lagfem.base.errors import InputError
from lagfem.base.expression import Expression
from lagfem.base.function import Function, composed
from lagfem.base.symbols import Symbol
from lagfem.fem.graph import Graph
from lagfem.fem.layout import Layout
from lagfem.terms.energy import LocalTerm
from lagfem.terms.functions import NEGLIGIBLE_DENSITY
from lagfem.terms.held_symbols import HeldSymbols
from lagfem.terms.material import Material
from lagfem.terms.nodal import Compression
from lagfem.terms.potential import Potential

__all__ = ["NEGLIGIBLE_DENSITY", "Entropy", "InternalEnergy", "PorousMedium"]

# Above this exponent, ρ^(m−1) is lost in round-off where ρ is still far from zero.
_STEEPEST_FITTED = 12
# U″ may divide by the square of the density, which must not underflow.
_LEAST_SQUARABLE = 1e-150
_DECADES = np.logspace(-30, 40, 281)
_ROUND_OFF = 1e-12


class Internal(LocalTerm):
    """∫ U(ρ) − U(0). A subclass states U, and its forms for both kinds of mesh follow from that.

    Without U(0) taken off, a constant in U would press on a free boundary.
    """

    has_pressure = True
    acts_on_the_volume = True

    @property
    def energy_density(self) -> Function:
        """U, as a function of `rho`."""
        raise NotImplementedError

    def equivalent_mass(self, layout: Layout, q: Floats) -> Floats | None:
        """Return for each cell an even q that has the same pressure at every J, if there is one.

        Where J is constant in a cell, U then needs one point there instead of all.
        """
        return None

    def functional(self, s: Material, det: Any) -> Any:
        if s.film:
            # U need not be convex there, so it must see the density that the gradient sees.
            height = ufl.max_value(s.film[0], s.least_density)
            energy = s.evaluate(self.energy_density, {"rho": height}) - s.number("at_zero")
            return energy * det * s.dx
        first_mass = s.data.array(s.first_mass)
        growth = ufl.exp(s.gain)
        even = self.equivalent_mass(s.layout, first_mass) if s.degree == 1 else None
        if even is None:
            log_mass = s.per_point("log_mass") + s.gain
            s.set(log_mass=np.log(first_mass + TINY))
            return self._per_volume(s, s.mass, log_mass, det) * s.dx
        mass = s.per_cell("even_mass") * growth
        log_mass = s.per_cell("log_mass") + s.gain
        s.set(even_mass=even, log_mass=np.log(even + TINY))
        per_volume = self._per_volume(s, mass, log_mass, det)
        if (unevenness := self.unevenness(s.layout, first_mass)) is not None:
            per_volume += s.per_cell("unevenness") * growth
            s.set(unevenness=unevenness)
        return per_volume * s.dx_det

    def unevenness(self, layout: Layout, q: Floats) -> Floats | None:
        """Return the energy per volume that q has beyond its `equivalent_mass`, if it has any."""
        return None

    def numbers(self) -> dict[str, Any]:
        return {"at_zero": self._at_zero()}

    def on_held_mesh(self, graph: Graph) -> Compression:
        energy = self.energy_density.expression
        at_zero = self._at_zero()
        enthalpy = self.local_potential.expression
        return Compression((lambda rho: energy(rho) - at_zero) if at_zero else energy, enthalpy)

    def shared(self, total: Function, others: Sequence[str], dim: int) -> tuple[Potential]:
        enthalpy = self.local_potential.expression
        return (Potential(composed(lambda rho: enthalpy.symbolic([rho]), [total], dim)),)

    def force(self, s: HeldSymbols) -> Any:
        """Return −ρU″ ∇ρ."""
        if self._is_linear():
            s = s.scoped()
            coefficient = s.number("diffusivity")
            s.set(diffusivity=float(self.diffusivity(np.ones(1))[0]))
        else:
            bend = self.energy_density.slope("rho").slope("rho")
            coefficient = s.values["rho"] * s.evaluate(bend, s.values)
        return -coefficient * s.gradient(s.rho)

    @property
    def local_potential(self) -> Function:
        return self.energy_density.slope("rho")

    def per_volume(self, s: HeldSymbols) -> Any:
        s = s.scoped()
        energy = s.evaluate(self.energy_density) - s.number("at_zero")
        s.follow(self.numbers)
        return energy

    def _is_linear(self) -> bool:
        """Tell whether the diffusivity is one number, whatever values the Constants take."""
        numbers = self.energy_density.expression.numbers
        has_constants = any(isinstance(number, np.ndarray) for number in numbers)
        return not has_constants and is_constant(self.diffusivity)

    def diffusivity(self, density: Floats) -> Floats:
        density = np.maximum(density, _LEAST_SQUARABLE)
        return density * self.energy_density.slope("rho").slope("rho").expression.value([density])

    def _per_volume(self, s: Material, mass: Any, log_mass: Any, det: Any) -> Any:
        """Return U(q/J) J. Each array at the points is dear to read, so a power reads only ln q."""
        formula = Function(self.energy_density.expression.with_exponentials(), ("rho", "log_rho"))
        energy = s.evaluate(formula, {"rho": mass / det, "log_rho": log_mass - ufl.ln(det)})
        # A θ that is not a number must not pass for vacuum.
        is_vacuum = mass <= s.least_density
        if "rho" not in formula.needs:
            is_vacuum = log_mass <= ufl.ln(s.least_density)
        return ufl.conditional(is_vacuum, 0, (energy - s.number("at_zero")) * det)

    def _at_zero(self) -> float:
        """Return U(0), or its limit where the formula has none, as for ρ ln ρ."""
        exact, tiny, small = self.energy_density.expression(np.array([0, 1e-300, 1e-200]))
        if np.isfinite(exact):
            return float(exact)
        has_limit = abs(tiny - small) < 1e-30
        # A limit that the two values do not agree on is 0.
        return float(tiny) if has_limit and abs(tiny - small) < abs(tiny) else 0.0


@dataclass(frozen=True)
class PorousMedium(Internal):
    """∫ ρᵐ/(m−1), which gives ρ_t = Δρᵐ."""

    m: float

    def __post_init__(self) -> None:
        if checks.finite("m", self.m) <= 1:
            raise InputError(
                f"m must be greater than 1, not {self.m!r}. Use Entropy() for m = 1, and "
                "InternalEnergy for fast diffusion."
            )

    @staticmethod
    def formula(rho: Any, m: Any) -> Any:
        """Return U."""
        return 1 / (m - 1) * rho**m

    @cached_property
    def energy_density(self) -> Function:
        return _recorded(self.formula, float(self.m))

    def equivalent_mass(self, layout: Layout, q: Floats) -> Floats:
        greatest = q.max(axis=1)
        shares = q / (greatest[:, None] + TINY)
        return greatest * layout.cell_means(shares**self.m) ** (1 / self.m)

    def convexity(self, positions: Floats) -> float:
        return 0.0

    @property
    def smooth_powers(self) -> tuple[float, ...]:
        return (self.m - 1.0,) if self.m <= _STEEPEST_FITTED else ()


@dataclass(frozen=True)
class Entropy(Internal):
    """strength · ∫ ρ ln ρ, which gives ρ_t = strength · Δρ."""

    strength: float = 1.0

    def __post_init__(self) -> None:
        checks.positive("strength", self.strength)

    @staticmethod
    def formula(rho: Any, strength: Any) -> Any:
        """Return U."""
        return strength * rho * ufl.ln(rho)

    @cached_property
    def energy_density(self) -> Function:
        return _recorded(self.formula, float(self.strength))

    def equivalent_mass(self, layout: Layout, q: Floats) -> Floats:
        return layout.cell_means(q)

    def unevenness(self, layout: Layout, q: Floats) -> Floats:
        energy = self.energy_density.expression
        q = q + TINY
        return layout.cell_means(energy(q)) - energy(layout.cell_means(q))

    def cancellation(self, mass: float) -> float:
        return self.strength * mass

    def convexity(self, positions: Floats) -> float:
        return 0.0


@dataclass(frozen=True)
class InternalEnergy(Internal):
    """∫ U(ρ) − U(0), for a convex U written with UFL or NumPy."""

    U: Callable[[Any], Any]

    def __post_init__(self) -> None:
        object.__setattr__(self, "U", Expression.record("U", self.U))

    @classmethod
    def from_arguments(cls, arguments: dict[str, Any]) -> Self:
        return cls(Expression(**arguments["U"]))

    @cached_property
    def energy_density(self) -> Function:
        return Function(Expression.record("U", self.U), ("rho",))

    @property
    def functions(self) -> dict[str, Function]:
        return {"U": self.energy_density}


def is_constant(diffusivity: Callable[[Floats], Floats], typical: float = 1.0) -> bool:
    """Tell whether a diffusivity varies by only round-off, over all densities that can matter."""
    with np.errstate(all="ignore"):
        values = diffusivity(typical * _DECADES)
        return bool(np.ptp(values) < _ROUND_OFF * values[0])


@lru_cache(maxsize=64)
def _recorded(formula: Callable[[Any, Any], Any], parameter: float) -> Function:
    """Record U with its parameter as a number, so that another value needs no new compilation."""
    density = Symbol(0)
    energy = Expression.from_ufl("U", formula(density, Symbol(1, np.array(parameter))), [density])
    return Function(Expression(energy.tree, [float(each) for each in energy.numbers]), ("rho",))
