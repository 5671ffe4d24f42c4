"""What populations add to a step on a moving mesh: their amounts, and their measures."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import ufl

from lagfem.base.arrays import TINY, Floats, Mask
from lagfem.base.parallel import largest, total
from lagfem.body.body import Body, gain_table
from lagfem.body.populations import population_masses, without_dips
from lagfem.fem.assembly import Residual, Scalar
from lagfem.flows.densities import DensityEquation
from lagfem.flows.field import FieldEquation
from lagfem.schemes import columns
from lagfem.schemes.moving.energy import MovingEnergy
from lagfem.schemes.moving.growth import Gain, solved_in_cells
from lagfem.schemes.moving.measures import DensityMeasures
from lagfem.terms.material import Material
from lagfem.terms.transport import needs_of
from lagfem.time.history import OF_ENTERED, Row
from lagfem.time.sizes import Sizes
from lagfem.time.state import AMOUNTS, ENTERED, MAP, State, Unknowns
from lagfem.time.step import Step

# Elimination leaves this share of a cell's amounts in one that should be exactly 0.
_ROUND_OFF = 1e-14


class Amounts(Gain):
    """The amounts are linear in their masses, so what one loses another gains exactly."""

    name = AMOUNTS

    def __init__(self, s: Material, equation: DensityEquation) -> None:
        super().__init__(s, equation)
        self._body = s.body
        transports = [each.transport for each in equation.species.values()]
        self._has_growth = np.array([bool(each.growth) for each in transports])
        self._has_source = np.array([bool(each.source) for each in transports])
        rates = [rate for each in transports for rate in (each.growth, each.source) if rate]
        self._feels_density = bool(needs_of(rates) & {"rho", *equation.species})
        there = s.pressed
        self._sources = {
            index: Scalar(
                s, there.seen_by(name).source(each.transport.source) * there.first_mass * there.dx
            )
            for index, (name, each) in enumerate(equation.species.items())
            if each.transport.source and each.transport.growth
        }

    def first(self) -> Floats:
        assert self._body.shares is not None
        return self._body.shares

    def target(self, step: Step) -> Floats:
        """An amount that dies out cannot go on falling, and what it fed gains that much less."""
        target = without_dips(self._body, step.target)
        made_up = population_masses(self._body, target - step.target).sum(axis=1)
        fed = population_masses(self._body, target) @ self._has_source
        kept = 1 - np.clip(made_up, 0, fed) / (fed + TINY)
        self._is_absent = ~target.any(axis=1, keepdims=True)
        return np.where(self._has_source, kept[:, None, None] * target, target)

    def solved(self, form: Residual, last: Floats, swelling: Floats) -> Floats:
        guess = last * swelling[:, None, None] if self._feels_density else last
        sizes = guess.sum(axis=2).mean(axis=1, keepdims=True)
        found = solved_in_cells(self._s, form, guess, sizes, is_linear=False)
        is_noise = self._is_absent & (np.abs(found) < _ROUND_OFF * sizes[:, None])
        return np.where(is_noise, 0, found)

    def entered(self, state: State, step: Step, found: Unknowns) -> Floats:
        """What the source of a species has not brought has come by its growth."""
        comm = self._body.layout.comm
        last = state.now[ENTERED]
        gained = population_masses(self._body, found[AMOUNTS] - state.now[AMOUNTS]).sum(axis=0)
        whole = last.sum(axis=1) + total(comm, gained)
        rates = np.zeros(last.shape)
        for index, source in self._sources.items():
            rates[index, 1] = source.value()
        by_sources = state.entered_after(step, total(comm, rates) / step.rate)[:, 1]
        by_sources = np.where(self._has_growth, by_sources, whole) * self._has_source
        return np.column_stack([(whole - by_sources) * self._has_growth, by_sources, 0 * whole])


class PopulationMeasures(DensityMeasures):
    """The measures of the total density, and of each of its populations."""

    def __init__(
        self,
        body: Body,
        energy: MovingEnergy,
        fields: Mapping[str, FieldEquation],
        counted: Mask | None,
        *,
        is_gradient_flow: bool,
    ) -> None:
        super().__init__(body, energy, fields, counted, is_gradient_flow=is_gradient_flow)
        self._names = list(energy.symbols.amounts)

    def row(self, t: float, unknowns: Unknowns) -> Row:
        row = super().row(t, unknowns)
        layout = self.body.layout
        amounts = gain_table(layout, layout.points) @ self._amounts(unknowns)
        masses = self._first_masses[:, :, None] * amounts
        squares = (layout.positions(unknowns[MAP], layout.points) ** 2).sum(axis=2)
        sums = [
            self._local_energies(unknowns),
            masses.sum(axis=(0, 1)),
            np.tensordot(squares, masses),
        ]
        energies, mass, moments = total(layout.comm, sums)
        # What acts at a distance is shared out by mass.
        energies += (row.energy - energies.sum()) * mass / mass.sum()
        pressed = gain_table(layout, self._pressed_points) @ self._amounts(unknowns)
        densities = self._pressed_density(unknowns)[:, :, None] * pressed
        peaks = largest(layout.comm, densities.max(axis=(0, 1), initial=0))
        entered = unknowns.get(ENTERED, np.zeros((len(mass), len(OF_ENTERED))))
        named: dict[str, float] = {}
        for index, name in enumerate(self._names):
            own = (energies[index], mass[index], moments[index], peaks[index])
            named |= columns.species_columns(name, *own, entered[index])
        return row._replace(named=named | dict(row.named))

    def _growth_distance(self, new: Unknowns, old: Unknowns, sizes: Sizes) -> float:
        """Each population counts against its own mass, however small that is.

        Only the masses of the cells are compared, since `without_dips` jerks the slopes.
        """
        now, before = (population_masses(self.body, each[AMOUNTS]) for each in (new, old))
        sums = [np.abs(each).sum(axis=0) for each in (now - before, now, before)]
        gaps, *masses = total(self.body.layout.comm, sums)
        least = sizes.least(max(len(sizes.greatest), len(gaps)))[: len(gaps)]
        return float((gaps / (np.max([*masses, least], axis=0) + TINY)).max())

    def _amounts(self, unknowns: Unknowns) -> Floats:
        assert self.body.shares is not None
        return unknowns.get(AMOUNTS, self.body.shares)

    def _local_energies(self, unknowns: Unknowns) -> Floats:
        """Return this rank's share of the energy's integrals, weighted with each one's share."""
        energy, weight = self._weighted_energy
        amounts = self._amounts(unknowns)
        energies = []
        for shares in (amounts / (amounts.sum(axis=2, keepdims=True) + TINY)).transpose(2, 0, 1):
            self._energy.symbols.data.set(weight, shares)
            energies.append(energy.value())
        return np.array(energies)

    @cached_property
    def _weighted_energy(self) -> tuple[Scalar, ufl.Coefficient]:
        s = self._energy.symbols.scoped()
        weight = s.per_cell("share", degree=s.degree - 1)
        integrals = self._energy.form.integrals() if self._energy.form != 0 else ()
        form = ufl.Form([each.reconstruct(weight * each.integrand()) for each in integrals])
        return Scalar(s, form), weight
