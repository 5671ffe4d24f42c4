"""Weak forms whose integrands are arrays at quadrature points, and carry their derivatives.

They serve where UFL cannot: for tables, and for unknowns that are eliminated cell by cell.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.dual import Dual, Value, plain, slopes_of
from lagfem.fem.forms import Assembler
from lagfem.fem.layout import Layout

type Slot = tuple[int, int]
"""A column of the unknown, and 0 for its value or j + 1 for its derivative by ξⱼ."""


class Rule:
    """The same reference points in some cells, and the basis there.

    Attributes:
        tables: The basis and its derivatives on the reference cell, as (slots, points, nodes).
        weights: The volume of the straight cell that each point stands for.
    """

    def __init__(
        self, layout: Layout, cells: Ints | slice, points: Floats, weights: Floats
    ) -> None:
        self.layout, self.cells, self.points = layout, cells, points
        self.nodes = layout.cell_nodes[cells]
        gradients = layout.basis.gradients(points).transpose(2, 0, 1)
        self.tables = np.concatenate([layout.basis.values(points)[None], gradients])
        self.weights = layout.volumes[cells, None] * weights

    def at_points(self, nodal: Floats, column: int | None = None) -> list[Value]:
        """Return a function's value in each slot. Those of a `column` carry their derivatives."""
        local = nodal[self.nodes]
        # Differences keep the digits of a small cell far from the origin.
        rises, count = local - local[:, :1], 1 if self.layout.degree == 1 else None
        found = [local @ self.tables[0].T, *(rises @ t[:count].T for t in self.tables[1:])]
        if column is None:
            return found
        return [Dual(value, {(column, slot): 1.0}) for slot, value in enumerate(found)]


class WeakForm:
    """Integrands, each of which multiplies one slot of the test function."""

    def __init__(self, rule: Rule, width: int) -> None:
        self.rule, self._width = rule, width
        self._integrands: dict[Slot, Value] = defaultdict(float)

    def add(self, row: int, by_value: Value = None, by_slopes: Sequence[Value] = ()) -> None:
        """Add what multiplies the test function of a row, and its derivatives by ξ."""
        for slot, integrand in enumerate([by_value, *by_slopes]):
            if integrand is not None:
                self._integrands[row, slot] = self._integrands[row, slot] + integrand

    def add_to_vector(self, vector: Floats) -> None:
        """Add this rank's share of the residual."""
        rule = self.rule
        for row in {row for row, _ in self._integrands}:
            local = sum(
                (plain(integrand) * rule.weights) @ rule.tables[slot]
                for (its_row, slot), integrand in self._integrands.items()
                if its_row == row
            )
            vector[:, row] += np.bincount(rule.nodes.ravel(), np.ravel(local), len(vector))

    def cell_matrices(self) -> Floats:
        """Return the derivatives by the slots, as (width, width, cells, nodes, nodes)."""
        rule, count = self.rule, self.rule.nodes.shape[1]
        matrices = np.zeros((self._width, self._width, len(rule.nodes), count**2))
        for (row, slot), integrand in self._integrands.items():
            for key, slope in slopes_of(integrand).items():
                if isinstance(key, tuple):
                    products = rule.tables[slot, :, :, None] * rule.tables[key[1], :, None, :]
                    matrices[row, key[0]] += (slope * rule.weights) @ products.reshape(-1, count**2)
        return matrices.reshape(*matrices.shape[:3], count, count)

    def slopes_by(self, key: str, table: Floats) -> Floats:
        """Return the derivative by a function of each cell, as (width, cells, nodes, its nodes)."""
        rule, count = self.rule, self.rule.nodes.shape[1]
        result = np.zeros((self._width, len(rule.nodes), count * table.shape[1]))
        for (row, slot), integrand in self._integrands.items():
            if (slope := slopes_of(integrand).get(key)) is not None:
                products = rule.tables[slot, :, :, None] * table[:, None, :]
                result[row] += (slope * rule.weights) @ products.reshape(len(table), -1)
        return result.reshape(*result.shape[:2], count, table.shape[1])


class WideMatrix:
    """The assembler's matrix, with room in each block for unknowns beside the map."""

    def __init__(self, assembler: Assembler, width: int) -> None:
        self.layout, self.width = assembler.layout, width
        self.rows, self.columns = assembler.rows, assembler.columns
        self.diagonal = assembler.diagonal
        self.blocks = np.zeros((len(self.rows), width, width))
        nodes, indices = self.layout.cell_nodes.astype(np.int64), assembler.matrix.indices
        stride = np.int64(indices.max(initial=0)) + 1
        keys = self.rows * stride + indices
        order = np.argsort(keys)
        wanted = nodes[:, :, None] * stride + nodes[:, None, :]
        self._places = order[np.searchsorted(keys, wanted, sorter=order)]

    def add(self, matrices: Floats, cells: Ints | slice) -> None:
        """Add the result of `WeakForm.cell_matrices`."""
        places = self._places[cells].ravel()
        for row, column in np.ndindex(self.width, self.width):
            entries = matrices[row, column].ravel()
            self.blocks[:, row, column] += np.bincount(places, entries, len(self.blocks))
