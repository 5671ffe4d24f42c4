"""Several densities on one mesh."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from lagfem.base import checks
from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError
from lagfem.base.parallel import max_of
from lagfem.base.scope import Scope
from lagfem.body.boundaries import Boundaries, Flux, Free, Sliding, Value
from lagfem.body.conditions import Conditions
from lagfem.body.domain import Domain
from lagfem.body.initial import Formula, Initial, InitialData
from lagfem.body.populations import fitted_shares, populated
from lagfem.body.profile import Profile, fit_density, sample_rule
from lagfem.body.projection import on_nodes, onto_polynomials
from lagfem.flows.coupling import (
    capillary_pressures,
    checked_names,
    initial_fields,
    recorded_fields,
)
from lagfem.flows.densities import DensityEquation
from lagfem.flows.field import Field
from lagfem.flows.flow import Flow
from lagfem.flows.populations import PARTING, Populations
from lagfem.flows.reservoir import Reservoir
from lagfem.flows.species import SpeciesEquation
from lagfem.flows.tension import check_held, check_tension, degree_for
from lagfem.terms.energy import Energy
from lagfem.terms.transport import Transport, needs_of
from lagfem.time.state import VALUES, State

_AS_THE_MIXTURE = Sliding()


@dataclass(frozen=True)
class Species:
    """One density of a `Mixture`. The arguments are those of `WassersteinFlow`.

    In its functions, `rho` is its own density. Without a boundary, it has the mixture's.
    Without an energy of its own or a shared one, it moves only by its drift.
    """

    initial: Initial
    energy: Energy | None = None
    boundary: Boundaries = _AS_THE_MIXTURE
    _: KW_ONLY
    mobility: Any = None
    drift: Any = None
    growth: Any = None
    source: Any = None


class Mixture(Flow):
    """Species that act on each other: through an energy that they share, directly, or by fields.

    Species that have only a shared energy are carried by one moving mesh. Any others are held.

    Args:
        mesh: A DOLFINx mesh of simplices.
        species: By name, each `Species`. There may be none.
        energy: An energy of the total density, which all species feel.
        boundary: As for a `WassersteinFlow`. By default it is `Free()` with a shared energy, and
            otherwise `Sliding()`.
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
        energy: Energy | None = None,
        boundary: Boundaries | None = None,
        fields: Mapping[str, Field | Reservoir] | None = None,
        facet_tags: Any = None,
        degree: int = 1,
        cell_tags: Any = None,
        symmetry: str | None = None,
    ) -> None:
        species = checked_names("species", species, (Species,))
        fields = checked_names("fields", fields, (Field, Reservoir), list(species))
        if not (species or any(isinstance(each, Field) for each in fields.values())):
            raise InputError("A Mixture needs at least one species or Field.")
        if not species and (energy is not None or boundary is not None):
            raise InputError("The energy and the boundary of a Mixture need some species.")
        if boundary is None:
            boundary = Sliding() if energy is None else _default_boundary(species)
        degree = checks.whole("degree", degree, 1, 4)
        energies = [energy, *(each.energy for each in species.values())]
        degree, events = degree_for(energies, degree, mesh, boundary)
        domain = Domain(mesh, boundary, facet_tags, degree, cell_tags=cell_tags, symmetry=symmetry)
        equation = _equation(species, energy, fields, domain)
        data = _Data(equation, species, fields, domain)
        state, start = data.carried() or data.held()
        equation.check(state)
        super().__init__(equation, replace(state, labels=domain.labels, events=events), start=start)


def _default_boundary(species: Mapping[str, Species]) -> Boundaries:
    """Return the walls and fronts that some species names, or else a free boundary."""

    def closed(given: Any) -> Any:
        if isinstance(given, Mapping):
            return {"default": Sliding()} | {tag: closed(each) for tag, each in given.items()}
        return Sliding() if isinstance(given, Value | Flux) else given

    given = (each.boundary for each in species.values() if each.boundary is not _AS_THE_MIXTURE)
    return closed(next(given, Free()))  # type: ignore[no-any-return]


def _equation(
    species: Mapping[str, Species],
    energy: Energy | None,
    fields: Mapping[str, Field | Reservoir],
    domain: Domain,
) -> DensityEquation:
    """Check the user's input, and record its functions."""
    scope = domain.scope([*species, *fields], is_mixture=True)
    is_shared = energy is not None
    own = {name: _recorded(name, each, scope, domain, is_shared) for name, each in species.items()}
    periodic, *others = {each.conditions.periodic for each in own.values()} or [None]
    if others:
        raise InputError("All species must be periodic on the same sides.")
    of_fields = recorded_fields(fields, replace(scope, has_density=False), domain, periodic)
    of_fields |= capillary_pressures(own)
    if not is_shared:
        return DensityEquation(own, of_fields)
    shared = SpeciesEquation.of(energy, scope, Transport(), Conditions())
    if needs_of(shared.potentials) & {"rho", *own} or any(t.exerted_by for t in shared.terms):
        raise InputError(
            "A shared energy is one of the total density, and cannot name rho or a species. Use "
            "InternalEnergy, or give that term to each Species."
        )
    return Populations.of(own, of_fields, shared, scope.dim)


