"""The energy of a density in a given potential."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.expression import Expression
from lagfem.base.function import Function, Scope
from lagfem.fem.forms import Symbols, named_numbers
from lagfem.fem.graph import Graph
from lagfem.fem.layout import Layout
from lagfem.terms.energy import LocalTerm
from lagfem.terms.nodal import Landscape


@dataclass(frozen=True)
class Potential(LocalTerm):
    """∫ ρV, for a V written with UFL or NumPy. It adds the drift ∇·(ρ∇V).

    V is a function of the position, or asks by name for `x`, `t`, fields and species.
    """

    V: Callable[..., Any]

    def __post_init__(self) -> None:
        Expression.check_callable("V", self.V)

    @classmethod
    def from_arguments(cls, arguments: dict[str, Any]) -> Self:
        return cls(Function.from_data(arguments["V"]))

    def recorded(self, scope: Scope) -> "Potential":
        super().recorded(scope)
        return Potential(scope.of_position("V", self.V))

    @property
    def potential(self) -> Function:
        assert isinstance(self.V, Function), "`recorded` records the function"
        return self.V

    @property
    def functions(self) -> dict[str, Function]:
        return {"V": self.potential}

    @property
    def acts_on_itself(self) -> bool:
        return bool(self.potential.needs - {"x", "t"})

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
        """A potential that changes is left to the scheme, which knows the time and the fields."""
        values = 0.0 if self.potential.needs - {"x"} else self.potential({"x": graph.x.T})
        return Landscape(np.full(len(graph.x), values, dtype=float))

    def convexity(self, positions: Floats) -> Floats:
        return self._function.derivative().derivative()(positions)

    @property
    def _function(self) -> Expression:
        return self.potential.expression
