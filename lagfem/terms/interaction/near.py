"""The sum over the pairs of moving points that are within a reach."""

from typing import Protocol

import numpy as np
import scipy

from lagfem.base.arrays import Floats, Ints, Mask
from lagfem.base.compiled import compiled
from lagfem.base.parallel import Comm, max_of, together, total
from lagfem.terms.interaction.halo import Halo

MOST_NEIGHBOURS = 500
"""With more for each point, a list of pairs takes too much time and memory."""

# Pairs are listed up to this multiple of the reach, so that the list serves for a while.
_SKIN = 1.15


class ShortRange(Protocol):
    """A kernel R that is 0 beyond a reach."""

    reach: float

    def rest(self, r: Floats) -> tuple[Floats, Floats, Floats]:
        """Return R within the reach, R′/r, and the derivative of that by r²/2."""


class NearPairs:
    """The sum of a short kernel, for this rank's points as (dim, n). All is collective.

    Attributes:
        count: This rank's share of the listed pairs.
    """

    def __init__(self, comm: Comm, kernel: ShortRange, points: Floats, is_last: Mask) -> None:
        """List the pairs with a point for which no finer level follows."""
        self._comm = comm
        self._kernel = kernel
        self._listed_at = points
        reach = _SKIN * kernel.reach
        own = points.shape[1]
        self._halo = Halo(comm, points.T, reach)
        places = self._halo(points).T
        is_last = self._halo(is_last)
        is_own = np.arange(len(places)) < own
        last, finer, foreign_last, foreign_finer = (
            _Group(places, whose & which)
            for whose in (is_own, ~is_own)
            for which in (is_last, ~is_last)
        )
        across = [(last, finer), (last, foreign_last), (last, foreign_finer), (finer, foreign_last)]
        self._listed = np.vstack([last.pairs(reach), *(a.pairs_with(b, reach) for a, b in across)])
        self.count = len(self._listed) - (self._listed[:, 1] >= own).sum() / 2

    def serves(self, points: Floats) -> bool:
        """Tell whether no pair can have come within reach without being listed."""
        moves = points - self._listed_at
        *shift, count = total(self._comm, [*moves.sum(axis=1), moves.shape[1]])
        strays = np.linalg.norm(moves - np.divide(shift, count)[:, None], axis=0)
        return 2 * max_of(self._comm, strays) < (_SKIN - 1) * self._kernel.reach

    def evaluate(self, points: Floats, masses: Floats) -> Floats:
        """Return the potential and its gradient as rows."""
        both = self._halo(np.vstack([points, masses]))
        self._points = both[:-1]
        self._masses = both[-1]
        result = np.zeros_like(both)
        self._pairs, r = _within(self._listed, self._points, self._kernel.reach)
        with together(self._comm):
            self._rest = self._kernel.rest(r) if len(r) else (r, r, r)
        _add_pairs(self._pairs, self._points, self._masses, *self._rest[:2], result)
        return result[:, : len(masses)]

    def hessian_product(self, direction: Floats) -> Floats:
        """Return the derivative of the last gradient along `direction`."""
        moves = np.ascontiguousarray(self._halo(direction))
        result = np.zeros_like(moves)
        _add_products(self._pairs, self._points, moves, self._masses, *self._rest[1:], result)
        return result[:, : direction.shape[1]]


class _Group:
    """Some of the points."""

    def __init__(self, places: Floats, chosen: Mask) -> None:
        self.numbers = np.flatnonzero(chosen)
        self.tree = scipy.spatial.KDTree(places[self.numbers], balanced_tree=False)

    def pairs(self, reach: float) -> Ints:
        return self.numbers[self.tree.query_pairs(reach, output_type="ndarray")]

    def pairs_with(self, other: "_Group", reach: float) -> Ints:
        found = self.tree.sparse_distance_matrix(other.tree, reach, output_type="ndarray")
        return np.column_stack([self.numbers[found["i"]], other.numbers[found["j"]]])


@compiled()
def _within(pairs: Ints, points: Floats, reach: float) -> tuple[Ints, Floats]:
    """Return the pairs that are closer than `reach`, and their distances."""
    kept = np.empty_like(pairs)
    distances = np.empty(len(pairs))
    count = 0
    for k in range(len(pairs)):
        square = 0.0
        for axis in range(len(points)):
            square += (points[axis, pairs[k, 0]] - points[axis, pairs[k, 1]]) ** 2
        kept[count, 0] = pairs[k, 0]
        kept[count, 1] = pairs[k, 1]
        distances[count] = np.sqrt(square)
        count += square < reach**2
    return kept[:count], distances[:count]


@compiled()
def _add_pairs(
    pairs: Ints, points: Floats, masses: Floats, values: Floats, slopes: Floats, result: Floats
) -> None:
    """Add each pair's potential to the first row of `result`, and its gradient to the others."""
    for k in range(len(pairs)):
        i, j = pairs[k, 0], pairs[k, 1]
        result[0, i] += masses[j] * values[k]
        result[0, j] += masses[i] * values[k]
        for axis in range(len(points)):
            force = slopes[k] * (points[axis, i] - points[axis, j])
            result[axis + 1, i] += masses[j] * force
            result[axis + 1, j] -= masses[i] * force


@compiled()
def _add_products(
    pairs: Ints,
    points: Floats,
    moves: Floats,
    masses: Floats,
    slopes: Floats,
    bends: Floats,
    result: Floats,
) -> None:
    """Add the derivative of each pair's gradient along `moves`."""
    for k in range(len(pairs)):
        i = pairs[k, 0]
        j = pairs[k, 1]
        along = 0.0
        for axis in range(len(points)):
            along += (points[axis, i] - points[axis, j]) * (moves[axis, i] - moves[axis, j])
        for axis in range(len(points)):
            change = slopes[k] * (moves[axis, i] - moves[axis, j])
            change += bends[k] * along * (points[axis, i] - points[axis, j])
            result[axis, i] += masses[j] * change
            result[axis, j] -= masses[i] * change
