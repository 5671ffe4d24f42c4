"""The balances of a thin film and of its capillary pressure, on the edges of a held mesh."""

import numpy as np

from lagfem.base.dual import Dual, Value, chained, minimum, plain, where
from lagfem.base.function import Values
from lagfem.body.body import Body
from lagfem.fem.graph import Graph
from lagfem.flows.densities import DensityEquation
from lagfem.flows.film import CapillaryPressure
from lagfem.schemes.held.balances import FieldBalance, SpeciesBalance
from lagfem.terms.held_symbols import pressure_name


class FilmBalance(SpeciesBalance):
    """Each edge has the flux K ρ Δ(δE/δρ), in which ρ is at most twice that of the node it leaves.

    So it is of second order where the film is smooth, and takes nothing from a dry node.
    """

    def __init__(self, equation: DensityEquation, name: str, body: Body, graph: Graph) -> None:
        super().__init__(equation, name, body, graph)
        self.exchange = None
        self.is_local = not (self._species.transport.drift or self._energy.far)

    def flows(self, values: Values) -> Value:
        density = values[self.name]
        seen = self._positive(values)
        potential = values[pressure_name(self.name)] + self._enthalpy(density)
        potential += self._landscape + self._far(values)
        potential += sum(each(seen) for each in (*self._steering, *self._crowds))
        pull = self._conductance(seen) * self._rise(potential)
        first, second = self._graph.ends(density)
        flows = pull * minimum((first + second) / 2, 2 * where(plain(pull) > 0, second, first))
        if self._species.transport.drift:
            flows = flows + self._carrier.flows(density, self._drift.speeds(seen))
        return flows

    def energy(self, values: Values) -> float:
        squares = self._graph.rise(values[self.name]) ** 2
        return (
            super().energy(values) + self._species.capillarity / 2 * self._graph.weights @ squares
        )

    def _enthalpy(self, density: Value) -> Value:
        """Return U′. Beside a gradient energy, U need not be convex."""
        enthalpy = self._energy.enthalpy(plain(density))
        if not isinstance(density, Dual):
            return enthalpy
        positive = np.maximum(density.value, self._energy.least_density)
        return chained(enthalpy, [(self._species.diffusivity(positive) / positive, density)])


class PressureBalance(FieldBalance):
    """0 = −κΔρ − μ, whose last term is the field's reaction."""

    _field: CapillaryPressure

    def __init__(self, equation: DensityEquation, name: str, body: Body, graph: Graph) -> None:
        super().__init__(equation, name, body, graph)
        self.exchange = None

    def flows(self, values: Values) -> Value:
        first, second = self._graph.ends(values[self._field.species])
        return (first - second) * (self._field.strength * self._graph.whole_weights)
