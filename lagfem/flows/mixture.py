"""Several densities on one held mesh."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lagfem.base import checks
from lagfem.base.errors import InputError
from lagfem.base.function import Scope
from lagfem.base.parallel import max_of, warn
from lagfem.body.boundaries import Boundaries, Free, Sliding
from lagfem.body.conditions import Conditions
from lagfem.body.domain import Domain
from lagfem.body.initial import Initial
from lagfem.body.profile import Profile, sample_rule
from lagfem.body.projection import on_nodes, onto_polynomials
from lagfem.fem.layout import quadrature_degree
from lagfem.flows.densities import DensityEquation
from lagfem.flows.field import Field, FieldEquation, checked_names, initial_fields
from lagfem.flows.flow import Flow
from lagfem.flows.species import SpeciesEquation
from lagfem.terms.energy import Energy
from lagfem.terms.transport import Transport
from lagfem.time.state import VALUES, State


@dataclass(frozen=True)
class Species:
    """One density of a `Mixture`. The arguments are those of `WassersteinFlow`.

    In its functions, `rho` is its own density. Nothing passes a boundary that has no condition.
    """

    initial: Initial
    energy: Energy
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
        species: By name, each `Species`.
        fields: By name, each `Field`.
        facet_tags: The `MeshTags` that boundaries refer to, if the mesh has none of its own.
        degree: The degree of the elements, from 1 to 4.
    """

    def __init__(
        self,
        mesh: Any,
        species: Mapping[str, Species],
        *,
        fields: Mapping[str, Field] | None = None,
        facet_tags: Any = None,
        degree: int = 1,
    ) -> None:
        degree = checks.whole("degree", degree, 1, 4)
        if not (species := checked_names("species", species, Species)):
            raise InputError("A Mixture needs at least one species.")
        fields = checked_names("fields", fields, Field, list(species))
        domain = Domain(mesh, Sliding(), facet_tags, degree, quadrature_degree(degree))
        layout = domain.layout
        names = [*species, *fields]
        scope = Scope(layout.dim, names, is_mixture=True, warn=partial(warn, layout.comm))
        equations = {name: _recorded(name, each, scope, domain) for name, each in species.items()}
        periodic, *others = {each.conditions.periodic for each in equations.values()}
        if others:
            raise InputError("All species must be periodic on the same sides.")
        scope = replace(scope, has_density=False)
        equation = DensityEquation(
            equations,
            {n: FieldEquation.of(n, f, scope, domain, periodic) for n, f in fields.items()},
        )

        nodal, formulas = initial_fields(fields, domain)
        columns = []
        for name, each in species.items():
            samples = domain.density_samples(each.initial)
            powers = equations[name].powers
            equations[name].check_range(max_of(layout.comm, samples))
            if degree > 1:
                columns.append(onto_polynomials(layout, domain.origin, samples)[0])
            else:
                columns.append(on_nodes(layout, domain.origin, samples, powers=powers)[0])
            formulas[name] = domain.formula(each.initial, sample_rule(layout)[0], samples)
        nodal[VALUES] = np.stack(columns, axis=1)
        profile = Profile(layout.dim, degree, nodal[VALUES].sum(axis=1)[layout.cell_nodes])
        body, carried = domain.carrying(profile, *nodal.values())
        state, start = equation.refitted(
            State(body, 0.0, {name: (u,) for name, u in zip(nodal, carried, strict=True)}),
            replace(domain.start(body, None, np.zeros(body.layout.cells)), named=formulas),
        )
        equation.check(state)
        super().__init__(equation, state, start=start)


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
