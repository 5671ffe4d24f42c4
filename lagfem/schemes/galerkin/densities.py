"""A BDF2 step of smooth densities and their fields, which keeps each mass."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import ufl

from lagfem.base.arrays import Floats, Ints
from lagfem.base.parallel import total
from lagfem.body.body import Body
from lagfem.fem.assembly import Residual, integrals_of
from lagfem.flows.densities import DensityEquation, just_after
from lagfem.schemes import columns
from lagfem.schemes.branches import Branches
from lagfem.schemes.energy_law import ZERO_STABLE
from lagfem.schemes.equations import Structure
from lagfem.schemes.galerkin.film import forces_of
from lagfem.schemes.galerkin.form import field_balance, species_balance
from lagfem.schemes.galerkin.measures import SmoothDensityMeasures
from lagfem.schemes.galerkin.system import GalerkinSystem
from lagfem.schemes.held.bounds import DensityBounds, HeldColumns
from lagfem.schemes.held.ledger import balanced
from lagfem.terms.held_symbols import HeldSymbols, pressure_name
from lagfem.time.history import OF_ENTERED
from lagfem.time.state import ENTERED, State, Unknowns
from lagfem.time.step import Step


class SmoothDensities(GalerkinSystem):
    """It does not keep the sign, so the run leaves it where a density would become negative."""

    constraints: DensityBounds
    measures: SmoothDensityMeasures

    def __init__(
        self, equation: DensityEquation, body: Body, jit_options: Mapping[str, Any] | None
    ) -> None:
        s = HeldSymbols(body, list(equation.species), list(equation.fields), jit_options)
        super().__init__(equation, body, s)
        self._equation = equation
        self.columns = HeldColumns(equation, body, self.layout)
        species = equation.species
        self._forces = forces = {n: forces_of(each, species, body) for n, each in species.items()}
        of_species = [species_balance(s.seen_by(n), species[n], forces[n]) for n in species]
        of_fields = [field_balance(s, field, forces) for field in equation.fields.values()]
        self._state_balances([*of_species, *of_fields])
        self._supplies = {}
        for way in range(len(OF_ENTERED)):
            pairs = zip(s.densities.values(), of_species, strict=True)
            forms = {density: -balance.supplies[way] for density, balance in pairs}
            if integrals_of(forms):
                self._supplies[way] = self._residual_of(forms)
        self._far_form = _with_far_terms(s, [each.rest for each in of_species])
        self.elements.sum_far_terms(equation.names)

        self.structure = Structure(
            moves_the_mesh=False,
            local=not (s.far or self.columns.reservoirs),
            keeps_jacobian=not self.columns.reservoirs,
            has_dear_jacobian=True,
            has_reservoirs=bool(self.columns.reservoirs),
            splits=columns.splits(equation),
        )
        self.law = replace(ZERO_STABLE, descends=equation.descends)
        self._parts = self.mass.parts(self.graph)
        self.constraints = DensityBounds(self.columns, self.matrix, self._parts, low=-np.inf)
        self.measures = SmoothDensityMeasures(self.elements, self.columns)
        self._is_closed = all(each.keeps_mass for each in equation.species.values())
        self._volume = self.graph.integral(np.ones(self.layout.nodes))
        self._branches = Branches(
            self.layout.comm, equation, equation.names, self.columns.named, only_poles=True
        )
        self._responses = np.zeros((len(OF_ENTERED), self.layout.nodes, *[len(of_species)] * 2))
        self._known: tuple[Floats | None, Floats] = (None, np.zeros(0))

    def refresh(self) -> None:
        super().refresh()
        self.elements.sum_far_terms(self._equation.names)
        self.law = replace(ZERO_STABLE, descends=self._equation.descends)

    def completed(self, state: State) -> State:
        state = super().completed(state)
        if self._equation.fields and not state.steps:
            # The mass matrix would pass a jump on the boundary inwards, however short the step.
            x = self.packed(state.now).copy()
            self.columns.t = just_after(state.t)
            self.columns.impose(x, range(self.columns.count, self.matrix.width))
            levels = {name: (values,) for name, values in self.columns.unpacked(x).items()}
            state = replace(state, unknowns={**state.unknowns, **levels})
        if self._is_closed:
            return state
        return state.including({ENTERED: np.zeros((self.columns.count, len(OF_ENTERED)))})

    def start_from(self, state: State, *, resting: bool = False) -> None:
        super().start_from(state)
        self.constraints.resting = resting

    def packed(self, unknowns: Unknowns) -> Floats:
        return self.columns.packed(unknowns)

    def begin(self, step: Step) -> None:
        super().begin(step)
        self.columns.t = step.t
        self.constraints.begin(step.last)
        self._known = None, np.zeros(0)

    def add_jacobian(self, x: Floats) -> None:
        super().add_jacobian(x)
        if not self._is_closed:
            self._add_supplies()
        columns.anchor(self.matrix, self.constraints.floating)
        self.columns.reservoirs.gather_jacobian(x, self.step, self.matrix)

    def on_branch(self, old: Floats, new: Floats) -> Floats:
        return self._branches.kept(old, new, self.step.rate)

    def far_product(self, x: Floats, direction: Floats) -> Floats:
        """The form is linear in the potentials, and those are linear in the densities."""
        product = self.columns.reservoirs.far_product(direction)
        if self._far_form is None:
            return product
        self.elements.place(x)
        data = self.symbols.data
        present = {symbol: data.array(symbol) for symbol in self.symbols.far}
        for symbol, response in self.elements.far_potentials(direction).items():
            data.set(symbol, response)
        product += self._far_form.vector()
        for symbol, potential in present.items():
            data.set(symbol, potential)
        return product

    def stiffness(self, trace: float) -> float:
        return np.inf if self._equation.fields else super().stiffness(trace)

    def units(self, x: Floats) -> Floats | None:
        if x.shape[1] == 1:
            return None
        return columns.units(self.layout.comm, x, self.state.sizes, self._volume)

    def finished(self, x: Floats) -> Unknowns:
        found = {name: u for name, u in self.state.now.items() if name == ENTERED}
        if not (self.constraints.resting or self._is_closed):
            free = ~self.columns.given[:, : self.columns.count]
            slopes = partial(self._slopes_of_entering, x[:, : self.columns.count] * free)
            target, sizes = self.step.target, self.state.sizes
            x, amounts = balanced(self._parts, x, free, target, self._entering(x), slopes, sizes)
            found[ENTERED] = self.state.entered_after(self.step, amounts)
        return found | self.columns.unpacked(x)

    def _imbalance(self, x: Floats) -> Floats:
        """Return the residual, and remember what it says of the mass that enters."""
        residual = super()._imbalance(x)
        count = self.columns.count
        amounts = np.zeros((count, len(OF_ENTERED)))
        for way, each in self._supplies.items():
            losses = each.vector(x)
            residual += losses
            amounts[:, way] = -np.einsum("nc->c", losses)[:count]
        if self.columns.has_given_densities:
            # What keeps a given value comes through the wall.
            amounts[:, -1] += (residual * self.columns.given)[:, :count].sum(axis=0)
        self._known = x, amounts
        for column in self.constraints.floating:
            # What a mesh leaves of the sum of the sources is spread evenly.
            residual[:, column] -= self.mass.shares * self._parts.means(residual[:, column])
        self.columns.reservoirs.gather_residual(x, self.step, residual)
        return residual

    def _spreading(self, x: Floats, rates: Floats) -> Floats:
        count = self.columns.count
        positive = np.hstack([np.maximum(x[:, :count], 0), x[:, count:]])
        equation, values = self._equation, self.columns.named(positive)
        spreading = equation.spreading(values, rates)
        for name, forces in self._forces.items():
            for potential in forces.in_the_pressure:
                column = equation.names.index(pressure_name(name))
                spreading[:, column] -= potential(equation.seen_by(name, values))
        return spreading

    def _entering(self, x: Floats) -> Floats:
        """Return the mass that the step adds to each species by each way."""
        if x is not self._known[0]:
            self._imbalance(x)
        return total(self.layout.comm, self._known[1]) / self.step.rate

    def _add_supplies(self) -> None:
        """Add their Jacobian, and note how what enters by each way follows each nodal density."""
        matrix, count = self.matrix, self.columns.count
        self._responses[:] = 0
        before = matrix.column_sums()[:, :count, :count]
        for way, each in self._supplies.items():
            each.add_jacobian()
            after = matrix.column_sums()[:, :count, :count]
            self._responses[way] = before - after
            before = after
        if self.columns.has_given_densities:
            self._responses[-1] += matrix.column_sums(self.columns.given)[:, :count, :count]

    def _slopes_of_entering(self, densities: Floats, chosen: Ints) -> Floats:
        """Return the derivative of `_entering` by a factor on each of the chosen densities."""
        slopes = [densities[:, each] @ self._responses[..., each] for each in chosen]
        return total(self.layout.comm, slopes).transpose(0, 2, 1) / self.step.rate


def _with_far_terms(s: HeldSymbols, forms: list[Any]) -> Residual | None:
    """Return the integrals of the species' forms that have a potential from a distance."""
    chosen: dict[Any, Any] = {}
    for unknown, integral in integrals_of(dict(zip(s.unknowns, forms, strict=False))):
        form = ufl.Form([integral])
        if s.far.keys() & set(form.coefficients()):
            chosen[unknown] = chosen.get(unknown, 0) + form
    return Residual(s, chosen) if chosen else None
