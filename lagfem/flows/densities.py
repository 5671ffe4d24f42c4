"""The equation of any number of densities and fields. A single density is its case of one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lagfem.base.arrays import TINY, Floats
from lagfem.base.dual import Value, plain
from lagfem.base.errors import InputError
from lagfem.base.function import ZERO, Function, Values
from lagfem.base.parallel import max_of, total
from lagfem.base.spatial import gradient_name
from lagfem.body.body import Body
from lagfem.body.cell_means import scan
from lagfem.body.density import Density, HeldDensity, MovedDensity, RecoveredDensity
from lagfem.body.initial import Formula, InitialData
from lagfem.body.liquid import LiquidDensity
from lagfem.body.nodal_field import Height, NodalField, SmoothDensity
from lagfem.body.profile import fit_density, sample_rule, with_means
from lagfem.body.projection import on_nodes, onto_polynomials
from lagfem.body.vacuum import averaged_near_walls
from lagfem.fem.gradients import recovered_gradient
from lagfem.flows.faults import Inspection
from lagfem.flows.field import FieldEquation
from lagfem.flows.film import CapillaryPressure, with_a_height
from lagfem.flows.flow import Equation
from lagfem.flows.noise import noise
from lagfem.flows.reservoir import ReservoirEquation
from lagfem.flows.species import SpeciesEquation
from lagfem.terms.held_symbols import pressure_name
from lagfem.terms.transport import gradients_of, needs_of
from lagfem.time.sizes import Sizes
from lagfem.time.state import FIELDS, FILM, VALUES, State

# A step that ends where a forcing is switched must still see it as it was before.
_JUST_BEFORE = 1 - 4e-12


@dataclass(frozen=True)
class DensityEquation(Equation):
    """One or several densities, and the fields that they are coupled to.

    Attributes:
        species: By name, the equation of each density. That of a `WassersteinFlow` is "rho".
        fields: By name, the equation of each field.
    """

    species: Mapping[str, SpeciesEquation]
    fields: Mapping[str, FieldEquation]

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "DensityEquation":
        """Rebuild the equation from its `to_data`."""
        species = data.get("species", {"rho": data})
        fields = data.get("fields", {})
        return cls(
            {name: SpeciesEquation.from_data(each) for name, each in species.items()},
            {name: _field_from_data(name, each) for name, each in fields.items()},
        )

    def to_data(self) -> dict[str, Any]:
        if self.is_mixture:
            species = {name: each.to_data() for name, each in self.species.items()}
            data = {"kind": "mixture", "species": species}
        else:
            data = {"kind": "wasserstein", **self.rho.to_data()}
        if self.fields:
            data["fields"] = {name: each.to_data() for name, each in self.fields.items()}
        return data

    @property
    def rho(self) -> SpeciesEquation:
        """The equation of the only density, if this is no mixture."""
        return self.species["rho"]

    @property
    def species_names(self) -> Sequence[str]:
        return [name for name in self.species if name != "rho"]

    @property
    def is_mixture(self) -> bool:
        return "rho" not in self.species

    @property
    def is_carried(self) -> bool:
        """Whether there is one density `rho` that a moving mesh could carry."""
        return not self.is_mixture

    @property
    def grows(self) -> bool:
        """Whether the mass of a particle can change."""
        return any(each.transport.growth or each.transport.source for each in self.species.values())

    @property
    def is_held_film(self) -> bool:
        """Whether some species has a gradient energy, and no free boundary."""
        return any(field.is_hidden for field in self.fields.values())

    @property
    def is_moving_film(self) -> bool:
        """Whether the density has a gradient energy, and a free boundary."""
        return (
            self.is_carried
            and bool(self.rho.capillarity)
            and pressure_name("rho") not in self.fields
        )

    @property
    def label(self) -> str:
        if not self.species:
            return next(name for name in self.fields if name not in self.reservoirs)
        return (
            "total density" if len(self.species) > 1 else next(iter(self.species_names), "density")
        )

    def has_fronts(self, typical: float, name: str | None = None) -> bool:
        chosen = [each for own, each in self.species.items() if name in (own, None)]
        return bool(chosen) and all(each.has_fronts(typical) for each in chosen)

    @cached_property
    def reservoirs(self) -> dict[str, ReservoirEquation]:
        """Those of the fields that are one number."""
        return {n: each for n, each in self.fields.items() if isinstance(each, ReservoirEquation)}

    @property
    def reservoir_names(self) -> Sequence[str]:
        return list(self.reservoirs)

    @cached_property
    def names(self) -> list[str]:
        """The names of the densities and then of the fields."""
        return [*self.species, *self.fields]

    @cached_property
    def functions(self) -> list[Function]:
        """All the user's functions."""
        owners: list[SpeciesEquation | FieldEquation] = [
            *self.species.values(),
            *self.fields.values(),
        ]
        within = [function for each in owners for _, function in each.labelled()]
        return within + [f for each in owners for _, f, _ in each.conditions.labelled()]

    def seen_by(self, name: str, values: Values) -> Values:
        """Return what the functions of one unknown may ask for. To a species, rho is itself."""
        if name not in self.species:
            return values
        names = [(gradient_name("rho", axis), gradient_name(name, axis)) for axis in range(3)]
        gradient = {alias: values[own] for alias, own in names if own in values}
        return {**values, "rho": values[name], **gradient}

    def reactions(self, name: str) -> list[Function]:
        """Return the functions that make or take one unknown within the domain."""
        if name in self.fields:
            return [self.fields[name].reaction]
        transport = self.species[name].transport
        return [each for each in (transport.growth, transport.source) if each]

    def reaction_rate(self, name: str, values: Values) -> Value:
        """Return how fast those alone change it."""
        own = self.seen_by(name, values)
        if name in self.reservoirs:
            return self.reservoirs[name].rate(own) / self.reservoirs[name].whole_capacity(own)
        if field := self.fields.get(name):
            return field.reaction(own) / field.capacity({n: plain(v) for n, v in own.items()})
        transport = self.species[name].transport
        growth = transport.growth(own) * own["rho"] if transport.growth else 0.0
        return growth + (transport.source(own) if transport.source else 0.0)

    def has_varying_gain(self, name: str) -> bool:
        """Tell whether the slope of that rate by the unknown itself depends on any unknown."""
        if name in self.reservoirs:
            slopes = [self.reservoirs[name].rate.slope(name)] * (not self.fields[name].is_elliptic)
        elif field := self.fields.get(name):
            slopes = [] if field.is_elliptic else [field.reaction.slope(name)]
        else:
            transport = self.species[name].transport
            source = transport.source or ZERO
            slopes = [transport.growth or ZERO, source.slope("rho"), source.slope(name)]
        return bool(needs_of(slopes) - {"x", "t"})

    @cached_property
    def has_nonlinear_fields(self) -> bool:
        """Whether the reaction of some field is not linear in the fields."""
        reactions = [field.reaction for field in self.fields.values()]
        slopes = [reaction.slope(name) for reaction in reactions for name in self.fields]
        return bool(needs_of(slopes) & set(self.fields))

    @property
    def settles(self) -> bool:
        """Whether each density comes to rest where its δE/δρ is constant."""
        return not self.forcings and all(
            each.keeps_mass and not (each.transport.drift or each.is_open)
            for each in self.species.values()
        )

    @property
    def gathers(self) -> bool:
        return any(
            any(term.acts_on_itself for term in each.terms)
            or needs_of(each.transport.drift) & set(self.fields)
            for each in self.species.values()
        )

    @cached_property
    def steers_itself(self) -> bool:
        """Whether the way in which an unknown is carried depends on the unknowns."""
        species = self.species.values()
        moving = [f for each in species for f in (*each.transport.drift, *each.transport.mobility)]
        moving += [component for each in self.fields.values() for component in each.drift]
        return self.gathers or self.is_held_film or bool(needs_of(moving) & {"rho", *self.names})

    @cached_property
    def may_magnify(self) -> bool:
        """Diffusion, a given drift and a linear decay or growth keep a relative error as it is."""
        if self.steers_itself:
            return True
        partners = (needs_of(self.reactions(name)) - {name} for name in self.names)
        is_coupled = any(each.intersection(self.names) for each in partners)
        return is_coupled or any(map(self.has_varying_gain, self.names))

    def spreading(self, values: Values, rates: Floats) -> Floats:
        """Return what the flows between the nodes add to each column, given its rate of change."""
        columns = []
        for name, rate in zip(self.names, rates.T, strict=True):
            if name in self.reservoirs:
                columns.append(0 * rate)
            elif field := self.fields.get(name):
                columns.append(field.capacity(values) * rate - field.reaction(values))
            else:
                columns.append(rate - self.reaction_rate(name, values))
        return np.nan_to_num(np.stack(columns, axis=1), posinf=0, neginf=0)

    @property
    def collapses(self) -> bool:
        return any(term.collapses for each in self.species.values() for term in each.terms)

    @property
    def periodic(self) -> tuple[int, ...]:
        owners: list[Any] = [*self.species.values(), *self.fields.values()]
        return next((each.conditions.periodic for each in owners if each.conditions.periodic), ())

    @property
    def field_names(self) -> Sequence[str]:
        return [name for name, field in self.fields.items() if not field.is_hidden]

    @cached_property
    def forcings(self) -> Sequence[Function]:
        return [function for function in self.functions if "t" in function.needs]

    @property
    def descends(self) -> bool:
        """Whether the energy can only fall. It does with any mobility."""
        if not self.species:
            return False
        densities = {"rho", *self.species}
        for each in self.species.values():
            # A potential of the position need not be periodic, and then drives a current.
            doing_work = densities | ({"t", "x"} if self.periodic else {"t"})
            is_driven = each.transport.drift or needs_of(each.potentials) & doing_work
            if is_driven or not each.keeps_mass or any(term.exerted_by for term in each.terms):
                return False
        return all(self._descends_with(field) for field in self.fields.values())

    def _descends_with(self, field: FieldEquation) -> bool:
        """Tell whether a field has an energy that falls together with the densities'."""
        if field.is_hidden:
            return True
        walls = [function for _, function, _ in field.conditions.labelled()]
        others = {"t", *self.fields} - {field.name}
        is_alone = not needs_of([field.reaction, *walls]) & others
        unknowns = {"t", "rho", *self.names}
        is_fixed = not needs_of(field.diffusion) & unknowns
        walls_are_fixed = not needs_of(walls) & {"rho", *self.species}
        weight = self.energy_weight(field.name)
        has_energy = weight > 0 or (weight < 0 and field.is_elliptic)
        return is_alone and is_fixed and walls_are_fixed and has_energy

    def energy_weight(self, name: str) -> float:
        """Return λ with ∂V/∂c = −λ ∂R/∂ρ for all species, or 0 if no constant does that.

        With λ times the field's own energy, the whole is then a gradient flow.
        """
        field = self.fields[name]
        reaction = field.reaction
        if field.is_reservoir or field.drift or gradients_of([reaction, *field.diffusion]):
            return 0.0
        pairs = []
        for species, substance in self.species.items():
            slopes = [each.slope(name) for each in substance.potentials]
            if needs_of([*slopes, reaction.slope(species)]):
                return 0.0
            pairs.append((sum(slope({}) for slope in slopes), reaction.slope(species)({})))
        feels, makes = np.array(pairs, dtype=float).reshape(-1, 2).T
        weight = -(feels @ makes) / (makes @ makes) if makes.any() else 0.0
        return float(weight) if np.allclose(feels, -weight * makes, rtol=1e-9, atol=0) else 0.0

    @property
    def has_elliptic_fields(self) -> bool:
        return any(field.is_elliptic for field in self.fields.values())

    @property
    def is_fed(self) -> bool:
        conditions = [each.conditions for each in self.species.values()]
        conditions += [each.conditions for each in self.fields.values()]
        fluxes = [flux for each in conditions for _, flux in each.fluxes]
        reactions = [each for name in self.names for each in self.reactions(name)]
        has_inlet = any(each.values for each in conditions) or not all(f.is_zero for f in fluxes)
        return has_inlet or "x" in needs_of(reactions)

    def check_storable(self) -> None:
        for substance in self.species.values():
            for term in substance.stated:
                term.check_storable()

    def density(self, state: State, recovered: bool) -> Density:
        """A mixture's is the sum of its species, or without any its first field. Collective."""
        if not self.species:
            return next(p for n, p in self.parts(state, True).items() if n not in self.reservoirs)
        if state.is_held:
            return _held_density(state, state.values.sum(axis=1))
        if recovered and FILM in state.now:
            return Height(state.body, state.x, state.now[FILM][:, 0])
        if self.rho.is_liquid(state.body.typical_density):
            return LiquidDensity(state.material, state.x)
        kind = RecoveredDensity if recovered and state.body.layout.degree == 1 else MovedDensity
        return kind(state.material, state.x)

    def fitted(self, body: Body, formula: Formula) -> tuple[Body, Floats]:
        samples = formula(body.layout.positions(body.origin, sample_rule(body.layout)[0]))
        profile = fit_density(body.layout, np.maximum(samples, 0), self.rho.powers)
        return self.completed(replace(body, profile=profile), formula)

    def completed(self, body: Body, formula: Formula | None) -> tuple[Body, Floats]:
        """Give a body that was fitted to samples the mass between them, and return its misfits."""
        layout = body.layout
        misfits = np.zeros(body.layout.cells)
        if formula:
            means, misfits = scan(layout, body.origin, formula, body.profile)
            body = replace(body, profile=with_means(layout, body.profile, means))
        peak = max_of(layout.comm, body.weight)
        if layout.dim == layout.degree == 1 and peak > 0 and self.rho.has_fronts(peak):
            body = averaged_near_walls(body)
        return body, misfits * layout.volumes

    def parts(self, state: State, recovered: bool) -> Mapping[str, Density]:
        body = state.body
        if state.is_held:
            densities = [_held_density(state, each) for each in state.values.T]
        else:
            densities = self._carried(state, recovered)
        parts = dict(zip(self.species, densities, strict=True))
        for index, name in enumerate(self.field_names):
            parts[name] = NodalField(body, state.x, state.now[FIELDS][:, index])
        return parts

    def _carried(self, state: State, recovered: bool) -> list[Density]:
        """Return each species on a moving mesh."""
        return [self.density(state, recovered)]

    def _cell_masses(self, state: State) -> Floats:
        """Return the mass of each species in each moving cell."""
        return state.material.masses[:, None]

    def at_nodes(self, state: State, t: float | None = None) -> tuple[Values, Floats]:
        """Return what functions may ask for, and this rank's share of each node's volume."""
        layout = state.body.layout
        if state.is_held:
            weights = state.body.node_volumes
            columns = list(np.maximum(state.values, 0).T)
        else:
            nodes = layout.cell_nodes.ravel()
            count = layout.cell_nodes.shape[1]
            weights, *masses = (
                np.bincount(nodes, each.repeat(count), layout.nodes) / count
                for each in (layout.deformed_volumes(state.x), *self._cell_masses(state).T)
            )
            columns = [layout.summed(each) / layout.summed(weights) for each in masses]
        columns += list(state.now[FIELDS].T) if self.fields else []
        named = dict(zip(self.names, columns, strict=True))
        wanted = {unknown for unknown, _ in gradients_of(self.functions).values()}
        # In a mixture, "rho" is each species to its own functions.
        for name in self.names if "rho" in wanted else sorted(wanted):
            gradient = recovered_gradient(layout, state.x, named[name])
            named |= {gradient_name(name, axis): each for axis, each in enumerate(gradient.T)}
        seen = seen_time(state.t if t is None else t)
        return {"x": list(state.x.T), "t": seen, **named}, weights

    def sizes(self, state: State) -> Sizes:
        # The only size is then that of a mass that never changes.
        if not self.fields and [each.keeps_mass for each in self.species.values()] == [True]:
            return state.sizes
        values, weights = self.at_nodes(state)
        sizes = total(state.body.layout.comm, [np.abs(values[n]) @ weights for n in self.names])
        of_fields = [noise(each, values, weights, state.body) for each in self.fields.values()]
        levels, is_faint = np.transpose([(0.0, False)] * len(self.species) + of_fields)
        return state.sizes.seen(sizes, levels, is_faint > 0)

    def fault(self, state: State, *, thorough: bool = False, is_settled: bool = True) -> str | None:
        if state.t and not (thorough or self._may_go_wrong):
            return None
        elliptic = (name for name, field in self.fields.items() if field.is_elliptic)
        unsettled = frozenset(() if is_settled else elliptic)
        inspection = Inspection(state.body, *self.at_nodes(state), unsettled, thorough)
        found = state.body.layout.comm.allgather(list(inspection.faults(self.species, self.fields)))
        return next((fault for check in zip(*found, strict=True) for fault in check if fault), None)

    @cached_property
    def _may_go_wrong(self) -> bool:
        """Whether a function that is sound at the start may be found wrong later."""
        species = self.species.values()
        has_table = any(term.has_table for each in species for term in each.terms)
        if has_table or self.fields or any(f.expression.tables for f in self.functions):
            return True
        return any(
            needs_of(each.transport.mobility)
            or each.conditions.values
            or needs_of(each.potentials) - {"x", "t"}
            for each in species
        )

    def check(self, state: State) -> None:
        """Refuse an initial state in which the equation makes no sense. Collective."""
        for substance in self.species.values():
            for term in substance.terms:
                if term.exerted_by is not None and term.exerted_by not in self.species_names:
                    known = ", ".join(self.species_names) or "none, since this is no Mixture"
                    raise InputError(
                        f"An Interaction is of {term.exerted_by!r}, but the species are {known}."
                    )
        state.body.joined(self.periodic)
        if fault := self.fault(state, is_settled=False):
            raise InputError(f"{fault}.")

    def refitted(self, state: State, start: InitialData) -> tuple[State, InitialData]:
        body = state.body
        layout = state.body.layout
        nodal = {name: u.copy() for name, u in state.nodal.items()}
        misfits = np.zeros(layout.cells)
        formulas = dict(start.named)
        if state.is_held and not self.is_mixture:
            formulas["rho"] = start.formula
        if not state.is_held:
            formulas = {name: each for name, each in formulas.items() if name not in self.species}
        for name, formula in formulas.items():
            if formula and formula.is_unchanged():
                samples = formula(layout.positions(body.origin, sample_rule(layout)[0]))
                powers = self.species[name].powers if name in self.species else None
                if state.is_smooth:
                    joined = body.joined(self.periodic)
                    values, misfit = onto_polynomials(joined, body.origin, samples, formula)
                else:
                    values, misfit = on_nodes(layout, body.origin, samples, formula, powers)
                kind, names = (VALUES, self.species) if powers else (FIELDS, self.fields)
                nodal[kind][:, list(names).index(name)] = values
                misfits = np.maximum(misfits, misfit)
        state = state.on(body, nodal) if formulas else state
        state = replace(state, body=state.material)
        state = self.on_a_new_mesh(state.without(FILM))
        return state, replace(start, named_misfits=misfits)

    def on_a_new_mesh(self, state: State) -> State:
        return with_a_height(state) if self.is_moving_film else state


def _field_from_data(name: str, data: dict[str, Any]) -> FieldEquation:
    if "species" in data:
        return CapillaryPressure.from_data(name, data)
    return (ReservoirEquation if "rate" in data else FieldEquation).from_data(name, data)


def _held_density(state: State, values: Floats) -> Density:
    if state.is_smooth:
        return SmoothDensity(state.body, values)
    return HeldDensity(state.body, values[:, None], outside=0.0)


def seen_time(t: float) -> float:
    """Return the time that the user's functions are given in a step that ends at `t`."""
    return t * _JUST_BEFORE


def just_after(t: float) -> float:
    """Return an end of a step at which functions have made any switch that is due at `t`."""
    return t / _JUST_BEFORE**2 + TINY
