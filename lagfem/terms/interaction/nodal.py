"""The interaction on a held mesh, where each node carries its lumped mass."""

from lagfem.base.arrays import Floats
from lagfem.fem.graph import Graph
from lagfem.terms.interaction.pair_sum import PairSum
from lagfem.terms.interaction.point_masses import SELF_DISTANCE
from lagfem.terms.kernels import Kernel
from lagfem.terms.nodal import NodalEnergy


class NodalInteraction(NodalEnergy):
    """The potential W∗ρ, summed over the other nodes, plus that of a node's own mass."""

    is_local = False

    def __init__(self, graph: Graph, kernel: Kernel) -> None:
        self._layout = layout = graph.layout
        self._points, self._volumes = graph.x[: layout.owned], graph.volumes[: layout.owned]
        self._pairs = PairSum(layout.comm, kernel, self._volumes, layout.dim)
        self._on_itself = kernel.derivatives(SELF_DISTANCE * graph.sizes[: layout.owned])[0]

    def energy(self, density: Floats) -> Floats:
        return density * self.potential(density) / 2

    def potential(self, density: Floats) -> Floats:
        masses = self._volumes * density[: self._layout.owned]
        self._pairs.reweigh(masses)
        own = self._pairs.evaluate(self._points)[0] + self._on_itself * masses
        return self._layout.with_ghosts(own, 1)[:, 0]
