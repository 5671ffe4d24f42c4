"""What each node of a held mesh gains of one species or field. All is collective.

A derivative is by a column of the unknown, or by a function that takes a change of the unknown.
"""

from functools import partial

import numpy as np

from lagfem.base.arrays import Floats, Mask
from lagfem.base.dual import Dual, Value, chained, plain
from lagfem.base.function import Function, Values
from lagfem.base.parallel import max_of
from lagfem.body.body import Body
from lagfem.body.conditions import Conditions, facet_pieces
from lagfem.fem.graph import Graph
from lagfem.fem.loads import Load
from lagfem.flows.densities import DensityEquation
from lagfem.flows.field import mean_from_zero
from lagfem.schemes.columns import Given
from lagfem.schemes.held.carrier import Carrier
from lagfem.schemes.held.conductance import Conductance
from lagfem.schemes.held.energy import GraphEnergy
from lagfem.schemes.held.fluxes import Flux, ScharfetterGummel, Upwinded, damping, unit_flux
from lagfem.terms.nodal import NodalEnergy
from lagfem.terms.transport import needs_of

# Diffusion is linear if its coefficient varies by only round-off over these decades.
_DECADES, _ROUND_OFF = np.logspace(-30, 40, 281), 1e-12
# Diffusion dies out if, at this share of the typical density, it still falls like such a power.
_THIN, _LEAST_STEEPNESS = 1e-20, 0.1
# Near vacuum the slope of U′ may be infinite, so it is taken this share of the peak higher up.
_OFF_VACUUM = 1e-4
# Within so many edges of a given value, the density may be steep, and only the pressure is smooth.
_WALL_LAYERS = 3


class Balance:
    """What species and fields share: values on some walls, and functions that supply them."""

    def __init__(
        self, equation: DensityEquation, name: str, conditions: Conditions, body: Body, graph: Graph
    ) -> None:
        self.name, self.column = name, equation.names.index(name)
        self._equation, self._graph, self._typical = equation, graph, body.typical_density
        self.given = Given(conditions, body, graph.layout)
        self._inlets = [
            Load(function, graph.layout, graph.x, facet_pieces(body, tags))
            for tags, function in conditions.fluxes
        ]
        self._loads = list(self._inlets)

    def begin(self, values: Values) -> None:
        """Set up a step that ends at the time in `values`."""
        for load in self._loads:
            load.begin(values, self._typical)

    def own(self, values: Values) -> Values:
        """Return what this balance's functions may ask for."""
        return values

    def flows(self, values: Values) -> Value:
        """Return the whole flow from each second node to the first."""
        raise NotImplementedError

    def supplies(self, values: Values) -> list[Value]:
        """Return this rank's share of what growth, sources and the boundary add at each node."""
        raise NotImplementedError

    def capacity(self, values: Values) -> Value:
        """Return this rank's share of what multiplies the rate of change at each node."""
        return self._graph.shares

    def energy(self, values: Values) -> float:
        """Return this rank's share of the energy."""
        raise NotImplementedError

    def _load(self, function: Function) -> Load:
        self._loads.append(Load(function, self._graph.layout, self._graph.x, self._graph.pieces))
        return self._loads[-1]

    def _inflow(self, values: Values) -> Value:
        return sum((inlet(values) for inlet in self._inlets), 0.0)


