"""Cahn–Hilliard flows, ρ_t = ∇·(M(ρ) ∇(−ϵ²Δρ + G′(ρ)))."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lagfem.base import checks
from lagfem.base.arrays import TINY, Floats, Mask
from lagfem.base.errors import InputError
from lagfem.base.parallel import range_of
from lagfem.body.body import Body
from lagfem.body.boundaries import Boundaries, Periodic, Sliding
from lagfem.body.density import Density
from lagfem.body.domain import Domain
from lagfem.body.initial import Formula, Initial, InitialData
from lagfem.body.nodal_field import BoundedField
from lagfem.body.profile import Profile, sample_rule
from lagfem.body.projection import onto_polynomials
from lagfem.flows.flow import Flow
from lagfem.flows.phases import PhaseEquation, Pointwise, first_without, holding, inside
from lagfem.time.state import VALUES, State

# A well or a mobility that ends so many times further out than the data reaches has no end.
_OUT_OF_REACH = 1e6


class CahnHilliardFlow(Flow):
    """A phase field that keeps its integral. The mesh is held.

    Args:
        mesh: A DOLFINx mesh of simplices.
        initial: The field at t = 0, given as for `WassersteinFlow`. It may have either sign.
        epsilon: ϵ, which sets the width of an interface.
        mobility: M, a positive number or a function of ρ. It may vanish at the wells.
        well: G, a function of ρ. The default is (ρ² − 1)²/4.
        boundary: `Sliding()` is a closed wall, which interfaces meet at a right angle.
            `Periodic()` joins opposite sides. A dict of them goes by tag or name.
        degree: The degree of the elements, from 1 to 4.
        facet_tags: The `MeshTags` that `boundary` refers to, if the mesh has none of its own.
        cell_tags: The `MeshTags` that dicts by cell tag refer to, if the mesh has none of its own.
        symmetry: "cylindrical" or "spherical", if `x[0]` is the radius of such a body.
    """

    def __init__(
        self,
        mesh: Any,
        initial: Initial,
        epsilon: float,
        mobility: Pointwise = None,
        *,
        well: Pointwise = None,
        boundary: Boundaries = Sliding(),  # noqa: B008
        degree: int = 2,
        facet_tags: Any = None,
        cell_tags: Any = None,
        symmetry: str | None = None,
    ) -> None:
        degree = checks.whole("degree", degree, 1, 4)
        equation = CahnHilliard.of(epsilon, mobility, well)
        if isinstance(boundary, Mapping):
            boundary = {"default": Sliding(), **boundary}
        domain = Domain(mesh, boundary, facet_tags, degree, cell_tags=cell_tags, symmetry=symmetry)
        if not all(isinstance(each, Sliding | Periodic) for each in domain.conditions.values()):
            raise InputError("A Cahn–Hilliard flow takes Sliding() or Periodic().")
        equation = equation.on(domain)
        layout = domain.layout
        points = sample_rule(layout)[0]
        samples = domain.sample(initial, points)
        low, high = range_of(layout.comm, samples)
        equation.check_range(low, high)
        formula = domain.formula(initial, points, samples)

        values = onto_polynomials(layout, domain.origin, samples)[0][:, None]
        profile = Profile(layout.dim, degree, values[layout.cell_nodes, 0], 1.0, (low, high))
        body, (values,) = domain.carrying(profile, values)
        body.joined(equation.periodic)
        start = domain.start(body, formula, np.zeros(body.layout.cells))
        state, start = equation.refitted(State(body, 0.0, {VALUES: (values,)}), start)
        super().__init__(equation, replace(state, labels=domain.labels), start=start)


@dataclass(frozen=True)
class CahnHilliard(PhaseEquation):
    """It has no maximum principle, unless its well ends or its mobility vanishes."""

    kind = "cahn-hilliard"

    def density(self, state: State, recovered: bool) -> Density:
        bounds = self.bounds_on(state.body)
        return BoundedField(state.body, state.values[:, 0], bounds, keeps_mass=True)

    def fitted(self, body: Body, formula: Formula) -> tuple[Body, Floats]:
        return body, np.zeros(body.layout.cells)

    def refitted(self, state: State, start: InitialData) -> tuple[State, InitialData]:
        body = state.body
        formula = start.formula
        if not (formula and formula.is_unchanged()):
            return state, start
        layout = body.joined(self.periodic)
        samples = formula(layout.positions(body.origin, sample_rule(layout)[0]))
        values, misfits = onto_polynomials(layout, body.origin, samples, formula)
        body = holding(body, values[:, None], self.range_on(body))
        return state.on(body, {VALUES: values[:, None]}), replace(start, named_misfits=misfits)

    def reached_from(self, low: float, high: float) -> tuple[float, float]:
        return low, high

    def bounds_on(self, body: Body) -> tuple[float, float]:
        """The field passes neither an end of its well, nor a value at which nothing moves."""

        def can_pass(values: Floats) -> Mask:
            return self._has_a_slope(values) & (self.mobility(values) > 0)

        return self._ends(can_pass, body)

    def ends_of_the_well(self, body: Body) -> tuple[float, float]:
        """Return the two values between which G′ is finite, as it is for a logarithmic well."""
        return self._ends(self._has_a_slope, body)

    def stiffness(self, low: float, high: float) -> float:
        return float(np.median(np.abs(self.well_bend(inside(low, high))))) + TINY

    def _has_a_slope(self, values: Floats) -> Mask:
        return np.isfinite(self.well_slope(values)) & np.isfinite(self.well(values))

    def _ends(self, holds: Any, body: Body) -> tuple[float, float]:
        """Return how far round the middle of the data something holds."""
        low, high = self.range_on(body)
        reach = _OUT_OF_REACH * max(abs(low), abs(high), 1.0)
        below, above = (first_without(holds, (low + high) / 2, way) for way in (-1, 1))
        return (below if below > -reach else -np.inf), (above if above < reach else np.inf)
