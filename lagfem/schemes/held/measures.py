"""The measures of a flow on a held mesh, whichever scheme takes its steps."""

from abc import abstractmethod
from functools import reduce

import numpy as np

from lagfem.base.arrays import TINY, Floats
from lagfem.base.parallel import largest, sum_of, total
from lagfem.body.body import Body
from lagfem.fem.graph import Graph
from lagfem.flows.phases import PhaseEquation
from lagfem.schemes import columns
from lagfem.schemes.held.bounds import HeldColumns
from lagfem.schemes.measures import Measures
from lagfem.time.history import OF_ENTERED, Row
from lagfem.time.sizes import Sizes
from lagfem.time.state import ENTERED, FIELDS, VALUES, Unknowns

# Errors count against how far a phase field is from a constant equilibrium, but at least against
# the first share of its range, and the second of its size.
_LEAST_AMPLITUDE = 1e-4
_ABOVE_ROUND_OFF = 1e-9


class NodalMeasures(Measures):
    """What depends on the values at the nodes alone, whatever their equation."""

    def __init__(self, body: Body, graph: Graph) -> None:
        super().__init__(body)
        self.graph = graph
        # These weights give the mass and the second moment of nodal values.
        self._shares = graph.shares
        self._moments = graph.shares * (body.origin**2).sum(axis=1)

    def change(self, new: Unknowns, old: Unknowns) -> float:
        change = (new[VALUES] - old[VALUES]).sum(axis=1)
        return float(np.sqrt(self.graph.integral(change**2)))

    def _nodal_row(self, t: float, unknowns: Unknowns, energy: float) -> Row:
        """Return the row, given this rank's share of the energy."""
        density = reduce(np.add, unknowns[VALUES].T, np.zeros(len(self._shares)))
        return self._row(
            t,
            unknowns,
            energy=energy,
            mass=(self._shares * density).sum(),
            second_moment=float(self._moments @ density),
            peak=density.max(initial=-np.inf),
        )


class ColumnMeasures(NodalMeasures):
    """The measures of densities and their fields."""

    def __init__(self, body: Body, graph: Graph, held: HeldColumns) -> None:
        super().__init__(body, graph)
        self._columns = held
        may_jump = [field.may_jump for field in held.equation.fields.values()]
        self._counted = ~(held.given | np.array([False] * held.count + may_jump))

    def row(self, t: float, unknowns: Unknowns) -> Row:
        equation = self._columns.equation
        energies = self._energies(t, unknowns)
        entered = unknowns.get(ENTERED, np.zeros((self._columns.count, len(OF_ENTERED))))
        named: dict[str, float] = {}
        for index, name in enumerate(equation.species_names):
            named |= self._of_species(
                name, unknowns[VALUES][:, index], energies[index], entered[index]
            )
        if equation.fields:
            comm = self.graph.layout.comm
            named |= columns.field_columns(comm, equation.fields, unknowns[FIELDS], self._shares)
        row = self._nodal_row(t, unknowns, sum(energies))
        return row._replace(named=named, **columns.entered_columns(entered))

    def distance(self, new: Unknowns, old: Unknowns, sizes: Sizes) -> float:
        """Return the greatest relative L¹ distance of any species or field."""
        held = self._columns
        gaps = self.gaps(held.packed(new), held.packed(old), sizes)
        return columns.greatest_gap(gaps, held.is_elliptic)

    def gaps(self, new: Floats, old: Floats, sizes: Sizes) -> Floats:
        """Return that distance for each column."""
        graph = self.graph
        return columns.gaps(graph.layout.comm, new, old, graph.shares, self._counted, sizes)

    @abstractmethod
    def _energies(self, t: float, unknowns: Unknowns) -> list[float]:
        """Return this rank's share of the energy of each species, and then of any fields."""

    def _of_species(
        self, name: str, density: Floats, energy: float, entered: Floats
    ) -> dict[str, float]:
        """Return the history's columns for one species of a mixture."""
        comm = self.graph.layout.comm
        sums = total(comm, [energy, (self._shares * density).sum(), float(self._moments @ density)])
        peak = float(largest(comm, density.max(initial=0)))
        return columns.species_columns(name, sums[0], sums[1], sums[2], peak, entered)


class PhaseMeasures(NodalMeasures):
    """The measures of a phase field.

    Attributes:
        range: The least and the greatest value that it is known to reach.
        stiffness: The size of G″ there.
    """

    def __init__(self, equation: PhaseEquation, body: Body, graph: Graph) -> None:
        super().__init__(body, graph)
        self._equation = equation
        self._volume = graph.integral(np.ones(graph.layout.nodes))
        self.range = equation.range_on(body)
        self.refresh()

    def refresh(self) -> None:
        """Take up new values of the user's Constants."""
        low, high = self.range = self._equation.reached_from(*self.range)
        self.stiffness = self._equation.stiffness(low, high)
        self._least_amplitude = max(_LEAST_AMPLITUDE * (high - low), _ABOVE_ROUND_OFF * abs(high))

    def row(self, t: float, unknowns: Unknowns) -> Row:
        return self._nodal_row(t, unknowns, self._own_energy(unknowns[VALUES]))

    def energy_scale(self, t: float, unknowns: Unknowns) -> float:
        values = np.clip(unknowns[VALUES][:, 0], *self.range)
        # Near a well, G is a small difference of terms of the size G″ρ².
        sizes = np.abs(self._equation.well(values)) + self.stiffness * values**2
        return self.graph.integral(sizes) + abs(
            sum_of(self.graph.layout.comm, self._own_energy(unknowns[VALUES]))
        )

    def distance(self, new: Unknowns, old: Unknowns, sizes: Sizes) -> float:
        """Return the L¹ distance over the amplitude, so that faint noise is followed too."""
        graph = self.graph
        values = new[VALUES][:, 0]
        amplitude = np.abs(values - graph.integral(values) / self._volume)
        if not self._equation.has_mass:
            # A constant changes too, unless it is a well.
            slopes = self._equation.well_slope(np.clip(values, *self.range))
            amplitude += np.abs(slopes) / self.stiffness
        amplitude += self._least_amplitude
        difference = np.abs(values - old[VALUES][:, 0])
        gap, size = total(graph.layout.comm, [graph.shares @ difference, graph.shares @ amplitude])
        return float(gap / (size + TINY))

    @abstractmethod
    def _own_energy(self, values: Floats) -> float:
        """Return this rank's share of the energy, given the field as one column."""