class SpeciesBalance(Balance):
    """Diffusion and potentials share one flux, which keeps steady states exact.

    A drift, the pressure of a crowd, or a force at a front need not be balanced by diffusion.
    That flux would smear what they carry, so a `Carrier` takes them.
    """

    def __init__(self, equation: DensityEquation, name: str, body: Body, graph: Graph) -> None:
        self._substance = substance = equation.species[name]
        super().__init__(equation, name, substance.conditions, body, graph)
        transport, densities = substance.transport, {"rho", *equation.species}
        self._energy = GraphEnergy(substance, graph, self._typical)
        self._landscape = self._energy.landscape(np.zeros(graph.layout.nodes))
        self._varying = [each for each in substance.potentials if each.needs - {"x"}]
        self._crowds = [each for each in self._varying if each.needs & densities]
        self._steering = [each for each in self._varying if not each.needs & densities]
        self._conductance = Conductance(graph, transport.mobility)
        self._fillers = sorted(needs_of(transport.mobility) & densities)
        self._growth, self._source = (
            f and self._load(f) for f in (transport.growth, transport.source)
        )
        self._flux, self._is_carried = self._best_flux(), self._carried_edges()
        is_carried = self._crowds or transport.drift or self._is_carried is not None
        self._carrier = Carrier(graph, self.column) if is_carried else None
        self.is_local = not (self._carrier or self._energy.far)
        self._known: tuple[list[Floats], list[Floats]] = ([], [])

    def own(self, values: Values) -> Values:
        return {**values, "rho": values[self.name]}

    @property
    def can_jam(self) -> bool:
        """Whether a density may be so high that a scalar mobility vanishes."""
        return bool(self._fillers) and len(self._substance.transport.mobility) == 1

    def is_jammed(self, values: Values) -> Mask:
        """Mark the nodes at which it does."""
        return ~(plain(self._substance.transport.mobility[0](self._positive(values))) > 0)

    def flows(self, values: Values) -> Value:
        graph, density, seen = self._graph, values[self.name], self._positive(values)
        crowding = sum(plain(seen[name]) for name in self._fillers) if self._fillers else None
        potential = sum(
            (each(seen) for each in self._steering), self._landscape + self._far(values)
        )
        flows: Value = 0.0
        if self._is_carried is None or (self.given and self._substance.diffusive):
            ends = graph.ends(density)
            flux = unit_flux(self._flux, density, ends, self._rise(potential))
            weights = self._conductance.limited(seen, plain(flux), crowding)
            flows = weights * flux
            if self._substance.transport.mobility or graph.has_backward_edges:
                flows = flows * damping(*ends, np.flatnonzero(plain(weights) < 0))
        if not self._carrier:
            return flows
        force = self._rise(sum((each(seen) for each in self._crowds), 0.0))
        if self._is_carried is not None:
            flows = flows * (1.0 - self._is_carried)
            force = force + self._rise(potential + self._enthalpy(density)) * self._is_carried
        speeds = self._conductance.limited(seen, plain(force), crowding) * force
        if drift := self._substance.transport.drift:
            speeds = speeds + self._carrier.speeds([component(seen) for component in drift])
        return flows + self._carrier.flows(density, speeds)

    def supplies(self, values: Values) -> list[Value]:
        own = self.own(values)
        growth = self._growth(self._positive(values)) * own["rho"] if self._growth else 0.0
        return [growth, self._source(own) if self._source else 0.0, self._inflow(own)]

    def energy(self, values: Values) -> float:
        density, seen, names = values[self.name], self._positive(values), self._equation.species
        potential = self._far(values) / 2 + sum(each(seen) for each in self._steering)
        potential += sum(mean_from_zero(each, seen, list({"rho", *names})) for each in self._crowds)
        return float(self._graph.shares @ (self._energy.per_volume(density) + density * potential))

    def energy_scale(self, values: Values) -> float:
        """Return, for all ranks, the size of the numbers whose round-off is in the energy."""
        energy, density = self._energy, values[self.name]
        sizes = np.abs(energy.enthalpy(density)) + np.abs(self._landscape + self._far(values))
        return self._graph.integral(density * (sizes + energy.diffusivity(density)))

    def _carried_edges(self) -> Mask | None:
        """Mark the edges on which the carrier also takes diffusion and potentials, if any."""
        substance, graph = self._substance, self._graph
        is_pushed = substance.potentials or self._energy.far
        thin = _THIN * self._typical
        is_degenerate = (
            substance.steepness(thin) > _LEAST_STEEPNESS
            or not substance.diffusivity(np.array([thin]))[0]
        )
        has_edge = not substance.diffusive or (is_pushed and is_degenerate)
        if self._equation.is_plain or not has_edge:
            return None
        is_near, is_carried = self.given.nodes.copy(), np.ones(len(graph.first), dtype=bool)
        for _ in range(_WALL_LAYERS if self.given and substance.diffusive else 0):
            is_carried = ~(is_near[graph.first] | is_near[graph.second])
            is_near[graph.first[~is_carried]] = is_near[graph.second[~is_carried]] = True
            is_near = graph.layout.summed(is_near * 1.0) > 0
        return is_carried

    def _best_flux(self) -> Flux:
        with np.errstate(all="ignore"):
            diffusivity = self._energy.diffusivity(self._typical * _DECADES)
            is_linear = np.ptp(diffusivity) < _ROUND_OFF * diffusivity[0]
        return (
            ScharfetterGummel(self._graph, diffusivity[0])
            if is_linear
            else Upwinded(self._graph, self._energy)
        )

    def _positive(self, values: Values) -> Values:
        """Return the values with no density quite zero, so that a logarithm is finite."""
        if self._equation.is_plain:
            return values
        least = self._energy.least_density
        return self.own(
            {**values, **{name: values[name] + least for name in self._equation.species}}
        )

    def _rise(self, potential: Value) -> Value:
        first, second = self._graph.ends(potential)
        return second - first

    def _enthalpy(self, density: Value) -> Value:
        if not isinstance(density, Dual):
            return self._energy.enthalpy(density)
        above = density.value + _OFF_VACUUM * max_of(self._graph.layout.comm, density.value)
        slope = self._energy.diffusivity(above) / (above + self._energy.least_density)
        return chained(self._energy.enthalpy(density.value), [(slope, density)])

    def _far(self, values: Values) -> Value:
        """Return the potential of the kernels, which is costly, and so is remembered."""
        far = [(other or self.name, term) for other, term in self._energy.far]
        sources = [plain(values[name]) for name, _ in far]
        is_same = len(self._known[0]) == len(far) and all(
            map(np.array_equal, sources, self._known[0])
        )
        if far and max_of(self._graph.layout.comm, not is_same):
            pairs = zip(far, sources, strict=True)
            self._known = sources, [term.potential(source) for (_, term), source in pairs]
        potential = sum(self._known[1], 0.0)
        if not (far and isinstance(values[self.name], Dual)):
            return potential
        names = self._equation.names
        return Dual(potential, {partial(_response, term, names.index(n)): 1.0 for n, term in far})


