"""Turning the nodal equations of a reservoir into its one equation. All is collective.

The unknown has a copy of the number at each node, so that functions ask for it as for a field.
Each copy gets an equal part of the equation, which is the sum of all the nodal ones.
"""

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.dual import Dual, Value, plain, slopes_of
from lagfem.base.parallel import sum_of, total
from lagfem.fem.layout import Layout
from lagfem.fem.pins import BlockMatrix
from lagfem.flows.densities import DensityEquation, seen_time
from lagfem.time.step import Step


class Reservoirs:
    """Those of an equation, whose fields are the last of `width` columns."""

    def __init__(self, equation: DensityEquation, layout: Layout, width: int) -> None:
        self._layout = layout
        self._equations = equation.reservoirs
        first = width - len(equation.fields)
        self._columns = [first + equation.field_names.index(name) for name in self._equations]
        self._slopes = np.zeros((len(self._columns), layout.nodes, width))
        self._parts = np.zeros(layout.nodes)
        if self:
            self._parts[: layout.owned] = 1
            self._parts[layout.copies] = 0
            self._parts /= sum_of(layout.comm, self._parts)

    def __bool__(self) -> bool:
        return bool(self._columns)

    def even(self, x: Floats) -> None:
        """Give all copies their mean."""
        if self:
            x[:, self._columns] = self._values(x)

    def gather_residual(self, x: Floats, step: Step, residual: Floats) -> None:
        """Replace their columns of this rank's share of the residual."""
        if self:
            integrals = total(self._layout.comm, residual[:, self._columns].sum(axis=0))
            own = [plain(each) for each in self._own_terms(x, step)]
            residual[:, self._columns] = np.outer(self._parts, integrals + own)

    def gather_jacobian(self, x: Floats, step: Step, matrix: BlockMatrix) -> None:
        """Leave in their rows only how they depend on each other. `far_product` has the rest."""
        if not self:
            return
        for slopes, row in zip(self._slopes, self._columns, strict=True):
            for column, entries in enumerate(matrix.blocks[:, row].T):
                slopes[:, column] = np.bincount(matrix.columns, entries, self._layout.nodes)
            matrix.blocks[:, row] = 0
        among_them = total(self._layout.comm, self._slopes[:, :, self._columns].sum(axis=1))
        self._slopes[:, :, self._columns] = 0
        for index, term in enumerate(self._own_terms(x, step)):
            among_them[index] += [slopes_of(term).get(column, 0.0) for column in self._columns]
        # A constraint need not hold its own reservoir, and the matrix must still be regular.
        self._stand_ins = np.diag(among_them) == 0
        among_them += np.diag(self._stand_ins)
        places = np.ix_(matrix.diagonal, self._columns, self._columns)
        matrix.blocks[places] = self._parts[:, None, None] * among_them

    def far_product(self, direction: Floats) -> Floats:
        """Return this rank's share of what the other unknowns change in their equations."""
        product = np.zeros(direction.shape)
        if self:
            changes = total(self._layout.comm, np.tensordot(self._slopes, direction, 2))
            changes -= self._stand_ins * self._values(direction)
            product[:, self._columns] = np.outer(self._parts, changes)
        return product

    def add_capacities(self, t: float, capacities: Floats) -> None:
        """Add this rank's share of what each copy stores, for each unit of its value."""
        for column, equation in zip(self._columns, self._equations.values(), strict=True):
            capacities[:, column] += self._parts * equation.whole_capacity({"t": seen_time(t)})

    def _values(self, x: Floats) -> Floats:
        return total(self._layout.comm, self._parts @ x[:, self._columns])

    def _own_terms(self, x: Floats, step: Step) -> list[Value]:
        """Return capacity · a′ − rate for each."""
        present = zip(self._equations, self._columns, self._values(x), strict=True)
        values: dict[str, Value] = {name: Dual(a, {column: 1.0}) for name, column, a in present}
        values["t"] = seen_time(step.t)
        targets = zip(self._equations.items(), self._values(step.target), strict=True)
        return [
            (values[name] - target) * (step.rate * each.whole_capacity(values)) - each.rate(values)
            for (name, each), target in targets
        ]
