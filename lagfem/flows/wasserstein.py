"""Wasserstein gradient flows, ρ_t = ∇·(ρ ∇ δE/δρ)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lagfem.base import checks
from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError
from lagfem.base.parallel import max_of
from lagfem.body.body import Body
from lagfem.body.boundaries import Boundaries, Free
from lagfem.body.cubature import scan
from lagfem.body.density import Density, HeldDensity, MovedDensity, RecoveredDensity
from lagfem.body.domain import Domain
from lagfem.body.initial import Formula, Initial
from lagfem.body.profile import fit_density, sample_rule, with_means
from lagfem.body.vacuum import averaged_near_walls
from lagfem.flows.flow import Equation, Flow
from lagfem.terms.energy import Energy, Term
from lagfem.time.state import State

VACUUM = 1e-3
"""Behind a sharp front, a density below this share of its drop's peak counts as vacuum."""

# Initial data may be negative by this share of its peak, which is round-off.
_ROUND_OFF = 1e-12
# There are fronts if diffusion falls to this share as the density falls to the next one.
_VANISHED_DIFFUSION, _VANISHING_DENSITY = 1e-3, 1e-12
# A diffusivity may be negative by this share of its greatest, where terms cancel.
_CANCELLED_DIFFUSION = 1e-9


class WassersteinFlow(Flow):
    """A density that descends an energy and keeps its mass.

    Args:
        mesh: A DOLFINx mesh of simplices.
        initial: The density at t = 0: a NumPy function of x[0], x[1], …, a UFL expression or
            a `fem.Function`. It may vanish on part of the mesh.
        energy: An energy, or a sum of them.
        boundary: `Free()`, `Pinned()`, `Sliding()`, or a dict of them by tag or name, in which
            "default" stands for the rest.
        degree: The degree of the flow map, from 1 to 4.
        facet_tags: The `MeshTags` that `boundary` refers to, if the mesh has none of its own.
    """

    def __init__(
        self,
        mesh: Any,
        initial: Initial,
        energy: Energy,
        boundary: Boundaries = Free(),  # noqa: B008
        degree: int = 1,
        *,
        facet_tags: Any = None,
    ) -> None:
        degree = checks.whole("degree", degree, 1, 4)
        if not isinstance(energy, Energy):
            raise InputError(f"energy must be an energy, such as PorousMedium(2), not {energy!r}.")
        domain = Domain(mesh, boundary, facet_tags, degree, quadrature_degree(degree))
        layout = domain.layout
        equation = Wasserstein(tuple(term.checked(layout.dim) for term in energy.terms))

        points = sample_rule(layout)[0]
        samples = domain.sample(initial, points)
        peak = max_of(layout.comm, samples)
        remedy = "A density cannot be; clip it, as with np.maximum(value, 0)."
        domain.refuse(samples < -_ROUND_OFF * max(peak, 0), points, "is negative", remedy)
        formula = domain.formula(initial, points, samples)
        body = domain.carrying(fit_density(layout, np.maximum(samples, 0), equation.powers))
        body, misfits = equation.completed(body, formula)
        if (peak := max(peak, max_of(layout.comm, body.initial_means))) <= 0:
            raise InputError("The initial density has zero mass. Make it positive on the mesh.")
        equation.check_range(peak)
        start = domain.start(body, formula, misfits)
        super().__init__(equation, State.at_origin(body), start=start)


def quadrature_degree(degree: int) -> int:
    """Return the degree of the rule for a map of some degree. It integrates the inertia well."""
    return 2 * degree + 2


@dataclass(frozen=True)
class Wasserstein(Equation):
    """The equation of an energy.

    Attributes:
        stated: The terms, as the user gave them.
    """

    stated: tuple[Term, ...]

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Wasserstein":
        """Rebuild the equation from its `to_data`."""
        return cls(tuple(map(Term.from_data, data["energy"])))

    def to_data(self) -> dict[str, Any]:
        return {"kind": "wasserstein", "energy": [term.to_data() for term in self.stated]}

    def check_storable(self) -> None:
        for term in self.stated:
            term.check_storable()

    def density(self, state: State, recovered: bool) -> Density:
        if state.is_held:
            return HeldDensity(state.body, state.values, outside=0.0)
        kind = RecoveredDensity if recovered and state.body.layout.degree == 1 else MovedDensity
        return kind(state.body, state.x)

    def fitted(self, body: Body, formula: Formula) -> tuple[Body, Floats]:
        samples = formula(body.layout.positions(body.origin, sample_rule(body.layout)[0]))
        profile = fit_density(body.layout, np.maximum(samples, 0), self.powers)
        return self.completed(replace(body, profile=profile), formula)

    def completed(self, body: Body, formula: Formula | None) -> tuple[Body, Floats]:
        """Give a body that was fitted to samples the mass between them, and return its misfits."""
        layout, misfits = body.layout, np.zeros(body.layout.cells)
        if formula:
            means, misfits = scan(layout, body.origin, formula, body.profile)
            body = replace(body, profile=with_means(layout, body.profile, means))
        if layout.dim == layout.degree == 1 and self.has_fronts(max_of(layout.comm, body.weight)):
            body = averaged_near_walls(body)
        return body, misfits * layout.volumes

    @cached_property
    def terms(self) -> list[Term]:
        """The terms, joined where that saves work."""
        terms: list[Term] = []
        for term in self.stated:
            for index, earlier in enumerate(terms):
                if both := earlier.joined(term):
                    terms[index] = both
                    break
            else:
                terms.append(term)
        return terms

    @property
    def powers(self) -> list[float]:
        """The powers of the density that may be smoother than it is."""
        return [1.0, *(power for term in self.terms for power in term.smooth_powers)]

    @property
    def diffusive(self) -> bool:
        """Whether there is a pressure."""
        return any(term.has_pressure for term in self.terms)

    @property
    def can_be_held(self) -> bool:
        """Whether every term has a form for a held mesh."""
        return all(term.can_be_held for term in self.terms)

    @property
    def acts_on_itself(self) -> bool:
        """Whether a peak can feed on itself."""
        return any(term.acts_on_itself for term in self.terms)

    @property
    def collapses(self) -> bool:
        """Whether mass may gather in a point."""
        return any(term.collapses for term in self.terms)

    def diffusivity(self, density: Floats) -> Floats:
        """Return ρU″(ρ), the coefficient of diffusion."""
        return sum((term.diffusivity(density) for term in self.terms), np.zeros_like(density))

    def has_fronts(self, typical: float) -> bool:
        """Tell whether diffusion dies out with the density, so that supports stay bounded."""
        thin, dense = self.diffusivity(np.array([_VANISHING_DENSITY, 1.0]) * typical)
        return bool(thin <= _VANISHED_DIFFUSION * dense)

    def check_range(self, peak: float) -> None:
        """Refuse a pressure that falls as the density rises, for that is backward diffusion."""
        density = peak * np.linspace(0, 1, 201)[1:]
        diffusivity = self.diffusivity(density)
        if (backward := diffusivity < -_CANCELLED_DIFFUSION * np.abs(diffusivity).max()).any():
            raise InputError(
                f"The internal energy is concave at the density {density[backward][0]:.4g}, "
                "which makes the equation ill-posed. U must be convex."
            )