def _response(term: NodalEnergy, column: int, direction: Floats) -> Floats:
    return term.potential(direction[:, column])


class FieldBalance(Balance):
    """Linear elements with lumped masses."""

    def __init__(self, equation: DensityEquation, name: str, body: Body, graph: Graph) -> None:
        self._field = field = equation.fields[name]
        super().__init__(equation, name, field.conditions, body, graph)
        self._conductance = Conductance(graph, field.diffusion)
        self._reaction, self._capacity = self._load(field.reaction), self._load(field.capacity)

    def flows(self, values: Values) -> Value:
        first, second = self._graph.ends(values[self.name])
        return self._conductance(values) * (second - first)

    def supplies(self, values: Values) -> list[Value]:
        return [self._reaction(values), self._inflow(values)]

    def capacity(self, values: Values) -> Value:
        return self._capacity(values)

    def energy(self, values: Values) -> float:
        if not (weight := self._equation.energy_weight(self.name)):
            return 0.0
        graph, field = self._graph, values[self.name]
        alone = {**values, **dict.fromkeys(self._equation.species, 0 * field)}
        work = field @ mean_from_zero(lambda v: sum(self.supplies(v)), alone, [self.name])
        return weight * float((self.flows(values) * graph.portions) @ graph.rise(field) / 2 - work)
