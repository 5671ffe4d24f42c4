"""A BDF2 step for continuous functions of any degree, on a mesh that stands still."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from lagfem.base.arrays import Floats
from lagfem.base.parallel import largest
from lagfem.body.body import Body
from lagfem.fem.cell_matrix import CellMatrix
from lagfem.flows.densities import seen_time
from lagfem.flows.flow import Equation
from lagfem.schemes.galerkin.assembly import SplitResidual
from lagfem.schemes.galerkin.elements import Elements
from lagfem.schemes.galerkin.form import Balance
from lagfem.schemes.held.system import HeldSystem, Range, nudge_for
from lagfem.schemes.weak_form import tested
from lagfem.terms.held_symbols import HeldSymbols
from lagfem.time.state import Unknowns
from lagfem.time.step import Step

_ROUND_OFF = 1e-13


class GalerkinSystem(HeldSystem):
    """∫ capacity · c (u − û) φ + the rest of its balance = 0, for each column u of the unknown."""

    matrix: CellMatrix
    constraints: Range

    def __init__(self, equation: Equation, body: Body, s: HeldSymbols) -> None:
        super().__init__(equation, body)
        self.symbols = s
        self.elements = Elements(s, self.graph)
        self.mass = self.elements.mass
        self.matrix = CellMatrix(self.layout, len(s.unknowns))
        self._residuals: list[SplitResidual] = []

    def refresh(self) -> None:
        self.symbols.refresh()
        for each in self._residuals:
            each.refresh()

    def begin(self, step: Step) -> None:
        super().begin(step)
        self._last_unknown: Floats | None = None
        self.symbols.set(c=step.rate, t=seen_time(step.t))
        for column, target in self._targets.items():
            self.symbols.data.set(target, step.target[:, column])

    def add_jacobian(self, x: Floats) -> None:
        self.elements.place(x)
        self._rest.add_jacobian()
        self._storage.add_jacobian(self.step.rate)

    def error_residual(self, x: Floats, of_errors: Step) -> tuple[Floats, Floats]:
        """The Jacobian may be an old one, so the present one is applied by a difference."""
        step, comm = self.step, self.layout.comm
        guess = of_errors.extrapolated
        defect = self._defect(self._spreading(x, step.rate * (x - step.target)))
        nudge = nudge_for(comm, x, np.abs(guess) + np.abs(of_errors.target))
        residual = self._last_residual if x is self._last_unknown else self.residual(x)
        last, before = step.last + nudge * of_errors.last, step.before + nudge * of_errors.before
        self.begin(replace(step, last=last, before=before))
        change = self.residual(x + nudge * guess) - residual
        self.begin(step)
        return guess, change / nudge + defect

    def extrapolated(self, found: Unknowns, foretold: Unknowns, share: float) -> Unknowns:
        """Masses and all that has entered are linear, and so stay in balance."""
        better = {name: each + share * (foretold[name] - each) for name, each in found.items()}
        x, plain = self.packed(better), self.packed(found)
        pinned = self.constraints.pinned
        has_moved = not np.allclose(x[pinned], plain[pinned], rtol=_ROUND_OFF, atol=0)
        if largest(self.layout.comm, has_moved) or not self.constraints.admits(x):
            return found
        return better

    def residual(self, x: Floats) -> Floats:
        self._last_unknown = x
        self._last_residual = self._imbalance(x)
        return self._last_residual.copy()

    def _imbalance(self, x: Floats) -> Floats:
        self.elements.place(x)
        residual = self._rest.vector(x)
        residual += self.step.rate * self._storage.vector(x - self.step.target)
        return residual

    def _mass_diagonal(self) -> Floats:
        return self.mass.diagonal

    def _evened(self, columns: Floats) -> Floats:
        return np.stack([self.mass.solved(self.mass.times(each)) for each in columns.T], axis=1)

    def _state_balances(self, balances: Sequence[Balance]) -> None:
        """Compile the form of a step, given the balance of each column without its supplies."""
        s = self.symbols
        rate = s.number("c")
        self._targets = {}
        storage, rest = {}, {}
        for column, (u, balance) in enumerate(zip(s.unknowns, balances, strict=True)):
            rest[u] = balance.rest
            if self._is_fixed(balance.capacity):
                storage[u] = tested(s, u, balance.capacity * u)
            else:
                self._targets[column] = target = s.scoped().like("target", u)
                rest[u] += tested(s, u, balance.capacity * rate * (u - target))
        self._storage = self._residual_of(storage)
        self._rest = self._residual_of(rest)

    def _residual_of(self, equations: dict[Any, Any]) -> SplitResidual:
        s = self.symbols
        changing = [s.t, s.number("c"), *s.far]
        self._residuals.append(SplitResidual(self.elements, equations, self.matrix, changing))
        return self._residuals[-1]

    def _is_fixed(self, capacity: Any) -> bool:
        """Tell whether a capacity is the same in every step."""
        s = self.symbols
        used = set(traverse_unique_terminals(ufl.as_ufl(capacity)))
        return not used & {s.t, *s.unknowns, *s.computed}
