"""The interaction on a held mesh, where each node carries its lumped mass."""

from lagfem.base.arrays import Floats
from lagfem.fem.graph import Graph
from lagfem.terms.interaction.gridded import GriddedSum
from lagfem.terms.interaction.pair_sum import PairSum
from lagfem.terms.interaction.point_masses import SELF_DISTANCE
from lagfem.terms.kernels import Kernel
from lagfem.terms.nodal import NodalEnergy

# By dimension, the nodes from which a grid is cheaper than the direct sum.
_GRIDDED_FROM = {1: 600, 2: 1000, 3: 4000}


class NodalInteraction(NodalEnergy):
    """The potential W∗ρ, summed over the other nodes, plus that of a node's own mass."""

    is_local = False

    def __init__(self, graph: Graph, kernel: Kernel) -> None:
        self._layout = layout = graph.layout
        self._points, self._volumes = graph.x[: layout.owned], graph.volumes[: layout.owned]
        self._pairs = PairSum(layout.comm, kernel, self._volumes, layout.dim, stands_still=True)
        self._gridded = None
        if layout.index_map.size_global >= _GRIDDED_FROM[layout.dim]:
            gridded = GriddedSum(layout.comm, kernel, self._points, self._volumes)
            self._gridded = gridded if gridded.is_good else None
        self._on_itself = kernel.derivatives(SELF_DISTANCE * graph.sizes[: layout.owned])[0]

    def energy(self, density: Floats) -> Floats:
        return density * self.potential(density) / 2

    def potential(self, density: Floats) -> Floats:
        masses = self._volumes * density[: self._layout.owned]
        if self._gridded:
            others = self._gridded(masses)
        else:
            self._pairs.reweigh(masses)
            others = self._pairs.evaluate(self._points)[0]
        return self._layout.with_ghosts(others + self._on_itself * masses, 1)[:, 0]
