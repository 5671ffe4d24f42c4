"""Several densities on one held mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lagfem.base.errors import InputError
from lagfem.base.function import Scope
from lagfem.base.parallel import max_of, warn
from lagfem.body.boundaries import Boundaries, Free, Sliding
from lagfem.body.conditions import Conditions
from lagfem.body.density import Density, HeldDensity
from lagfem.body.domain import Domain
from lagfem.body.initial import Initial
from lagfem.body.profile import Profile, sample_rule
from lagfem.body.projection import on_nodes
from lagfem.flows.densities import Densities
from lagfem.flows.field import Field, FieldEquation, checked_names, initial_fields
from lagfem.flows.flow import Flow
from lagfem.flows.substance import Substance
from lagfem.flows.wasserstein import quadrature_degree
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
    """

    def __init__(
        self,
        mesh: Any,
        species: Mapping[str, Species],
        *,
        fields: Mapping[str, Field] | None = None,
        facet_tags: Any = None,
    ) -> None:
        if not (species := checked_names("species", species, Species)):
            raise InputError("A Mixture needs at least one species.")
        fields = checked_names("fields", fields, Field, list(species))
        domain = Domain(mesh, Sliding(), facet_tags, 1, quadrature_degree(1))
        layout, names = domain.layout, [*species, *fields]
        scope = Scope(layout.dim, names, is_mixture=True, warn=partial(warn, layout.comm))
        substances = {name: _recorded(name, each, scope, domain) for name, each in species.items()}
        periodic, *others = {each.conditions.periodic for each in substances.values()}
        if others:
            raise InputError("All species must be periodic on the same sides.")
        scope = replace(scope, has_density=False)
        equation = Several(
            substances,
            {n: FieldEquation.of(n, f, scope, domain, periodic) for n, f in fields.items()},
        )

        nodal, formulas = initial_fields(fields, domain)
        columns = []
        for name, each in species.items():
            samples, powers = domain.density_samples(each.initial), substances[name].powers
            substances[name].check_range(max_of(layout.comm, samples))
            columns.append(on_nodes(layout, domain.origin, samples, powers=powers)[0])
            formulas[name] = domain.formula(each.initial, sample_rule(layout)[0], samples)
        nodal[VALUES] = np.stack(columns, axis=1)
        profile = Profile(layout.dim, 1, nodal[VALUES].sum(axis=1)[layout.cell_nodes])
        body, carried = domain.carrying(profile, *nodal.values())
        state, start = equation.refitted(
            State(body, 0.0, {name: (u,) for name, u in zip(nodal, carried, strict=True)}),
            replace(domain.start(body, None, np.zeros(body.layout.cells)), named=formulas),
        )
        equation.check(state)
        super().__init__(equation, state, start=start)


@dataclass(frozen=True)
class Several(Densities):
    """The equations of a mixture. Its density is the sum of its species'."""

    substances: Mapping[str, Substance]
    fields: Mapping[str, FieldEquation]

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Several":
        """Rebuild the equation from its `to_data`."""
        species = {n: Substance(*Substance.arguments(each)) for n, each in data["species"].items()}
        return cls(species, cls.fields_from(data))

    def to_data(self) -> dict[str, Any]:
        species = {name: each.own_data() for name, each in self.substances.items()}
        return {"kind": "mixture", "species": species, **self.fields_data()}

    @property
    def species(self) -> Mapping[str, Substance]:
        return self.substances

    @property
    def species_names(self) -> Sequence[str]:
        return list(self.substances)

    def density(self, state: State, recovered: bool) -> Density:
        return HeldDensity(state.body, state.values.sum(axis=1, keepdims=True), outside=0.0)


def _recorded(name: str, species: Species, scope: Scope, domain: Domain) -> Substance:
    try:
        by_tag = domain.by_tag(species.boundary)
        if any(isinstance(condition, Free) for condition in by_tag.values()):
            raise InputError("A held mesh has no Free() boundary. Mesh a container round the drop.")
        return Substance(
            Substance.recorded_terms(species.energy, scope),
            Transport.of(scope, species.mobility, species.drift, species.growth, species.source),
            Conditions.of(by_tag, scope, "rho", name),
        )
    except InputError as error:
        raise InputError(f"In the species {name}: {error}") from error.__cause__
