"""The measures of smooth flows on a held mesh."""

import numpy as np

from lagfem.base.arrays import TINY, Floats
from lagfem.base.parallel import sum_of, total
from lagfem.fem.assembly import Scalar
from lagfem.flows.densities import seen_time
from lagfem.flows.phases import PhaseEquation
from lagfem.schemes.galerkin.elements import Elements
from lagfem.schemes.galerkin.form import phase_energy
from lagfem.schemes.held.bounds import HeldColumns
from lagfem.schemes.held.measures import ColumnMeasures, PhaseMeasures
from lagfem.schemes.weak_form import field_energy
from lagfem.time.history import Row
from lagfem.time.sizes import Sizes
from lagfem.time.state import Unknowns

# A pattern counts as at least this share of its unknown, and may have so many times the tolerance.
_LEAST_AMPLITUDE = 1e-5
_LEEWAY = 10.0


class SmoothDensityMeasures(ColumnMeasures):
    """The measures of densities and their fields."""

    def __init__(self, elements: Elements, held: HeldColumns) -> None:
        s = elements.symbols
        super().__init__(s.body, elements.graph, held)
        self._elements = elements
        self._volume = sum_of(s.layout.comm, elements.graph.shares)
        self._shares = elements.mass.shares
        self._moments = elements.second_moments()
        self._species_energies = []
        for name, species in held.equation.species.items():
            integrals = (term.per_volume(s.seen_by(name)) * s.det * s.dx for term in species.terms)
            self._species_energies.append(Scalar(s, sum(integrals)))
        self._of_fields: dict[str, Scalar] = {}

    def energy_scale(self, t: float, unknowns: Unknowns) -> float:
        held = self._columns
        sizes = [abs(energy) for energy in self._energies(t, unknowns)]
        densities = np.abs(held.packed(unknowns)).T
        for density, species in zip(densities, held.equation.species.values(), strict=False):
            sizes.append(self.graph.shares @ (density * species.diffusivity(density)))
        return sum_of(self.graph.layout.comm, sizes)

    def gaps(self, new: Floats, old: Floats, sizes: Sizes) -> Floats:
        """A pattern grows from how a state differs from its mean, however little that is."""
        gaps = super().gaps(new, old, sizes)
        held = self._columns
        if not held.equation.may_magnify:
            return gaps
        comm, shares = self.graph.layout.comm, self.graph.shares
        both = np.hstack([(new - old) * self._counted, new])
        means = total(comm, shares @ both) / self._volume
        gap, amplitude = np.split(total(comm, shares @ np.abs(both - means)), 2)
        size = np.maximum(np.abs(means[len(gaps) :]) * self._volume, sizes.least(len(gaps)))
        return np.maximum(gaps, gap / (amplitude + _LEAST_AMPLITUDE * size + TINY) / _LEEWAY)

    def _energies(self, t: float, unknowns: Unknowns) -> list[float]:
        s = self._elements.symbols
        equation = self._columns.equation
        s.set(t=seen_time(t))
        self._elements.place(self._columns.packed(unknowns))
        energies = [each.value() for each in self._species_energies]
        for name, field in equation.fields.items():
            if weight := equation.energy_weight(name):
                if name not in self._of_fields:
                    self._of_fields[name] = Scalar(s, field_energy(s, field, [*equation.species]))
                energies.append(weight * self._of_fields[name].value())
        return energies


class SmoothPhaseMeasures(PhaseMeasures):
    """The measures of a phase field."""

    def __init__(self, equation: PhaseEquation, elements: Elements) -> None:
        s = elements.symbols
        self._elements = elements
        self._energy = Scalar(s, phase_energy(s, equation))
        super().__init__(equation, s.body, elements.graph)
        self._shares = elements.mass.shares
        self._moments = elements.second_moments()

    def refresh(self) -> None:
        super().refresh()
        self._bounds = self._equation.bounds_on(self.body)
        if not self._equation.has_mass:
            self._elements.symbols.set(low=self.range[0], high=self.range[1])

    def row(self, t: float, unknowns: Unknowns) -> Row:
        row = super().row(t, unknowns)
        return row._replace(max_density=min(row.max_density, self._bounds[1]))

    def _own_energy(self, values: Floats) -> float:
        self._elements.place(values)
        return self._energy.value()
