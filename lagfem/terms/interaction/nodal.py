"""The interaction on a held mesh, where each node carries its lumped mass."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.parallel import Comm, all_rows
from lagfem.fem.graph import Graph
from lagfem.terms.interaction.gridded import GriddedSum, distances
from lagfem.terms.interaction.pair_sum import PairSum
from lagfem.terms.interaction.point_masses import SELF_DISTANCE
from lagfem.terms.kernels import Kernel
from lagfem.terms.nodal import NodalEnergy

# By dimension, the nodes from which a grid is cheaper than the direct sum.
_GRIDDED_FROM = {1: 600, 2: 1000, 3: 4000}
# A table of pairs is made in parts of the first size, and is kept up to the second.
_PAIRS_AT_ONCE = 1_000_000
_PAIRS_KEPT = 50_000_000


class NodalInteraction(NodalEnergy):
    """The potential W∗ρ, summed over the other nodes, plus that of a node's own mass."""

    is_local = False

    def __init__(self, graph: Graph, kernel: Kernel) -> None:
        self._layout = layout = graph.layout
        self._nodes = np.setdiff1d(np.arange(layout.owned), layout.copies)
        self._volumes = graph.volumes[self._nodes]
        self._on_itself = kernel.derivatives(SELF_DISTANCE * graph.sizes[self._nodes])[0]
        self._of_others = self._best_sum(kernel, graph.x[self._nodes])

    def energy(self, density: Floats) -> Floats:
        return density * self.potential(density) / 2

    def potential(self, density: Floats) -> Floats:
        masses = self._volumes * density[self._nodes]
        own = np.zeros(self._layout.owned)
        own[self._nodes] = self._of_others(masses) + self._on_itself * masses
        return self._layout.with_ghosts(own, 1)[:, 0]

    def _best_sum(self, kernel: Kernel, points: Floats) -> Callable[[Floats], Floats]:
        """Return the cheapest accurate way from the nodes' masses to their potential."""
        layout = self._layout
        comm = self._layout.comm
        if layout.index_map.size_global >= _GRIDDED_FROM[layout.dim]:
            gridded = GriddedSum(comm, kernel, points, self._volumes, layout.periods)
            if gridded.is_good:
                return gridded
        if layout.is_periodic:
            return _PeriodicSum(comm, kernel, points, layout.periods)
        pairs = PairSum(comm, kernel, self._volumes, layout.dim)

        def direct(masses: Floats) -> Floats:
            pairs.reweigh(masses)
            return pairs.potential(points)

        return direct


class _PeriodicSum:
    """The direct sum over the nearest images of the other points."""

    def __init__(self, comm: Comm, kernel: Kernel, points: Floats, periods: Floats) -> None:
        self._comm = comm
        self._kernel = kernel
        self._points = points
        self._periods = periods
        self._everyone = all_rows(comm, points)

    def __call__(self, masses: Floats) -> Floats:
        """Return the potential at this rank's points, given their masses."""
        masses = all_rows(self._comm, masses)
        is_kept = len(self._points) * len(masses) <= _PAIRS_KEPT
        return np.concatenate(
            [part @ masses for part in (self._kept if is_kept else self._parts())]
        )

    @cached_property
    def _kept(self) -> list[Floats]:
        return list(self._parts())

    def _parts(self) -> Iterator[Floats]:
        count = len(self._points) * len(self._everyone) // _PAIRS_AT_ONCE + 1
        for points in np.array_split(self._points, count):
            apart = distances(points, self._everyone, self._periods)
            yield np.where(apart > 0, self._kernel.derivatives(apart)[0], 0)
