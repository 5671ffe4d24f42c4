"""The energy of a density that acts on itself at a distance."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from lagfem.base.arrays import TINY
from lagfem.base.errors import InputError
from lagfem.base.expression import Expression
from lagfem.base.function import Function
from lagfem.base.scope import Scope
from lagfem.body.body import Body
from lagfem.fem.forms import Assembler
from lagfem.fem.graph import Graph
from lagfem.terms import kernels
from lagfem.terms.energy import Term
from lagfem.terms.held_symbols import HeldSymbols
from lagfem.terms.interaction.nodal import NodalInteraction
from lagfem.terms.interaction.point_masses import SELF_DISTANCE, PointMasses
from lagfem.terms.interaction.rings import RingInteraction, RingMeans
from lagfem.terms.interaction.roughness import may_be_rough
from lagfem.terms.nodal import NodalEnergy

_CHECKED_DISTANCES = 100
# A cusp has a greater misfit than this at any degree, and so has a bell that is too narrow.
_GREATEST_MISFIT = 0.01


@dataclass(frozen=True)
class Interaction(Term):
    """½ ∬ W(|x − y|) ρ(x) ρ(y), for a kernel from `lagfem.kernels` or a function of r.

    Args:
        kernel: W. Across periodic sides, the distance is that to the nearest image.
        of: In a mixture, the species that exerts the potential W∗ρ, if it is another.
    """

    kernel: Any
    _: KW_ONLY
    of: str | None = None
    acts_on_itself = True

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, kernels.Kernel):
            Expression.check_callable("A kernel that is not from lagfem.kernels", self.kernel)
            object.__setattr__(self, "kernel", kernels.Radial(self.kernel))

    @classmethod
    def from_arguments(cls, arguments: dict[str, Any]) -> Self:
        return cls(kernels.from_data(arguments["kernel"]), of=arguments.get("of"))

    def checked(self, dim: int) -> "Interaction":
        super().checked(dim)
        self.kernel.check_class()
        self.kernel.check(dim)
        return self

    def recorded(self, scope: Scope) -> Term:
        if scope.dim == 2 and scope.body_dim == 3:
            raise InputError(
                "An Interaction cannot be used on an (r, z) mesh. Mesh the body in 3D, or, for a "
                "Newtonian kernel, solve for the potential as an elliptic Field."
            )
        return super().recorded(scope)

    @property
    def exerted_by(self) -> str | None:
        return self.of

    @property
    def has_table(self) -> bool:
        return any(function.expression.tables for function in self.kernel.functions)

    def fault(self, reach: Callable[[], tuple[float, float]]) -> str | None:
        """Say what is wrong, if a tabulated kernel has no value at a distance within reach."""
        for function in self.kernel.functions:
            if function.expression.tables:
                least, greatest = reach()
                distances = np.geomspace(SELF_DISTANCE * least, greatest, _CHECKED_DISTANCES)
                if fault := function.fault("The kernel", {"r": distances}):
                    return fault
        return None

    @property
    def family(self) -> Hashable:
        return Interaction, self.of

    def joined(self, other: "Interaction") -> "Interaction":  # type: ignore[override]
        return Interaction(self.kernel + other.kernel, of=self.of)

    def shared(self, total: Function, others: Sequence[str], dim: int) -> tuple[Term, ...]:
        return self, *(Interaction(self.kernel, of=name) for name in others)

    @property
    def collapses(self) -> bool:
        return bool(self.kernel.derivatives(0.0)[0] == -np.inf)

    def on_held_mesh(self, graph: Graph) -> NodalEnergy:
        if symmetry := graph.layout.symmetry:
            return RingInteraction(graph, RingMeans(self.kernel, symmetry))
        return NodalInteraction(graph, self.kernel)

    def on_smooth_mesh(self, graph: Graph) -> NodalEnergy:
        """Return the sum for elements of a higher degree, whose nodes are those of a rule."""
        if symmetry := graph.layout.symmetry:
            return RingInteraction(graph, RingMeans(self.kernel, symmetry), own_gap=0.0)
        return NodalInteraction(graph, self.kernel, self_distance=0.0)

    def force(self, s: HeldSymbols) -> Any:
        return -s.rho * s.gradient(s.far_potential(self, self.of))

    def per_volume(self, s: HeldSymbols) -> Any:
        return s.rho * s.far_potential(self, self.of) / 2

    def roughness(self, edge: float, degree: int) -> str | None:
        """Polynomials must follow the kernel across the cells round its centre."""
        if self.collapses or may_be_rough(self.kernel):
            return "The kernel has a singularity, a jump or a kink."
        along = edge * np.linspace(-1 / 3, 2 / 3, _CHECKED_DISTANCES)
        values = self.kernel.derivatives(np.abs(along))[0]
        misfit = np.abs(np.polynomial.Legendre.fit(along, values, degree)(along) - values).mean()
        share = misfit / (np.ptp(values) + TINY)
        if share <= _GREATEST_MISFIT:
            return None
        return (
            f"The cells miss the centre of the kernel by {share:.2%} of its range there, and the "
            f"limit is {_GREATEST_MISFIT:.1%}."
        )

    def on_moving_mesh(self, assembler: Assembler, body: Body, *, diffusive: bool) -> PointMasses:
        return PointMasses(body, self.kernel, diffusive=diffusive)
