"""Species that share one energy of their total density, and if they can, one moving mesh."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import compress
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats, Mask
from lagfem.base.function import Function, composed
from lagfem.base.parallel import max_of, total
from lagfem.body.body import Body
from lagfem.body.density import Density, PopulationDensity, RecoveredDensity, SummedDensity
from lagfem.body.gathered import BodyAndArrays, GatheredBody
from lagfem.body.initial import Formula, InitialData
from lagfem.body.interfaces import conforming
from lagfem.body.liquid import LiquidDensity
from lagfem.body.populations import (
    fitted_shares,
    is_trace,
    labels_of,
    populated,
    population,
    population_masses,
    supports,
)
from lagfem.body.profile import sample_rule
from lagfem.flows.densities import DensityEquation
from lagfem.flows.field import FieldEquation
from lagfem.flows.species import SpeciesEquation
from lagfem.terms.transport import Transport, needs_of
from lagfem.time.history import OF_ENTERED
from lagfem.time.state import ENTERED, FIELDS, MAP, State

PARTING = "species that overlap and have different mobilities"
"""What keeps some initial states off a moving mesh."""

# A source is tried at so many sets of values, which span these decades.
_TRIALS = 200
_DECADES = 3
# A support that a new mesh has changed by more than this share of its volume is not the same.
_CHANGE_OF_A_SUPPORT = 0.1


@dataclass(frozen=True)
class Populations(DensityEquation):
    """Its `species` are as a held mesh has them, where each feels the others through a potential.

    Attributes:
        own: What is stated of each species alone.
        shared: The equation of the total density, with the transport that all have in common.
        dim: The dimension of the mesh.
    """

    own: Mapping[str, SpeciesEquation]
    shared: SpeciesEquation
    dim: int

    @classmethod
    def of(
        cls,
        own: Mapping[str, SpeciesEquation],
        fields: Mapping[str, FieldEquation],
        shared: SpeciesEquation,
        dim: int,
    ) -> "Populations":
        """Give each species the shared terms, and the total the transport that all have."""
        densities = [Function.named(name) for name in own]
        whole = composed(lambda *each: reduce(operator.add, each), densities, dim)
        species = {}
        for name, each in own.items():
            others = [other for other in own if other != name]
            felt = (felt for term in shared.stated for felt in term.shared(whole, others, dim))
            species[name] = replace(each, stated=(*each.stated, *felt))
        common = Transport(_common(own, "mobility") or (), _common(own, "drift") or ())
        return cls(species, fields, own, replace(shared, transport=common), dim)

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Populations":
        alone = DensityEquation.from_data(data)
        shared = SpeciesEquation.from_data(data["shared"])
        return cls.of(alone.species, alone.fields, shared, data["dim"])

    def to_data(self) -> dict[str, Any]:
        alone = DensityEquation(self.own, self.fields).to_data()
        return alone | {"kind": "populations", "shared": self.shared.to_data(), "dim": self.dim}

    @property
    def rho(self) -> SpeciesEquation:
        return self.shared

    @property
    def is_carried(self) -> bool:
        return True

    @property
    def gathers(self) -> bool:
        return DensityEquation({"rho": self.shared}, self.fields).gathers

    def has_fronts(self, typical: float, name: str | None = None) -> bool:
        return name is not None or self.shared.has_fronts(typical)

    @cached_property
    def obstacle(self) -> str | None:
        """What keeps the species off a moving mesh, wherever they are."""
        own = self.own.values()
        has_sources = any(each.transport.source for each in own)
        converts = (_only_converts(name, self.own) for name in self.own)
        obstacles = {
            "species that have energies of their own": any(each.stated for each in own),
            "species with different drifts": _common(self.own, "drift") is None,
            "species that pass the boundary": any(each.is_open for each in own),
            "a source that does not come from the species": not all(converts),
            "species of different mobilities that turn into each other": has_sources
            and not self.has_one_mobility,
        }
        return next((name for name, applies in obstacles.items() if applies), None)

    @property
    def has_one_mobility(self) -> bool:
        """Whether the species move alike where they overlap."""
        return _common(self.own, "mobility") is not None

    @property
    def has_interfaces(self) -> Mask:
        """For each species, whether its support goes with the material, as it has no source."""
        return np.array([not each.transport.source for each in self.own.values()])

    def would_part(self, body: Body) -> bool:
        """Tell whether some cell has species of different mobilities. Collective."""
        is_present = population_masses(body) > 0
        own = list(self.own.items())
        differ = [[a != b and _common(dict([a, b]), "mobility") is None for a in own] for b in own]
        return max_of(body.layout.comm, is_present & (is_present @ np.array(differ))) > 0

    def lost_trace(self, old: State, new: State) -> str | None:
        """Name a trace whose support a new moving mesh has not kept. Collective."""
        sums = [supports(each.material, each.x) for each in (old, new)]
        sums.append(population_masses(new.material).sum(axis=0))
        before, after, masses = total(new.body.layout.comm, sums)
        has_changed = np.abs(after - before) > _CHANGE_OF_A_SUPPORT * before
        is_lost = has_changed & is_trace(masses) & self.has_interfaces
        return next(compress(self.own, is_lost), None)

    def fed(self, start: State, end: State) -> Floats | None:
        if start.is_held or self.has_interfaces.all():
            return None
        entered = end.now[ENTERED] - start.now[ENTERED]
        by_sources = entered[:, OF_ENTERED.index("mass_from_sources")]
        return np.pad(np.maximum(by_sources, 0), (0, len(self.fields)))

    def density(self, state: State, recovered: bool) -> Density:
        if recovered and not state.is_held and state.body.layout.degree == 1:
            return SummedDensity(state.material, state.x, self._carried(state, recovered))
        return super().density(state, recovered)

    def _carried(self, state: State, recovered: bool) -> list[Density]:
        is_linear = state.body.layout.degree == 1
        kind = RecoveredDensity if recovered and is_linear else PopulationDensity
        kind = LiquidDensity if self.shared.is_liquid(state.body.typical_density) else kind
        return [kind(population(state.material, i), state.x) for i in range(len(self.own))]

    def _cell_masses(self, state: State) -> Floats:
        return population_masses(state.material)

    def refitted(self, state: State, start: InitialData) -> tuple[State, InitialData]:
        formulas = [start.named.get(name) for name in self.own]
        valid = [each for each in formulas if each and each.is_unchanged()]
        if not state.is_held and len(valid) == len(formulas):
            state, start = self._on_fitting_cells(state, start, valid)
        return super().refitted(state, start)

    def _on_fitting_cells(
        self, state: State, start: InitialData, formulas: Sequence[Formula]
    ) -> tuple[State, InitialData]:
        """Return an initial state whose cells follow the interfaces, with its data taken anew."""
        alone = [each.on_one_rank() for each in formulas]

        def make(whole: Body, carried: list[Floats]) -> BodyAndArrays:
            densities = _side_by_side(alone)
            body, carried = conforming(
                whole, carried, lambda points: labels_of(densities(points), self.has_interfaces)
            )
            return replace(body, cell_budget=body.layout.cells), carried

        # What bends a cell at the boundary is no function of the place, and moves with its node.
        carried = [start.unsnapped - state.body.origin, *state.unknowns.get(FIELDS, ())[:1]]
        made = GatheredBody.remade(state.body, carried, make)
        assert made is not None and start.formula is not None
        body, (unbending, *fields) = made
        body, misfits = self.fitted(body, start.formula)
        layout = body.layout
        samples = _side_by_side(formulas)(layout.positions(body.origin, sample_rule(layout)[0]))
        body = populated(body, fitted_shares(layout, samples, self.has_interfaces))
        state = state.on(body, {MAP: body.origin, **dict(zip([FIELDS], fields, strict=False))})
        return state, replace(start, misfits=misfits, unsnapped=body.origin + unbending)


def _side_by_side(formulas: Sequence[Formula]) -> Callable[[Floats], Floats]:
    return lambda points: np.stack([np.maximum(each(points), 0) for each in formulas], axis=-1)


def _common(species: Mapping[str, SpeciesEquation], kind: str) -> tuple[Function, ...] | None:
    """Return the mobility or the drift that all species have at any place, if there is one."""
    first, *others = (getattr(each.transport, kind) for each in species.values())
    is_own = "rho" in needs_of(first)
    is_alike = all(len(each) == len(first) and all(map(_is_same, each, first)) for each in others)
    return first if is_alike and not (is_own and others) else None


def _is_same(first: Function, second: Function) -> bool:
    """Two Constants of the same value are not, since the user may change one."""
    pairs = zip(first.expression.numbers, second.expression.numbers, strict=False)
    has_own_constants = any(
        isinstance(a, np.ndarray) and not np.shares_memory(a, b) for a, b in pairs
    )
    return first.to_data() == second.to_data() and not has_own_constants


def _only_converts(name: str, species: Mapping[str, SpeciesEquation]) -> bool:
    """Tell whether a source vanishes with all the species, and takes nothing without its own."""
    source = species[name].transport.source
    if not source:
        return True
    dice = np.random.default_rng(0)

    def drawn() -> Floats:
        return 10 ** dice.uniform(-_DECADES, _DECADES, _TRIALS)

    values: dict[str, Any] = {each: drawn() for each in source.names}
    values["x"] = [drawn() * dice.choice([-1, 1], _TRIALS) for _ in range(3)]
    with np.errstate(all="ignore"):
        without_its_own = np.nan_to_num(source(values | {"rho": 0.0, name: 0.0}))
        in_vacuum = np.nan_to_num(source(values | dict.fromkeys(["rho", *species], 0.0)))
    is_fed = source.needs & {"rho", *species} and not np.any(in_vacuum)
    return bool(is_fed and np.all(without_its_own >= 0))
