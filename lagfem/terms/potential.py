"""The energy of a density in a given potential."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import ufl

from lagfem.base.arrays import Floats
from lagfem.base.expression import Expression
from lagfem.base.function import Function, mean_from_zero
from lagfem.base.scope import Scope
from lagfem.fem.graph import Graph
from lagfem.terms.energy import LocalTerm
from lagfem.terms.held_symbols import HeldSymbols
from lagfem.terms.material import Material
from lagfem.terms.nodal import Landscape


@dataclass(frozen=True)
class Potential(LocalTerm):
    """∫ ρV, for a V written with UFL or NumPy. It adds the drift ∇·(ρ∇V).

    V is a function of the position, or asks by name for `x`, `t`, fields and species. It may also
    be a `fem.Function`, a UFL expression, or a dict by cell tag.
    """

    V: Any

    def __post_init__(self) -> None:
        if not isinstance(self.V, Mapping | ufl.core.expr.Expr):
            Expression.check_callable("V", self.V)

    @classmethod
    def from_arguments(cls, arguments: dict[str, Any]) -> Self:
        return cls(Function.from_data(arguments["V"]))

    def recorded(self, scope: Scope) -> "Potential":
        super().recorded(scope)
        return Potential(scope.of_position("V", self.V))

    @property
    def potentials(self) -> tuple[Function, ...]:
        return (self._function,)

    @property
    def functions(self) -> dict[str, Function]:
        return {"V": self._function}

    @property
    def acts_on_itself(self) -> bool:
        return bool(self._function.needs - {"x", "t"})

    def functional(self, s: Material, det: Any) -> Any:
        return s.mass * s.evaluate(self._function) * s.dx

    def on_held_mesh(self, graph: Graph) -> Landscape:
        """A potential that changes is left to the scheme, which knows the time and the fields."""
        values = 0.0 if self._function.needs - {"x"} else self._function({"x": graph.x.T})
        return Landscape(np.full(len(graph.x), values, dtype=float))

    def force(self, s: HeldSymbols) -> Any:
        return -s.rho * s.gradient_of(self._function)

    @property
    def local_potential(self) -> Function:
        return self._function

    def per_volume(self, s: HeldSymbols) -> Any:
        """A potential that the densities make has its mean as they rise together from nothing."""
        potential = self._function
        crowd = sorted(potential.needs & {"rho", *s.densities})
        if not crowd:
            return s.rho * s.evaluate(potential)
        return s.rho * mean_from_zero(partial(s.evaluate, potential), s.values, crowd)

    def convexity(self, positions: Floats) -> Floats | float:
        if self._function.needs - {"x"}:
            return -np.inf
        return self._function.slope(0).slope(0)({"x": [positions]})

    @property
    def _function(self) -> Function:
        assert isinstance(self.V, Function), "`recorded` records the function"
        return self.V
