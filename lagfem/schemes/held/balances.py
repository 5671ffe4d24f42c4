"""What each node of a held mesh gains of one species or field. All is collective.

A derivative is by a column of the unknown, or by a function that takes a change of the unknown.
"""

from functools import cached_property, partial
from operator import mul

import numpy as np

from lagfem.base.arrays import TINY, Floats, Mask
from lagfem.base.dual import Dual, Value, chained, maximum, plain, where
from lagfem.base.function import Function, Values, composed, mean_from_zero
from lagfem.base.parallel import largest, max_of
from lagfem.base.primitive import Primitive
from lagfem.body.body import Body
from lagfem.body.conditions import Conditions, facet_pieces
from lagfem.fem.graph import Graph
from lagfem.fem.loads import Load
from lagfem.flows.densities import DensityEquation
from lagfem.schemes.held.carrier import Carrier
from lagfem.schemes.held.conductance import Conductance
from lagfem.schemes.held.drift import Drift
from lagfem.schemes.held.energy import GraphEnergy
from lagfem.schemes.held.exchange import Exchange
from lagfem.schemes.held.fluxes import (
    FittedFlux,
    ScharfetterGummel,
    Upwinded,
    carried_share,
    damping,
    split_flux,
)
from lagfem.schemes.storage import Storage
from lagfem.terms.internal import is_constant
from lagfem.terms.nodal import NodalEnergy
from lagfem.terms.transport import gradients_of, needs_of
from lagfem.time.step import Step

_ROUND_OFF = 1e-12
# The slopes of a quotient would overflow below this speed.
_LEAST_SPEED = 1e-150
# A mobility shows how it varies at these shares of the typical density.
_SOME_DENSITIES = np.array([0.1, 0.5, 1.0])


