"""The interaction on a held mesh, where each node carries its lumped mass."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import scipy

from lagfem.base.arrays import Floats, Mask
from lagfem.base.parallel import Comm, all_rows, bounding_box, max_of, sum_of
from lagfem.fem.graph import Graph
from lagfem.terms.interaction.gridded import GriddedSum, boxed, distances, sparse_sum
from lagfem.terms.interaction.mollifier import TAIL
from lagfem.terms.interaction.near import MOST_NEIGHBOURS
from lagfem.terms.interaction.neighbours import mean_neighbours
from lagfem.terms.interaction.pair_sum import PairSum
from lagfem.terms.interaction.point_masses import SELF_DISTANCE
from lagfem.terms.interaction.roughness import FINE, Part, Roughness, Rounding
from lagfem.terms.kernels import Kernel
from lagfem.terms.nodal import NodalEnergy

# By dimension, the nodes from which a grid is cheaper than the direct sum.
_GRIDDED_FROM = {1: 600, 2: 1000, 3: 4000}
# Up to so many neighbours for each node, a sparse matrix is cheaper than a grid.
_FEW_NEIGHBOURS = 100
# A table of pairs is made in parts of the first size, and is kept up to the second.
_PAIRS_AT_ONCE = 1_000_000
_PAIRS_KEPT = 50_000_000
# A kernel is rounded over this share of an edge. With less, nodes would feel their lattice.
_WIDTH = 0.75
# A node has no share in a rounding if it wants this many times the width.
_TOO_COARSE = 1.3
# The shares rise to 1 over so many widths.
_RAMP = 4.0
# Breaks are looked for up to so many diameters, as far as the last octave of a table may go.
_FARTHEST = 2**0.5

type Sum = Callable[[Floats], Floats]
"""The way from the masses of some nodes to their potential."""


class NodalInteraction(NodalEnergy):
    """The potential W∗ρ, summed over the other nodes, plus that of a node's own mass.

    A kernel with breaks is rounded for the coarsest node. Among ever finer nodes, further sums
    correct that to half the width.
    """

    is_local = False

    def __init__(self, graph: Graph, kernel: Kernel, self_distance: float = SELF_DISTANCE) -> None:
        """A node acts on itself from `self_distance` times its size."""
        self._layout = layout = graph.layout
        comm = layout.comm
        self._nodes = np.setdiff1d(np.arange(layout.owned), layout.copies)
        self._volumes = graph.volumes[self._nodes]
        self._points = graph.x[self._nodes]
        self_distances = self_distance * graph.sizes[self._nodes]

        wanted = _WIDTH * _spacings(graph)[self._nodes]
        width = max_of(comm, wanted)
        lower, upper = bounding_box(comm, graph.x)
        farthest = _FARTHEST * float(np.linalg.norm(upper - lower)) + TAIL * width
        roughness = Roughness.of(kernel, layout.dim, farthest)
        rounding = roughness.rounded(width)
        self._on_itself = rounding.on_itself.derivatives(self_distances)[0]
        self._sums = [self._best_sum(part, slice(None)) for part in rounding.parts]

        typical = width
        while FINE * width > roughness.scale:
            width /= 2
            is_fine = wanted < _TOO_COARSE * width
            shares = self._shares(is_fine, _RAMP * width)
            if sum_of(comm, shares > 0) < 2:
                break
            if sum_of(comm, is_fine) > sum_of(comm, ~is_fine):
                typical = width
            coarser = rounding
            rounding = roughness.rounded(width)
            self._sums.append(self._correction(rounding, coarser, shares))
            change = rounding.on_itself - coarser.on_itself
            self._on_itself += shares**2 * change.derivatives(self_distances)[0]
        roughness.warn_if_blurred(comm, typical, layout.periods)

    def energy(self, density: Floats) -> Floats:
        return density * self.potential(density) / 2

    def potential(self, density: Floats) -> Floats:
        masses = self._volumes * density[self._nodes]
        own = np.zeros(self._layout.owned)
        own[self._nodes] = sum(each(masses) for each in self._sums) + self._on_itself * masses
        return self._layout.with_ghosts(own, 1)[:, 0]

    def _shares(self, is_fine: Mask, ramp: float) -> Floats:
        """Return shares that rise away from the coarse nodes. A step would act as one in ρ."""
        comm = self._layout.comm
        periods = self._layout.periods
        points = boxed(comm, self._points, periods)[0]
        coarse = scipy.spatial.KDTree(all_rows(comm, points[~is_fine]), boxsize=periods)
        return np.minimum(coarse.query(points, distance_upper_bound=ramp)[0] / ramp, 1)

    def _correction(self, finer: Rounding, coarser: Rounding, shares: Floats) -> Sum:
        """Return the sum of what a finer rounding changes, in which each node has some share."""
        members = shares > 0
        among_them = self._best_sum(Part(finer.between - coarser.between, coarser.reach), members)

        def correction(masses: Floats) -> Floats:
            potential = np.zeros(len(masses))
            potential[members] = among_them((shares * masses)[members])
            return shares * potential

        return correction

    def _best_sum(self, part: Part, members: Mask | slice) -> Sum:
        """Return the cheapest accurate sum among some nodes."""
        layout = self._layout
        comm = layout.comm
        kernel, reach = part
        points = self._points[members]
        volumes = self._volumes[members]
        neighbours = mean_neighbours(comm, points, reach) if reach < np.inf else np.inf
        has_many_nodes = layout.index_map.size_global >= _GRIDDED_FROM[layout.dim]
        if has_many_nodes and neighbours > _FEW_NEIGHBOURS:
            gridded = GriddedSum(comm, kernel, points, volumes, layout.periods)
            if gridded.is_good:
                return gridded
        if neighbours <= MOST_NEIGHBOURS:
            return sparse_sum(comm, kernel, reach, points, layout.periods)
        if layout.is_periodic:
            return _PeriodicSum(comm, kernel, points, layout.periods)
        pairs = PairSum(comm, kernel, volumes, layout.dim)

        def direct(masses: Floats) -> Floats:
            pairs.reweigh(masses)
            return pairs.potential(points)

        return direct


def _spacings(graph: Graph) -> Floats:
    """Return the root mean square of the edges round each node. Collective."""
    squares = ((graph.x[graph.second] - graph.x[graph.first]) ** 2).sum(axis=1)
    layout = graph.layout
    ends = np.concatenate([graph.first, graph.second])
    sums, weights = (
        layout.summed(np.bincount(ends, np.tile(values, 2), layout.nodes))
        for values in (graph.overlaps * squares, graph.overlaps)
    )
    return np.sqrt(np.divide(sums, weights, out=np.zeros(layout.nodes), where=weights > 0))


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
