"""Where the cells of the new mesh go."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from lagfem.base.arrays import Floats
from lagfem.meshes.simplices import hat_gradients, regular_volume
from lagfem.remeshing.means import VertexMeans
from lagfem.remeshing.old_density import OldDensity

# The shares of the cells that follow the volume, the mass and the slope of the density.
_SHARES = np.array([0.45, 0.3, 0.25])
# How fast sizes may grow with distance.
_GRADING = 0.25
# From this steepness of the pressure on, a slope counts as at most so many times the mean one.
_STEEP, _STEEPEST = 2.5, 5.0
# Sizes grow this fast away from a neck, and are bounded by so many of its nearest points.
_GRADING_AT_NECKS, _NEAREST = 0.6, 6
# Keeps some weight where all neighbours are equally far.
_BEYOND = 1 + 1e-10


def wanted_sizes(donor: OldDensity, cells: float) -> Floats:
    """Return the edge length at each of the donor's points that gives about `cells` cells."""
    pieces, dim = donor.pieces[donor.occupied], donor.points.shape[1]
    corners, values = donor.corners[donor.occupied], donor.values[donor.occupied]
    volumes, count = donor.volumes[donor.occupied], len(donor.points)
    rises = values - values[:, :1]
    slopes = np.linalg.norm(np.einsum("pv,pvi->pi", rises, hat_gradients(corners)), axis=1)
    # The floor keeps noise in a flat density from drawing cells.
    slopes += values.mean(axis=1) / volumes.sum() ** (1 / dim)
    if donor.steepness > _STEEP and not donor.power:
        # The infinite slope at a front would draw smaller cells at each remeshing.
        slopes = np.minimum(slopes, _STEEPEST * (slopes @ volumes) / volumes.sum())
    monitors = np.stack([np.ones(len(pieces)), values.mean(axis=1), slopes])
    crowding = _SHARES / (monitors @ volumes) @ monitors
    crowding = np.maximum(VertexMeans(pieces, volumes, count)(crowding), _SHARES[0] / volumes.sum())
    ungraded = (cells * crowding * regular_volume(dim)) ** (-1 / dim)

    ends = np.stack([donor.pieces.ravel(), np.roll(donor.pieces, 1, axis=1).ravel()])
    start, end = np.divmod(np.unique(ends.min(axis=0) * np.int64(count) + ends.max(axis=0)), count)
    lengths = _GRADING * np.linalg.norm(donor.points[start] - donor.points[end], axis=1)
    # The graded size is the shortest path from an extra node that is tied to all the others.
    links = (np.append(start, np.full(count, count)), np.append(end, np.arange(count)))
    graph = sparse.csr_array((np.append(lengths, ungraded), links), (count + 1,) * 2)
    sizes = dijkstra(graph, directed=False, indices=count)[:count]
    expected = volumes @ (sizes[pieces] ** -dim).mean(axis=1) / regular_volume(dim)
    return sizes * (expected / cells) ** (1 / dim)


class SizeField:
    """Edge lengths that are given at the donor's points, and are smaller near some places."""

    def __init__(self, tree: KDTree, at_points: Floats, places: Floats, there: Floats) -> None:
        self._tree, self._base, self._places, self._there = tree, at_points, KDTree(places), there
        self.at_points = self._lowered(tree.data, at_points)

    def __call__(self, points: Floats) -> Floats:
        """Return the edge length at any points."""
        # The weights vanish at the furthest of the neighbours, so that a tie does not matter.
        gaps, nearest = self._tree.query(points, min(_NEAREST, self._tree.n))
        weights = gaps[:, -1:] * _BEYOND - gaps
        return self._lowered(points, np.average(self._base[nearest], axis=1, weights=weights))

    def _lowered(self, points: Floats, sizes: Floats) -> Floats:
        if not self._places.n:
            return sizes
        reach = self._base.max() / _GRADING_AT_NECKS
        gaps, nearest = self._places.query(points, _NEAREST, distance_upper_bound=reach)
        bounds = np.append(self._there, np.inf)[nearest] + _GRADING_AT_NECKS * gaps
        return np.minimum(sizes, bounds.min(axis=1))