class Balance:
    """What species and fields share: the functions that supply them.

    Attributes:
        exchange: What gives the `gain` in one loop, if the flows are that simple.
        is_local: Whether the flows depend only on the nodes of the pieces round their edges.
    """

    is_local = True

    def __init__(
        self, equation: DensityEquation, name: str, conditions: Conditions, body: Body, graph: Graph
    ) -> None:
        self.name = name
        self.column = equation.names.index(name)
        self._equation = equation
        self._graph = graph
        self._typical = body.typical_density
        self._inlets = [
            Load(function, graph.layout, graph.x, facet_pieces(body, tags))
            for tags, function in conditions.fluxes
        ]
        self._loads = list(self._inlets)
        self.exchange: Exchange | None = None

    def begin(self, values: Values) -> None:
        """Set up a step that ends at the time in `values`."""
        for load in self._loads:
            load.begin(values, self._typical)

    def own(self, values: Values) -> Values:
        """Return what this balance's functions may ask for."""
        return self._equation.seen_by(self.name, values)

    def flows(self, values: Values) -> Value:
        """Return the whole flow from each second node to the first."""
        raise NotImplementedError

    def shared(self, values: Values) -> Value | None:
        """Return what both nodes of each edge gain alike, if anything."""
        return None

    def gain(self, values: Values) -> Floats:
        """Return this rank's share of what those two add at each node, without derivatives."""
        graph = self._graph
        gain = graph.gain(self.flows(values) * graph.portions)
        if (shared := self.shared(values)) is not None:
            gain += graph.shared_gain(shared * graph.portions)
        return gain

    def supplies(self, values: Values) -> list[Value]:
        """Return this rank's share of what growth, sources and the boundary add at each node."""
        raise NotImplementedError

    def change(self, values: Values, target: Floats, rate: float) -> Value:
        """Return this rank's share of what each node stores per time, given the step's û and c."""
        return (values[self.name] - target) * rate * self.capacities(values)

    def capacities(self, values: Values) -> Value:
        """Return this rank's share of what each node stores for each unit of its value."""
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
        self._species = species = equation.species[name]
        super().__init__(equation, name, species.conditions, body, graph)
        transport = species.transport
        densities = {"rho", *equation.species}
        self._energy = GraphEnergy(species, graph, self._typical)
        self._landscape = self._energy.landscape(np.zeros(graph.layout.nodes))
        varying = [each for each in species.potentials if each.needs - {"x"}]
        self._crowds = [each for each in varying if each.needs & densities]
        self._steering = [each for each in varying if not each.needs & densities]
        self._conductance = Conductance(graph, transport.mobility, self._typical)
        self._fillers = sorted(needs_of(transport.mobility) & densities)
        self._growth = transport.growth and self._load(transport.growth)
        self._source = transport.source and self._load(transport.source)
        self._fitted = self._fitted_flux()
        self._carrier = Carrier(graph, self.column)
        self._drift = Drift(graph, transport.drift)
        at_rest = carried_share(graph.rise(self._landscape), self._energy.vacuum_diffusivity)
        is_carried = transport.drift or max_of(graph.layout.comm, at_rest) > 0
        self.is_local = not (is_carried or varying or self._energy.far)
        self._known: tuple[list[Floats], list[Floats]] = ([], [])
        if self.is_local and not needs_of(transport.mobility) - {"x"}:
            self.exchange = self._exchange()

    @property
    def can_jam(self) -> bool:
        """Whether a density may be so high that a scalar mobility vanishes."""
        mobility = self._species.transport.mobility
        return bool(self._fillers) and len(mobility) == 1 and not gradients_of(mobility)

    @cached_property
    def steepening(self) -> float:
        """By what share the speed at which a force carries it varies with its density."""
        if self.is_local or not self._fillers:
            return 0.0
        mobilities = self._species.transport.mobility_for(self._typical * _SOME_DENSITIES)
        return float(np.ptp(mobilities) / (mobilities.max() + TINY))

    def is_jammed(self, values: Values) -> Mask:
        """Mark the nodes at which it does."""
        return ~(plain(self._species.transport.mobility[0](self._positive(values))) > 0)

    def flows(self, values: Values) -> Value:
        graph = self._graph
        transport = self._species.transport
        density = values[self.name]
        seen = self._positive(values)
        crowding: Value = (
            sum(plain(seen[name]) for name in self._fillers) if self._fillers else None
        )
        potential = self._landscape + self._far(values) + sum(each(seen) for each in self._steering)
        flux, forces = self._flux_and_force(density, self._rise(potential))

        mobilities = self._conductance.at_ends(seen)
        weights = self._conductance.limited(mobilities, plain(flux), crowding)
        flows = weights * flux
        if transport.mobility or graph.has_backward_edges:
            flows = flows * damping(*graph.ends(density), np.flatnonzero(plain(weights) < 0))

        forces += [self._rise(each(seen)) for each in self._crowds]
        if not (forces or transport.drift):
            return flows
        drifting = self._drift.speeds(seen) if transport.drift else 0.0
        if not forces:
            return flows + self._carrier.flows(density, drifting)
        force = sum(forces)
        speeds = self._conductance.limited(mobilities, plain(force), crowding) * force + drifting
        if not self._fillers:
            return flows + self._carrier.flows(density, speeds)
        upwind_speeds = where(plain(speeds) > 0, *mobilities[::-1]) * force + drifting
        return flows + self._carrier.flows_with_shocks(density, speeds, upwind_speeds)

    def gain(self, values: Values) -> Floats:
        if not self.exchange:
            return super().gain(values)
        density = values[self.name]
        is_linear = isinstance(self._fitted, ScharfetterGummel)
        return self.exchange.gain(density if is_linear else self._energy.pressure(density), density)

    def flows_downhill(self, values: Values) -> bool:
        """Tell, for all ranks, whether no edge has a negative weight, so each flow lowers δE/δρ."""
        if not self._species.transport.mobility:
            return not self._graph.has_backward_edges
        weights = self._conductance(self._positive(values))
        extremes = np.max([-weights, weights], axis=1, initial=0)
        backward, greatest = largest(self._graph.layout.comm, extremes)
        return bool(backward <= _ROUND_OFF * greatest)

    def supplies(self, values: Values) -> list[Value]:
        own = self.own(values)
        growth = self._growth(self._positive(values)) * own["rho"] if self._growth else 0.0
        return [growth, self._source(own) if self._source else 0.0, self._inflow(own)]

    def energy(self, values: Values) -> float:
        density = values[self.name]
        seen = self._positive(values)
        names = self._equation.species
        potential = self._far(values) / 2 + sum(each(seen) for each in self._steering)
        potential += sum(mean_from_zero(each, seen, list({"rho", *names})) for each in self._crowds)
        return float(self._graph.shares @ (self._energy.per_volume(density) + density * potential))

    def energy_scale(self, values: Values) -> float:
        """Return, for all ranks, the size of the numbers whose round-off is in the energy."""
        energy = self._energy
        density = values[self.name]
        sizes = np.abs(energy.enthalpy(density)) + np.abs(self._landscape + self._far(values))
        return self._graph.integral(density * (sizes + energy.diffusivity(density)))

    def _flux_and_force(self, density: Value, rise: Value) -> tuple[Value, list[Value]]:
        """Return the flux of diffusion and a potential, and the force to be carried, if any."""
        if self.is_local:
            return self._fitted(density, rise), []
        share = carried_share(plain(rise), self._energy.vacuum_diffusivity)
        # Without a rise, both ways give the same.
        is_fitted = (share < 1) & (plain(rise) != 0)
        flags = [share.any(), is_fitted.any()]
        any_carried, any_fitted = largest(self._graph.layout.comm, flags)
        if not any_carried:
            return self._fitted(density, rise), []
        flux, force = split_flux(self._graph, self._energy, density, rise)
        if not any_fitted:
            return flux, [force]
        share = carried_share(rise, self._energy.vacuum_diffusivity)
        return flux * share + self._fitted(density, rise) * (1.0 - share), [force * share]

    def _exchange(self) -> Exchange | None:
        """Linear diffusion exchanges the density. Any other does its pressure, if V is even."""
        graph = self._graph
        weights = self._conductance({}) * graph.portions
        rise = graph.rise(self._landscape)
        if isinstance(self._fitted, ScharfetterGummel):
            return Exchange(graph, weights, *self._fitted.rates(rise))
        return None if largest(graph.layout.comm, rise.any()) else Exchange(graph, weights)

    def _fitted_flux(self) -> FittedFlux:
        """Return the flux. For linear diffusion both kinds agree, and one is cheaper."""
        is_linear = is_constant(self._energy.diffusivity, self._typical)
        kind = ScharfetterGummel if is_linear else Upwinded
        return kind(self._graph, self._energy)

    def _positive(self, values: Values) -> Values:
        """Return the values with no density quite zero, so that a logarithm is finite."""
        least = self._energy.least_density
        return self.own(
            {**values, **{name: values[name] + least for name in self._equation.species}}
        )

    def _rise(self, potential: Value) -> Value:
        if not isinstance(potential, Dual) and np.ndim(potential):
            return self._graph.rise(potential)
        first, second = self._graph.ends(potential)
        return second - first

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
        self._conductance = Conductance(graph, field.diffusion, self._typical)
        self._reaction = self._load(field.reaction)
        self._capacity = self._load(field.capacity)
        self._carrier = Carrier(graph, self.column)
        dim = graph.layout.dim
        self._drift = Drift(graph, [composed(mul, [field.capacity, b], dim) for b in field.drift])
        self.is_local = not field.drift
        if not (field.drift or needs_of(field.diffusion) - {"x"}):
            self.exchange = Exchange(graph, self._conductance({}) * graph.portions)

    def gain(self, values: Values) -> Floats:
        return self.exchange.gain(values[self.name]) if self.exchange else super().gain(values)

    def flows(self, values: Values) -> Value:
        flows = self._diffusion(values)
        if not self._field.drift:
            return flows
        speeds = self._drift.speeds(values)
        # As far as diffusion outweighs the drift, the mean on an edge makes no new extremes.
        sizes = speeds * np.sign(plain(speeds))
        spare = 2 * maximum(self._conductance(values), 0.0)
        is_fast = plain(sizes) > plain(spare) + _LEAST_SPEED
        shares = where(is_fast, 1 - spare / where(is_fast, sizes, 1.0), 0.0)
        return flows + shares * self._carrier.upwinding(values[self.name], speeds)

    def shared(self, values: Values) -> Value | None:
        """With the mean on each edge, this is −capacity · b·∇c."""
        if not self._field.drift:
            return None
        first, second = self._graph.ends(values[self.name])
        return self._drift.speeds(values) * (second - first) / 2

    def supplies(self, values: Values) -> list[Value]:
        return [self._reaction(values), self._inflow(values)]

    def capacities(self, values: Values) -> Value:
        return self._capacity(values)

    def energy(self, values: Values) -> float:
        if not (weight := self._equation.energy_weight(self.name)):
            return 0.0
        graph = self._graph
        field = values[self.name]
        alone = {**values, **dict.fromkeys(self._equation.species, 0 * field)}
        work = field @ mean_from_zero(lambda v: sum(self.supplies(v)), alone, [self.name])
        return weight * float((self.flows(values) * graph.portions) @ graph.rise(field) / 2 - work)

    def _diffusion(self, values: Values) -> Value:
        first, second = self._graph.ends(values[self.name])
        return self._conductance(values) * (second - first)


