"""Continuous functions on a held mesh: their symbols, their integrals and their far potentials."""

from collections.abc import Sequence
from typing import Any

from lagfem.base.arrays import Floats, read_only
from lagfem.fem.graph import Graph
from lagfem.fem.mass_matrix import MassMatrix
from lagfem.terms.held_symbols import HeldSymbols


class Elements:
    """What a step and its measures share. All is collective.

    Attributes:
        graph: The straight pieces between the nodes, whose positive volumes serve for norms.
        mass: The exact integrals.
    """

    def __init__(self, symbols: HeldSymbols, graph: Graph) -> None:
        self.symbols = symbols
        self.graph = graph
        self.mass = MassMatrix(graph.layout, graph.x)
        self._far: dict[Any, tuple[Any, int]] = {}
        self._placed: Floats | None = None

    def sum_far_terms(self, names: Sequence[str]) -> None:
        """Prepare the sums over pairs, given the names of the columns of the unknown."""
        self._far = {
            symbol: (term.on_smooth_mesh(self.graph), names.index(source))
            for symbol, (term, source) in self.symbols.far.items()
        }
        self._placed = None

    def place(self, x: Floats) -> None:
        """Give each unknown its column of x, and each far potential its values."""
        if x is self._placed:
            return
        self._placed = read_only(x)
        data = self.symbols.data
        for symbol, column in zip(self.symbols.unknowns, x.T, strict=False):
            data.set(symbol, column)
        for symbol, potential in self.far_potentials(x).items():
            data.set(symbol, potential)

    def far_potentials(self, x: Floats) -> dict[Any, Floats]:
        """With the masses ∫ρφᵢ at the nodes, a sum over them has the order of the elements."""
        potentials = {}
        for symbol, (term, column) in self._far.items():
            masses = self.graph.layout.summed(self.mass.times(x[:, column]))
            potentials[symbol] = term.potential(masses / self.graph.volumes)
        return potentials

    def second_moments(self) -> Floats:
        """Return this rank's share of ∫ |x|² φᵢ."""
        layout = self.graph.layout
        return self.mass.moments((layout.positions(self.graph.x, layout.points) ** 2).sum(axis=2))
