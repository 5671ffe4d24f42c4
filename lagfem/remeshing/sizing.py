"""Where the cells of the new mesh go."""

import numpy as np
import scipy
from scipy import sparse

from lagfem.base.arrays import Floats
from lagfem.meshes.simplices import hat_gradients, regular_volume
from lagfem.remeshing.means import VertexMeans
from lagfem.remeshing.old_density import OldDensity

# The shares of the cells that follow the volume, the mass and the slope of the density.
_SHARES = np.array([0.45, 0.3, 0.25])
# How fast sizes may grow with distance.
_GRADING = 0.25
# The shape of a front may ask for cells down to this share of the others.
_SMALLEST_SHARE = 0.15
# From this steepness of the pressure on, a slope counts as at most so many times the mean one.
_STEEP = 2.5
_MOST_SLOPE = 5.0
# Sizes grow this fast away from a neck, and are bounded by so many of its nearest points.
_GRADING_AT_NECKS = 0.6
_NEAREST = 6
# Keeps some weight where all neighbours are equally far.
_JUST_BEYOND = 1 + 1e-10


def wanted_sizes(old: OldDensity, cells: float) -> Floats:
    """Return the edge length at each of the old points that gives about `cells` cells."""
    pieces = old.pieces[old.occupied]
    dim = old.points.shape[1]
    corners = old.corners[old.occupied]
    values = old.values[old.occupied]
    volumes = old.volumes[old.occupied]
    count = len(old.points)
    rises = values - values[:, :1]
    slopes = np.linalg.norm(np.einsum("pv,pvi->pi", rises, hat_gradients(corners)), axis=1)
    # The floor keeps noise in a flat density from drawing cells.
    slopes += values.mean(axis=1) / volumes.sum() ** (1 / dim)
    if old.steepness > _STEEP and not old.power:
        # The infinite slope at a front would draw smaller cells at each remeshing.
        slopes = np.minimum(slopes, _MOST_SLOPE * (slopes @ volumes) / volumes.sum())
    monitors = np.stack([np.ones(len(pieces)), values.mean(axis=1), slopes])
    crowding = _SHARES / (monitors @ volumes) @ monitors
    crowding = np.maximum(VertexMeans(pieces, volumes, count)(crowding), _SHARES[0] / volumes.sum())
    ungraded = (cells * crowding * regular_volume(dim)) ** (-1 / dim)

    sizes = _graded(old, ungraded)
    expected = volumes @ (sizes[pieces] ** -dim).mean(axis=1) / regular_volume(dim)
    sizes *= (expected / cells) ** (1 / dim)
    if np.isfinite(old.longest_edges).any():
        return _graded(old, np.clip(old.longest_edges, _SMALLEST_SHARE * sizes, sizes))
    return sizes


def _graded(old: OldDensity, sizes: Floats) -> Floats:
    """Return the greatest sizes within some others that grow slowly with the distance."""
    count = len(old.points)
    ends = np.stack([old.pieces.ravel(), np.roll(old.pieces, 1, axis=1).ravel()])
    start, end = np.divmod(np.unique(ends.min(axis=0) * np.int64(count) + ends.max(axis=0)), count)
    lengths = _GRADING * np.linalg.norm(old.points[start] - old.points[end], axis=1)
    # The graded size is the shortest path from an extra node that is tied to all the others.
    links = (np.append(start, np.full(count, count)), np.append(end, np.arange(count)))
    graph = sparse.csr_array((np.append(lengths, sizes), links), (count + 1,) * 2)
    return scipy.sparse.csgraph.dijkstra(graph, directed=False, indices=count)[:count]


class SizeField:
    """Edge lengths that are given at the old points, and are smaller near some places."""

    def __init__(
        self, tree: "scipy.spatial.KDTree", at_points: Floats, places: Floats, there: Floats
    ) -> None:
        self._tree = tree
        self._base = at_points
        self._places = scipy.spatial.KDTree(places)
        self._there = there
        self.at_points = self._lowered(tree.data, at_points)

    def __call__(self, points: Floats) -> Floats:
        """Return the edge length at any points."""
        # The weights vanish at the furthest of the neighbours, so that a tie does not matter.
        gaps, nearest = self._tree.query(points, min(_NEAREST, self._tree.n))
        weights = gaps[:, -1:] * _JUST_BEYOND - gaps
        return self._lowered(points, np.average(self._base[nearest], axis=1, weights=weights))

    def _lowered(self, points: Floats, sizes: Floats) -> Floats:
        """Bound the sizes by those that grow away from the places with small cells."""
        if not self._places.n:
            return sizes
        reach = self._base.max() / _GRADING_AT_NECKS
        gaps, nearest = self._places.query(points, _NEAREST, distance_upper_bound=reach)
        bounds = np.append(self._there, np.inf)[nearest] + _GRADING_AT_NECKS * gaps
        return np.minimum(sizes, bounds.min(axis=1))
