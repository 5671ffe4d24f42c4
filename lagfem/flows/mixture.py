"""Several densities on one held mesh."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from lagfem.base import checks
from lagfem.base.errors import InputError
from lagfem.base.parallel import max_of
from lagfem.base.scope import Scope
from lagfem.body.boundaries import Boundaries, Free, Sliding
from lagfem.body.conditions import Conditions
from lagfem.body.domain import Domain
from lagfem.body.initial import Initial
from lagfem.body.profile import Profile, sample_rule
from lagfem.body.projection import on_nodes, onto_polynomials
from lagfem.fem.layout import quadrature_degree
from lagfem.flows.coupling import checked_names, initial_fields, recorded_fields
from lagfem.flows.densities import DensityEquation
from lagfem.flows.field import Field
from lagfem.flows.flow import Flow
from lagfem.flows.reservoir import Reservoir
from lagfem.flows.species import SpeciesEquation
from lagfem.terms.energy import Energy
from lagfem.terms.transport import Transport
from lagfem.time.state import VALUES, State


@dataclass(frozen=True)
class Species:
    """One density of a `Mixture`. The arguments are those of `WassersteinFlow`.

    In its functions, `rho` is its own density. Nothing passes a boundary that has no condition.
    Without an energy, it moves only by its drift.
    """

    initial: Initial
    energy: Energy | None = None
    boundary: Boundaries = Sliding()  # noqa: RUF009
    _: KW_ONLY
    mobility: Any = None
    drift: Any = None
    growth: Any = None
    source: Any = None


class Mixture(Flow):
    """Species that act on each other, directly or through fields. The mesh is held.

    Args:
        mesh: A DOLFINx mesh of simplices.
        species: By name, each `Species`. There may be none.
        fields: By name, each `Field` and `Reservoir`.
        facet_tags: The `MeshTags` that boundaries refer to, if the mesh has none of its own.
        degree: The degree of the elements, from 1 to 4.
        cell_tags: The `MeshTags` that dicts by cell tag refer to, if the mesh has none of its own.
        symmetry: "cylindrical" or "spherical", if `x[0]` is the radius of such a body.
    """

    def __init__(
        self,
        mesh: Any,
        species: Mapping[str, Species] | None = None,
        *,
        fields: Mapping[str, Field | Reservoir] | None = None,
        facet_tags: Any = None,
        degree: int = 1,
        cell_tags: Any = None,
        symmetry: str | None = None,
    ) -> None:
        degree = checks.whole("degree", degree, 1, 4)
        species = checked_names("species", species, (Species,))
        fields = checked_names("fields", fields, (Field, Reservoir), list(species))
        if not (species or any(isinstance(each, Field) for each in fields.values())):
            raise InputError("A Mixture needs at least one species or Field.")
        domain = Domain(
            mesh,
            Sliding(),
            facet_tags,
            degree,
            quadrature_degree(degree),
            cell_tags=cell_tags,
            symmetry=symmetry,
        )
        layout = domain.layout
        scope = domain.scope([*species, *fields], is_mixture=True)
        equations = {name: _recorded(name, each, scope, domain) for name, each in species.items()}
        periodic, *others = {each.conditions.periodic for each in equations.values()} or [None]
        if others:
            raise InputError("All species must be periodic on the same sides.")
        scope = replace(scope, has_density=False)
        equation = DensityEquation(equations, recorded_fields(fields, scope, domain, periodic))

        nodal, formulas = initial_fields(fields, domain)
        nodal[VALUES] = values = np.zeros((layout.nodes, len(species)))
        for column, (name, each) in enumerate(species.items()):
            samples = domain.density_samples(each.initial)
            powers = equations[name].powers
            equations[name].check_range(max_of(layout.comm, samples))
            if degree > 1:
                values[:, column] = onto_polynomials(layout, domain.origin, samples)[0]
            else:
                values[:, column] = on_nodes(layout, domain.origin, samples, powers=powers)[0]
            formulas[name] = domain.formula(each.initial, sample_rule(layout)[0], samples)
        profile = Profile(layout.dim, degree, values.sum(axis=1)[layout.cell_nodes])
        body, carried = domain.carrying(profile, *nodal.values())
        state, start = equation.refitted(
            State(body, 0.0, {name: (u,) for name, u in zip(nodal, carried, strict=True)}),
            replace(domain.start(body, None, np.zeros(body.layout.cells)), named=formulas),
        )
        equation.check(state)
        super().__init__(equation, replace(state, labels=domain.labels), start=start)


def _recorded(name: str, species: Species, scope: Scope, domain: Domain) -> SpeciesEquation:
    try:
        by_tag = domain.by_tag(species.boundary)
        if any(isinstance(condition, Free) for condition in by_tag.values()):
            raise InputError("A held mesh has no Free() boundary. Mesh a container round the drop.")
        transport = Transport.of(
            scope, species.mobility, species.drift, species.growth, species.source
        )
        conditions = Conditions.of(by_tag, scope, "rho", name)
        return SpeciesEquation.of(species.energy, scope, transport, conditions)
    except InputError as error:
        raise InputError(f"In the species {name}: {error}") from error.__cause__
