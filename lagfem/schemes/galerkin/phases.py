"""BDF2 steps of Allen–Cahn and Cahn–Hilliard flows, which descend the energy of their elements."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lagfem.base.arrays import TINY, Floats
from lagfem.base.parallel import largest, max_of, min_of
from lagfem.body.body import Body
from lagfem.body.boundaries import PINNED
from lagfem.fem.graph import Parts
from lagfem.fem.mass_matrix import MassMatrix
from lagfem.fem.pins import BlockMatrix
from lagfem.flows.allen_cahn import AllenCahn
from lagfem.flows.cahn_hilliard import CahnHilliard
from lagfem.schemes.energy_law import ZERO_STABLE
from lagfem.schemes.equations import Structure
from lagfem.schemes.galerkin.form import allen_cahn_balance, cahn_hilliard_balances
from lagfem.schemes.galerkin.measures import SmoothPhaseMeasures
from lagfem.schemes.galerkin.system import GalerkinSystem
from lagfem.schemes.held.system import Range
from lagfem.terms.held_symbols import HeldSymbols
from lagfem.time.state import CHEMICAL_POTENTIAL, VALUES, State, Unknowns
from lagfem.time.step import Step

_LAW = replace(ZERO_STABLE, descends=True, proven_for_euler=True)
# A field that passes the end of its well starts this share of its mean's distance inside.
_FIRST_ROOM = 1e-4
# Before that, its worst cells are flattened by this share at a time, in so many rounds.
_LOCAL_SHARE = 0.1
_LOCAL_ROUNDS = 30


class SmoothAllenCahn(GalerkinSystem):
    """A polynomial may pass the bounds of the field by its error. Results show it cut off there."""

    law = _LAW
    structure = Structure(
        moves_the_mesh=False, keeps_jacobian=True, has_dear_jacobian=True, splits=((0,),)
    )
    measures: SmoothPhaseMeasures

    def __init__(
        self, equation: AllenCahn, body: Body, jit_options: Mapping[str, Any] | None
    ) -> None:
        s = HeldSymbols(body, (), ["rho"], jit_options)
        super().__init__(equation, body, s)
        self._equation = equation
        self.measures = SmoothPhaseMeasures(equation, self.elements)
        self._state_balances([allen_cahn_balance(s, equation)])
        is_pinned = self.layout.summed(body.nodes_on(PINNED) * 1.0) > 0
        self.constraints = Range(self.matrix, -np.inf, np.inf, is_pinned[:, None])

    def refresh(self) -> None:
        self.measures.refresh()
        super().refresh()

    def packed(self, unknowns: Unknowns) -> Floats:
        return unknowns[VALUES]

    def finished(self, x: Floats) -> Unknowns:
        return {VALUES: x}

    def stiffness(self, trace: float) -> float:
        mobilities = self._equation.mobility(np.linspace(*self.measures.range))
        return super().stiffness(trace) * float(mobilities.max())

    def _spreading(self, x: Floats, rates: Floats) -> Floats:
        within = np.clip(x, *self.measures.range)
        return rates / self._equation.mobility(within) + self._equation.well_slope(within)


class CahnHilliardSystem(GalerkinSystem):
    """The columns of the unknown are ρ and its chemical potential μ."""

    law = _LAW
    structure = Structure(
        moves_the_mesh=False, keeps_jacobian=True, has_dear_jacobian=True, is_fourth_order=True
    )
    constraints: "_WithinTheWell"
    measures: SmoothPhaseMeasures

    def __init__(
        self, equation: CahnHilliard, body: Body, jit_options: Mapping[str, Any] | None
    ) -> None:
        s = HeldSymbols(body, (), ["rho", "mu"], jit_options)
        super().__init__(equation, body, s)
        self._equation = equation
        self.measures = SmoothPhaseMeasures(equation, self.elements)
        self._state_balances(cahn_hilliard_balances(s, equation))
        parts = self.mass.parts(self.graph).weighted(self.mass.shares)
        self.constraints = _WithinTheWell(self.matrix, self.mass, parts)
        self._find_the_well()

    def refresh(self) -> None:
        super().refresh()
        self.measures.refresh()
        self._find_the_well()

    def completed(self, state: State) -> State:
        if state.steps:
            return state
        state = super().completed(state)
        x = np.zeros((self.layout.nodes, 2))
        x[:, 0] = self.constraints.drawn_inside(state.values[:, 0])
        self.elements.place(x)
        potential = self.mass.solved(-self._rest.vector(x)[:, 1])
        found = {VALUES: (x[:, :1],), CHEMICAL_POTENTIAL: (potential[:, None],)}
        return replace(state, unknowns={**state.unknowns, **found})

    def packed(self, unknowns: Unknowns) -> Floats:
        return np.hstack([unknowns[VALUES], unknowns[CHEMICAL_POTENTIAL]])

    def finished(self, x: Floats) -> Unknowns:
        return {VALUES: x[:, :1].copy(), CHEMICAL_POTENTIAL: x[:, 1:].copy()}

    def begin(self, step: Step) -> None:
        super().begin(step)
        self.constraints.begin(step.last)

    def units(self, x: Floats) -> Floats:
        """μ is linear in the equations, so it only has to be as accurate as the ρ that it makes."""
        size, of_potential = largest(self.layout.comm, np.abs(x).max(axis=0, initial=0))
        size = size or 1.0
        return np.array([size, max(of_potential, self.measures.stiffness * size)])

    def _spreading(self, x: Floats, rates: Floats) -> Floats:
        of_tension = np.nan_to_num(x[:, 1] - self._equation.well_slope(x[:, 0]), posinf=0, neginf=0)
        return np.column_stack([rates[:, 0], of_tension])

    def _find_the_well(self) -> None:
        ends = self._equation.ends_of_the_well(self.body)
        self.constraints.low, self.constraints.high = ends


class _WithinTheWell(Range):
    """Each part of the mesh keeps its mass, and G has a value at each quadrature point."""

    def __init__(self, matrix: BlockMatrix, mass: MassMatrix, parts: Parts) -> None:
        super().__init__(matrix, -np.inf, np.inf, np.zeros((mass.layout.nodes, 2), dtype=bool))
        self._mass = mass
        self._parts = parts
        self._volumes = parts.integrals(np.ones(mass.layout.nodes))

    def begin(self, last: Floats) -> None:
        """Take the masses to keep."""
        self._masses = self._parts.integrals(last[:, 0])

    def retract(self, x: Floats) -> Floats:
        lacks = (self._masses - self._parts.integrals(x[:, 0])) / self._volumes
        x = x.copy()
        x[:, 0] += lacks[self._parts.labels]
        return x

    def volume_change(self, old: Floats, new: Floats, *, proven: bool = True) -> Floats:
        """Return the least share of its room to an end of the well that any point keeps, and 1."""
        pairs = zip(self._rooms(old[:, 0]), self._rooms(new[:, 0]), strict=True)
        shares = [(after / (before + TINY)).min(initial=1) for before, after in pairs]
        return np.array([min_of(self._mass.layout.comm, shares) if shares else 1.0, 1.0])

    def admits(self, x: Floats) -> bool:
        return all(min_of(self._mass.layout.comm, room) > 0 for room in self._rooms(x[:, 0]))

    def drawn_inside(self, values: Floats) -> Floats:
        """Return a field with the same masses, which is flattened as far as its well needs."""
        self.begin(values[:, None])
        if self.admits(values[:, None]):
            return values
        # First the cells at fault are drawn towards the means round their nodes.
        in_cells = (self._mass.at_points(values) * self._mass.weights, self._mass.weights)
        amounts, volumes = (self._round_nodes(each.sum(axis=1)) for each in in_cells)
        for _ in range(_LOCAL_ROUNDS):
            is_outside = np.any([room.min(axis=1) <= 0 for room in self._rooms(values)], axis=0)
            is_drawn = self._round_nodes(is_outside * 1.0) > 0
            values = values + _LOCAL_SHARE * is_drawn * (amounts / volumes - values)
        values = self.retract(values[:, None])[:, 0]
        if self.admits(values[:, None]):
            return values
        means = (self._masses / self._volumes)[self._parts.labels]
        pairs = zip(self._rooms(values), self._rooms(means), strict=True)
        excess = max(max_of(self._mass.layout.comm, 1 - own / mean) for own, mean in pairs)
        return means + (values - means) * (1 - _FIRST_ROOM) / excess

    def _round_nodes(self, of_cells: Floats) -> Floats:
        layout = self._mass.layout
        return layout.to_nodes(np.broadcast_to(of_cells[:, None], layout.cell_nodes.shape))

    def _rooms(self, values: Floats) -> list[Floats]:
        """Return the distance of each quadrature point from each end that the well has."""
        ends = [(end, sign) for end, sign in ((self.low, 1), (self.high, -1)) if np.isfinite(end)]
        return [sign * (self._mass.at_points(values) - end) for end, sign in ends]
