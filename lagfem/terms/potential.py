"""The energy of a density in a given potential."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Self

from lagfem.base.arrays import Floats
from lagfem.base.expression import Expression
from lagfem.fem.forms import Symbols, named_numbers
from lagfem.fem.graph import Graph
from lagfem.fem.layout import Layout
from lagfem.terms.energy import LocalTerm
from lagfem.terms.nodal import Landscape


@dataclass(frozen=True)
class Potential(LocalTerm):
    """∫ ρV, for a V(x) written with UFL or NumPy. It adds the drift ∇·(ρ∇V)."""

    V: Callable[[Any], Any]

    def __post_init__(self) -> None:
        Expression.check_callable("V", self.V)

    @classmethod
    def from_arguments(cls, arguments: dict[str, Any]) -> Self:
        return cls(Expression(**arguments["V"]))

    def checked(self, dim: int) -> "Potential":
        super().checked(dim)
        return Potential(Expression.record("V", self.V, dim))

    @property
    def key(self) -> Hashable:
        return Potential, repr(self._function.tree)

    def functional(self, s: Symbols, det: Any) -> Any:
        return s.per_point("q") * self._function.in_ufl(list(s.x), s.numbers(self._function)) * s.dx

    def material_data(self, layout: Layout, q: Floats) -> dict[str, Any]:
        return {"q": q}

    def numbers(self) -> dict[str, Any]:
        return named_numbers(self._function)

    def on_held_mesh(self, graph: Graph) -> Landscape:
        return Landscape(self._function(*graph.x.T))

    def convexity(self, positions: Floats) -> Floats:
        return self._function.derivative().derivative()(positions)

    @property
    def _function(self) -> Expression:
        assert isinstance(self.V, Expression), "`checked` records the function"
        return self.V