class StoringBalance(FieldBalance):
    """A field whose capacity depends on the field itself."""

    storage: Storage

    def _diffusion(self, values: Values) -> Value:
        """A diffusion that changes with the phase is integrated between the two values.

        With the mean of its two ends, a flow could fall as the difference grows.
        """
        diffusion = self._field.diffusion
        if len(diffusion) != 1 or diffusion[0].needs - {"t"} != {self.name}:
            return super()._diffusion(values)
        graph = self._graph
        first, second = graph.ends(values[self.name])
        primitive = Primitive(diffusion[0], self.name, values)
        rise = primitive.between(plain(first), plain(second))
        if isinstance(first, Dual):
            at_first, at_second = (primitive.integrand(end.value) for end in (first, second))
            rise = chained(rise, [(-at_first, first), (at_second, second)])
        return rise * graph.whole_weights

    def aim(self, step: Step, others: Values) -> None:
        """Set up a step of the whole unknown, given the capacity's other arguments."""
        self.storage = Storage(self._field, self._graph, self._capacity.sites(), others)
        self._last = step.last[:, self.column]
        self._known = self._last, np.zeros(len(self._last))
        self._repeated = step.memory * self.storage.gained(step.before[:, self.column], self._last)

    def change(self, values: Values, target: Floats, rate: float) -> Value:
        field = values[self.name]
        change = rate * (self.gained(plain(field)) - self._repeated)
        if not isinstance(field, Dual):
            return change
        return chained(change, [(rate * self.storage.capacity(plain(field)), field)])

    def gained(self, field: Floats) -> Floats:
        """Return this rank's share of the change of H since the step began."""
        # The residual, its Jacobian and the check of the balance all ask at one iterate.
        if not np.array_equal(field, self._known[0]):
            self._known = field.copy(), self.storage.gained(self._last, field)
        return self._known[1]

    def linearise(self, field: Floats, diagonal: Floats) -> None:
        """Note a Jacobian, given this rank's share of its diagonal over c, without `change`."""
        self.storage.linearise(field, self._graph.layout.summed(diagonal) / self._graph.volumes)
