"""A single density: ρ_t = ∇·(ρ K ∇ δE/δρ) − ∇·(ρ b) + ρ g + s."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lagfem.base import checks
from lagfem.base.errors import InputError
from lagfem.base.parallel import max_of
from lagfem.body.boundaries import Boundaries, Free
from lagfem.body.conditions import Conditions
from lagfem.body.domain import Domain
from lagfem.body.initial import Initial
from lagfem.body.profile import fit_density, sample_rule
from lagfem.flows.coupling import (
    capillary_pressures,
    checked_names,
    initial_fields,
    recorded_fields,
)
from lagfem.flows.densities import DensityEquation
from lagfem.flows.field import Field
from lagfem.flows.flow import Flow
from lagfem.flows.reservoir import Reservoir
from lagfem.flows.species import SpeciesEquation
from lagfem.flows.tension import check_tension, degree_for
from lagfem.terms.energy import Energy
from lagfem.terms.transport import Transport
from lagfem.time.state import State


class WassersteinFlow(Flow):
    """A density that descends an energy, and may also drift and grow.

    Each of `mobility`, `drift`, `growth` and `source` is a constant, a `fem.Function`, a UFL
    expression, a dict of such by cell tag, or a function that asks by the names of its parameters
    for `x`, `t`, `rho` and fields. That may take their gradients with `ufl.grad`.

    Args:
        mesh: A DOLFINx mesh of simplices.
        initial: The density at t = 0: a NumPy function of x[0], x[1], …, a `Table`, a UFL
            expression, a `fem.Function` or a dict by cell tag. It may vanish on part of the mesh.
        energy: An energy, or a sum of them.
        boundary: `Free()`, `Pinned()`, `Sliding()`, `Value(v)`, `Flux(j)`, `Periodic()`, or a dict
            of them by tag or name, in which "default" stands for the rest.
        degree: The degree of the flow map, from 1 to 4.
        facet_tags: The `MeshTags` that `boundary` refers to, if the mesh has none of its own.
        mobility: K, a scalar or a symmetric matrix.
        drift: b, a vector.
        growth: g, the rate at which each particle's mass grows.
        source: s, the mass that is added per volume and time.
        fields: By name, the `Field`s and `Reservoir`s that the density is coupled to.
        cell_tags: The `MeshTags` that dicts by cell tag refer to, if the mesh has none of its own.
        symmetry: "cylindrical" or "spherical", if `x[0]` is the radius of such a body.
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
        fields: Mapping[str, Field | Reservoir] | None = None,
        cell_tags: Any = None,
        symmetry: str | None = None,
    ) -> None:
        degree = checks.whole("degree", degree, 1, 4)
        degree, events = degree_for([energy], degree, mesh, boundary)
        fields = checked_names("fields", fields, (Field, Reservoir))
        domain = Domain(mesh, boundary, facet_tags, degree, cell_tags=cell_tags, symmetry=symmetry)
        layout = domain.layout
        scope = domain.scope(list(fields))
        conditions = Conditions.of(domain.conditions, scope, "rho")
        transport = Transport.of(scope, mobility, drift, growth, source)
        if energy is None:
            raise InputError("energy must be an energy, such as PorousMedium(2), not None.")
        density = SpeciesEquation.of(energy, scope, transport, conditions)
        field_equations = recorded_fields(fields, scope, domain, conditions.periodic)
        if not domain.has_free_boundary:
            field_equations |= capillary_pressures({"rho": density})
        equation = DensityEquation({"rho": density}, field_equations)

        samples = domain.density_samples(initial)
        formula = domain.formula(initial, sample_rule(layout)[0], samples)
        nodal, formulas = initial_fields(equation, fields, domain)
        profile = fit_density(layout, np.maximum(samples, 0), density.powers)
        body, carried = domain.carrying(profile, *nodal.values())
        body, misfits = equation.completed(body, formula)
        peak = max_of(layout.comm, np.append(samples, body.initial_means))
        if peak <= 0 and not (transport.source or conditions.open_tags):
            raise InputError(
                "The initial density has zero mass. Make it positive on the mesh, or give a source "
                "or an open boundary."
            )
        density.check_range(peak)
        check_tension(density, body)
        state, start = equation.refitted(
            State.at_origin(body, **dict(zip(nodal, carried, strict=True))),
            replace(domain.start(body, formula, misfits), named=formulas),
        )
        equation.check(state)
        super().__init__(equation, replace(state, labels=domain.labels, events=events), start=start)
