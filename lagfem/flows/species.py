"""The equation of one density: ρ_t = ∇·(ρ K ∇ δE/δρ) − ∇·(ρ b) + ρ g + s."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError
from lagfem.base.function import Function
from lagfem.base.scope import Scope
from lagfem.body.conditions import Conditions
from lagfem.terms.energy import Energy, Term
from lagfem.terms.internal import is_constant
from lagfem.terms.potential import Potential
from lagfem.terms.transport import Transport, needs_of, potential_of

VACUUM = 1e-3
"""Behind a sharp front, a density below this share of its drop's peak counts as vacuum."""

STIFF = 8.0
"""The steepness from which a pressure is called stiff."""

# There are fronts if diffusion falls to this share as the density falls to the next one.
_VANISHED_DIFFUSION = 1e-3
_VANISHING_DENSITY = 1e-12
# A diffusivity may be negative by the first share of its greatest, where terms cancel, and by the
# second where it is the curvature of a table.
_CANCELLED_DIFFUSION = 1e-9
_TABULATED_DIFFUSION = 1e-3
_NUDGE = 1.001


@dataclass(frozen=True)
class SpeciesEquation:
    """What is stated of one density: its energy, its transport and its boundary conditions.

    Attributes:
        stated: The terms of the energy, as the user gave them.
    """

    stated: tuple[Term, ...]
    transport: Transport = field(default_factory=Transport)
    conditions: Conditions = field(default_factory=Conditions)

    @classmethod
    def of(
        cls, energy: Any, scope: Scope, transport: Transport, conditions: Conditions
    ) -> "SpeciesEquation":
        """Check the user's energy, and record its functions."""
        if not isinstance(energy, Energy | None):
            raise InputError(f"energy must be an energy, such as PorousMedium(2), not {energy!r}.")
        if energy is None and transport.mobility:
            raise InputError("A mobility acts only on an energy, and none is given.")
        terms = tuple(term.recorded(scope) for term in (energy.terms if energy else ()))
        if not transport.mobility and (potential := potential_of(transport.drift)):
            # It is the same equation, for which the schemes then know an energy.
            terms = (*terms, Potential(potential))
            transport = replace(transport, drift=())
        return cls(terms, transport, conditions)

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "SpeciesEquation":
        """Rebuild the equation from its `to_data`."""
        conditions = Conditions.from_data(data["boundary"]) if "boundary" in data else Conditions()
        transport = Transport.from_data(data.get("transport", {}))
        return cls(tuple(map(Term.from_data, data["energy"])), transport, conditions)

    def to_data(self) -> dict[str, Any]:
        """Return plain data for a checkpoint."""
        data: dict[str, Any] = {"energy": [term.to_data() for term in self.stated]}
        if transport := self.transport.to_data():
            data["transport"] = transport
        if self.is_open:
            data["boundary"] = self.conditions.to_data()
        return data

    def labelled(self) -> Iterator[tuple[str, Function]]:
        """Yield the user's functions but the boundary's, with what a message calls them."""
        for term in self.stated:
            yield from term.functions.items()
        yield from self.transport.labelled()

    @cached_property
    def terms(self) -> list[Term]:
        """The terms, joined where that saves work."""
        families: dict[Hashable, Term] = {}
        for index, term in enumerate(self.stated):
            family = index if term.family is None else term.family
            families[family] = families[family].joined(term) if family in families else term
        return list(families.values())

    @cached_property
    def potentials(self) -> list[Function]:
        """The potentials that the user gave as functions."""
        return [each for term in self.terms for each in term.potentials]

    @property
    def is_open(self) -> bool:
        """Whether anything passes the boundary."""
        return bool(self.conditions.open_tags or self.conditions.periodic)

    @property
    def keeps_mass(self) -> bool:
        """Whether nothing enters or leaves."""
        return not (self.transport.growth or self.transport.source or self.conditions.open_tags)

    @property
    def powers(self) -> list[float]:
        """The powers of the density that may be smoother than it is."""
        return [1.0, *(power for term in self.terms for power in term.smooth_powers)]

    @property
    def diffusive(self) -> bool:
        """Whether there is a pressure."""
        return any(term.has_pressure for term in self.terms)

    @property
    def has_tension(self) -> bool:
        """Whether the energy depends on the shape of the material, or on its slope."""
        return any(term.is_tension for term in self.terms)

    @property
    def capillarity(self) -> float:
        """The strength of its gradient energy, which makes it a film."""
        return sum(term.capillarity for term in self.terms)

    def is_liquid(self, typical: float) -> bool:
        """Tell whether a tension on its front holds it together against a stiff pressure."""
        return self.has_tension and not self.capillarity and self.is_stiff(typical)

    @cached_property
    def diffuses_linearly(self) -> bool:
        """Whether the coefficient of its diffusion depends on no unknown."""
        is_fixed = not needs_of(self.transport.mobility) - {"x", "t"}
        return is_fixed and (not self.diffusive or is_constant(self.diffusivity))

    @property
    def is_pushed(self) -> bool:
        """Whether anything but its own pressure moves it."""
        return bool(self.transport.drift) or not all(term.has_pressure for term in self.terms)

    @property
    def can_be_held(self) -> bool:
        """Whether every term has a form for a held mesh."""
        return all(term.can_be_held for term in self.terms)

    def diffusivity(self, density: Floats) -> Floats:
        """Return ρU″(ρ), the coefficient of diffusion for a unit mobility."""
        return sum((term.diffusivity(density) for term in self.terms), np.zeros_like(density))

    def steepness(self, density: float) -> float:
        """Return the power of the density like which the diffusivity grows, such as m − 1."""
        here, above = self.diffusivity(density * np.array([1, _NUDGE]))
        return float(np.log(above / here) / np.log(_NUDGE)) if here > 0 and above > 0 else 0.0

    def is_stiff(self, typical: float) -> bool:
        """Tell whether the pressure rises so steeply that a front is all but a jump."""
        return self.steepness(typical) > STIFF

    def has_fronts(self, typical: float) -> bool:
        """Tell whether diffusion dies out with the density, so that supports stay bounded."""
        if self.has_tension:
            return True
        thin, dense = self.diffusivity(np.array([_VANISHING_DENSITY, 1.0]) * typical)
        if thin <= _VANISHED_DIFFUSION * dense:
            return True
        slow, *fast = self.transport.mobility_for(np.array([_VANISHING_DENSITY, 0.5, 1]) * typical)
        return bool(slow * thin < _VANISHED_DIFFUSION * max(fast) * dense)

    @property
    def slack(self) -> float:
        """The share of the greatest diffusivity by which another may seem negative."""
        has_table = any(term.has_table and term.has_pressure for term in self.terms)
        return _TABULATED_DIFFUSION if has_table else _CANCELLED_DIFFUSION

    def check_range(self, peak: float) -> None:
        """Refuse a falling pressure, which is backward diffusion, without a gradient energy."""
        if self.capillarity:
            return
        density = peak * np.linspace(0, 1, 201)[1:]
        diffusivity = self.diffusivity(density) if peak > 0 else density
        if (backward := diffusivity < -self.slack * np.abs(diffusivity).max()).any():
            raise InputError(
                f"The internal energy is concave at the density {density[backward][0]:.4g}, "
                "which makes the equation ill-posed. U must be convex."
            )