def _recorded(
    name: str, species: Species, scope: Scope, domain: Domain, has_shared_energy: bool
) -> SpeciesEquation:
    try:
        is_default = species.boundary is _AS_THE_MIXTURE
        by_tag = domain.conditions if is_default else domain.by_tag(species.boundary)
        for tag, condition in by_tag.items():
            is_free = isinstance(condition, Free)
            if is_free and not has_shared_energy:
                raise InputError(
                    "A held mesh has no Free() boundary. Mesh a container round the drop, or give "
                    "the Mixture an energy that all species share."
                )
            if condition and is_free != isinstance(domain.conditions[tag] or Free(), Free):
                raise InputError(f"The boundary {tag} must be Free() for all species, or for none.")
        transport = Transport.of(
            scope, species.mobility, species.drift, species.growth, species.source
        )
        conditions = Conditions.of(by_tag, scope, "rho", name)
        if has_shared_energy and species.energy is None:
            return SpeciesEquation((), transport, conditions)
        equation = SpeciesEquation.of(species.energy, scope, transport, conditions)
        check_held(equation)
        return equation
    except InputError as error:
        raise InputError(f"In the species {name}: {error}") from error.__cause__


class _Data:
    """The user's initial data, which makes the first state on either kind of mesh. Collective."""

    def __init__(
        self,
        equation: DensityEquation,
        species: Mapping[str, Species],
        fields: Mapping[str, Field | Reservoir],
        domain: Domain,
    ) -> None:
        self._equation = equation
        self._domain = domain
        self._fields, self._formulas = initial_fields(equation, fields, domain)
        points = sample_rule(domain.layout)[0]
        self._samples: dict[str, Floats] = {}
        for name, each in species.items():
            self._samples[name] = samples = domain.density_samples(each.initial)
            self._formulas[name] = domain.formula(each.initial, points, samples)
            equation.species[name].check_range(max_of(domain.layout.comm, samples))

    def carried(self) -> tuple[State, InitialData] | None:
        """Return the state on a moving mesh, if that can carry it."""
        equation, domain, layout = self._equation, self._domain, self._domain.layout
        if not isinstance(equation, Populations):
            return None
        samples = np.maximum(np.stack(list(self._samples.values()), axis=2), 0)
        peak = max_of(layout.comm, samples.sum(axis=2))
        equation.shared.check_range(peak)
        if equation.obstacle:
            self._check_held(equation.obstacle)
            return None
        if peak <= 0:
            raise InputError("The species have no mass. Make one of them positive on the mesh.")
        profile = fit_density(layout, samples.sum(axis=2), equation.shared.powers)
        shares = fitted_shares(layout, samples, np.zeros(len(self._samples), dtype=bool))
        body, carried = domain.carrying(profile, *self._fields.values(), shares=shares)
        assert body.shares is not None
        body = populated(body, body.shares)
        formula = Formula.sum_of([self._formulas[name] for name in self._samples])
        check_tension(equation.shared, equation.completed(body, formula)[0])
        if equation.shared.capillarity and not domain.has_free_boundary:
            self._check_held("a film that has no free boundary")
        state, start = equation.refitted(
            State.at_origin(body, **dict(zip(self._fields, carried, strict=True))),
            replace(domain.start(body, formula, np.zeros(body.layout.cells)), named=self._formulas),
        )
        if equation.would_part(state.body):
            self._check_held(PARTING)
            return None
        return state, start

    def held(self) -> tuple[State, InitialData]:
        """Return the state on a held mesh."""
        domain, layout = self._domain, self._domain.layout
        values = np.zeros((layout.nodes, len(self._samples)))
        for column, (name, samples) in enumerate(self._samples.items()):
            if layout.degree > 1:
                values[:, column] = onto_polynomials(layout, domain.origin, samples)[0]
            else:
                powers = self._equation.species[name].powers
                values[:, column] = on_nodes(layout, domain.origin, samples, powers=powers)[0]
        nodal = {**self._fields, VALUES: values}
        profile = Profile(layout.dim, layout.degree, values.sum(axis=1)[layout.cell_nodes])
        body, carried = domain.carrying(profile, *nodal.values())
        return self._equation.refitted(
            State(body, 0.0, {name: (u,) for name, u in zip(nodal, carried, strict=True)}),
            replace(domain.start(body, None, np.zeros(body.layout.cells)), named=self._formulas),
        )

    def _check_held(self, obstacle: str) -> None:
        """Refuse a shared energy that needs the moving mesh which an obstacle rules out."""
        for term in self._equation.rho.terms:
            if term.is_tension or not term.can_be_held:
                raise InputError(
                    f"A shared {type(term).__name__} needs a moving mesh, which cannot carry "
                    f"{obstacle}."
                )
