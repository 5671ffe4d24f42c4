"""A single density: ρ_t = ∇·(ρ K ∇ δE/δρ) − ∇·(ρ b) + ρ g + s."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from lagfem.base import checks
from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError
from lagfem.base.function import Scope
from lagfem.base.parallel import max_of, total, warn
from lagfem.body.body import Body
from lagfem.body.boundaries import FREE, Boundaries, Free
from lagfem.body.conditions import Conditions
from lagfem.body.cubature import scan
from lagfem.body.density import Density, HeldDensity, MovedDensity, RecoveredDensity
from lagfem.body.domain import Domain
from lagfem.body.initial import Formula, Initial
from lagfem.body.profile import fit_density, sample_rule, with_means
from lagfem.body.vacuum import averaged_near_walls
from lagfem.flows.densities import Densities
from lagfem.flows.field import Field, FieldEquation, checked_names, initial_fields
from lagfem.flows.flow import Flow
from lagfem.flows.substance import Substance
from lagfem.terms.energy import Energy
from lagfem.terms.transport import Transport
from lagfem.time.state import State

# Such a jump misplaces this share of the mass in the last layer of cells, over m.
_JUMP_ERROR = 0.6


class WassersteinFlow(Flow):
    """A density that descends an energy, and may also drift and grow.

    Each of `mobility`, `drift`, `growth` and `source` is a constant, or a function that asks by
    the names of its parameters for `x`, `t`, `rho` and fields.

    Args:
        mesh: A DOLFINx mesh of simplices.
        initial: The density at t = 0: a NumPy function of x[0], x[1], …, a `Table`, a UFL
            expression or a `fem.Function`. It may vanish on part of the mesh.
        energy: An energy, or a sum of them.
        boundary: `Free()`, `Pinned()`, `Sliding()`, `Value(v)`, `Flux(j)`, `Periodic()`, or a dict
            of them by tag or name, in which "default" stands for the rest.
        degree: The degree of the flow map, from 1 to 4.
        facet_tags: The `MeshTags` that `boundary` refers to, if the mesh has none of its own.
        mobility: K, a scalar or a symmetric matrix.
        drift: b, a vector.
        growth: g, the rate at which each particle's mass grows.
        source: s, the mass that is added per volume and time.
        fields: By name, the `Field`s that the density is coupled to.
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
        mobility: Any = None,
        drift: Any = None,
        growth: Any = None,
        source: Any = None,
        fields: Mapping[str, Field] | None = None,
    ) -> None:
        degree = checks.whole("degree", degree, 1, 4)
        fields = checked_names("fields", fields, Field)
        domain = Domain(mesh, boundary, facet_tags, degree, quadrature_degree(degree))
        layout = domain.layout
        scope = Scope(layout.dim, list(fields), warn=partial(warn, layout.comm))
        conditions = Conditions.of(domain.conditions, scope, "rho")
        equation = Wasserstein(
            Substance.recorded_terms(energy, scope),
            Transport.of(scope, mobility, drift, growth, source),
            conditions,
            {
                n: FieldEquation.of(n, f, scope, domain, conditions.periodic)
                for n, f in fields.items()
            },
        )

        samples = domain.density_samples(initial)
        formula = domain.formula(initial, sample_rule(layout)[0], samples)
        nodal, formulas = initial_fields(fields, domain)
        profile = fit_density(layout, np.maximum(samples, 0), equation.powers)
        body, carried = domain.carrying(profile, *nodal.values())
        body, misfits = equation.completed(body, formula)
        peak = max_of(layout.comm, np.append(samples, body.initial_means))
        if peak <= 0 and not (equation.transport.source or conditions.open_tags):
            raise InputError(
                "The initial density has zero mass. Make it positive on the mesh, or give a source "
                "or an open boundary."
            )
        equation.check_range(peak)
        state, start = equation.refitted(
            State.at_origin(body, **dict(zip(nodal, carried, strict=True))),
            replace(domain.start(body, formula, misfits), named=formulas),
        )
        equation.check(state)
        super().__init__(equation, state, start=start)


def quadrature_degree(degree: int) -> int:
    """Return the degree of the rule for a map of some degree. It integrates the inertia well."""
    return 2 * degree + 2


@dataclass(frozen=True)
class Wasserstein(Substance, Densities):
    """The equation of a single density, which a moving mesh can carry."""

    fields: Mapping[str, FieldEquation] = field(default_factory=dict)

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Wasserstein":
        """Rebuild the equation from its `to_data`."""
        return cls(*cls.arguments(data), cls.fields_from(data))

    def to_data(self) -> dict[str, Any]:
        return {"kind": "wasserstein", **self.own_data(), **self.fields_data()}

    @property
    def species(self) -> Mapping[str, Substance]:
        return {"rho": self}

    def density(self, state: State, recovered: bool) -> Density:
        if state.is_held:
            return HeldDensity(state.body, state.values, outside=0.0)
        kind = RecoveredDensity if recovered and state.body.layout.degree == 1 else MovedDensity
        return kind(state.material, state.x)

    def front_errors(self, state: State) -> Floats | float:
        """A front that began as a jump should fall to zero, but a linear cell keeps the jump."""
        body, layout, typical = state.material, state.body.layout, state.body.typical_density
        if state.is_held or layout.degree > 1 or not (self.diffusive and self.has_fronts(typical)):
            return 0.0
        swelling = (layout.det(state.x) / body.origin_det)[:, 0]
        usual, mass = total(layout.comm, [swelling @ body.masses, body.masses.sum()])
        front = body.boundary.where(body.boundary.kind == FREE)
        at_front = body.weight_at_nodes[front.cell[:, None], layout.basis.facet_nodes[front.side]]
        # A layer of simplices has as many for each facet as the dimension.
        jumps = np.bincount(front.cell, at_front.sum(axis=1), layout.cells) * layout.volumes
        has_spread = np.clip(swelling * mass / usual - 1, 0, 1)
        return jumps * has_spread * _JUMP_ERROR / (1 + self.steepness(typical))

    def varying_potential(self, state: State) -> Floats | float:
        """Return at each node the potentials that ask for more than the position. Collective."""
        varying = [each for each in self.potentials if each.needs - {"x"}]
        values = self.at_nodes(state)[0] if varying else {}
        return sum((each(values) for each in varying), 0.0)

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
        peak = max_of(layout.comm, body.weight)
        if layout.dim == layout.degree == 1 and peak > 0 and self.has_fronts(peak):
            body = averaged_near_walls(body)
        return body, misfits * layout.volumes
