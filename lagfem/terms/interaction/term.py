"""The energy of a density that acts on itself at a distance."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from lagfem.base.expression import Expression
from lagfem.body.body import Body
from lagfem.fem.forms import Assembler
from lagfem.fem.graph import Graph
from lagfem.terms import kernels
from lagfem.terms.energy import Term
from lagfem.terms.interaction.nodal import NodalInteraction
from lagfem.terms.interaction.point_masses import PointMasses


@dataclass(frozen=True)
class Interaction(Term):
    """½ ∬ W(|x − y|) ρ(x) ρ(y), for a kernel from `lagfem.kernels` or a function of r."""

    kernel: kernels.Kernel
    acts_on_itself = True

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, kernels.Kernel):
            Expression.check_callable("A kernel that is not from lagfem.kernels", self.kernel)
            object.__setattr__(self, "kernel", kernels.Radial(self.kernel))

    @classmethod
    def from_arguments(cls, arguments: dict[str, Any]) -> Self:
        return cls(kernels.from_data(arguments["kernel"]))

    def checked(self, dim: int) -> "Interaction":
        super().checked(dim)
        self.kernel.check_class()
        self.kernel.check(dim)
        return self

    def joined(self, other: Term) -> Term | None:
        return Interaction(self.kernel + other.kernel) if isinstance(other, Interaction) else None

    @property
    def collapses(self) -> bool:
        return bool(self.kernel.derivatives(0.0)[0] == -np.inf)

    def on_held_mesh(self, graph: Graph) -> NodalInteraction:
        return NodalInteraction(graph, self.kernel)

    def on_moving_mesh(self, assembler: Assembler, body: Body, *, diffusive: bool) -> PointMasses:
        return PointMasses(body, self.kernel, diffusive=diffusive)
