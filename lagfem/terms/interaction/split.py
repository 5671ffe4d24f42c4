"""The sum over pairs of moving points in O(N log N): on grids, and over the near pairs."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree

from lagfem.base.arrays import Floats, Ints
from lagfem.base.compiled import compiled
from lagfem.base.parallel import Comm, sum_of, total
from lagfem.terms.interaction.direct import DirectSum
from lagfem.terms.interaction.levels import MARGIN, Capped, Level, grid_cost, pair_cost, plan
from lagfem.terms.interaction.splines import AT_THE_NODES, Splines
from lagfem.terms.interaction.stencils import Convolution
from lagfem.terms.kernels import Kernel, Logarithmic

# The levels are chosen anew when their cost has grown by this factor. A change moves the energy
# a little, so it should be rare. The direct sum is questioned after so many visits.
_OUTGROWN, _PATIENCE = 1.6, 100
# Near pairs are listed up to this multiple of the reach, so that the list serves for a while.
_SKIN = 1.15
# The direct sum of a logarithm needs no table, and costs this share of any other.
_FOR_A_LOGARITHM = 0.35


@dataclass
class _Part:
    """A level's grid, and the near pairs of which it is the last level that has both points."""

    level: Level
    outer: Capped | None
    own: Ints
    convolution: Convolution | None = None
    listed_at: Floats | None = None
    listed: Ints = field(default_factory=lambda: np.zeros((0, 2), dtype=int))

    def kernel(self, r: Floats) -> Floats:
        """Return what this grid adds to the coarser ones."""
        if self.outer is None:
            return self.level.capped(r)
        values, is_near = np.zeros(r.shape), r < self.outer.reach
        values[is_near] = self.level.capped(r[is_near]) - self.outer(r[is_near])
        return values


class SplitSum:
    """Does what a `DirectSum` does, and leaves it the work wherever grids are wrong or dear."""

    def __init__(self, comm: Comm, kernel: Kernel, masses: Floats, own: slice) -> None:
        self._comm, self._kernel, self._masses, self._own = comm, kernel, masses, own
        self._direct = DirectSum(comm, kernel, masses)
        self._direct_cost = (
            len(masses) ** 2 / 2 * (_FOR_A_LOGARITHM if isinstance(kernel, Logarithmic) else 1)
        )
        self._parts: list[_Part] = []
        self._places: list[tuple[Floats, tuple[int, ...]]] = []
        self._cost, self._visits = 0.0, 0
        self.forget()

    @property
    def is_exact(self) -> bool:
        """Whether the direct sum is in use."""
        return not self._parts

    def forget(self) -> None:
        """Put the masses on the grids again next time, because they have changed."""
        self._points = np.zeros(0)

    def evaluate(self, points: Floats) -> Floats:
        """Return the potential and its gradient as rows, for all points given as (dim, N)."""
        self._visit(points)
        return self._result.copy() if self._parts else self._direct.evaluate(points)

    def hessian_product(self, points: Floats, direction: Floats) -> Floats:
        """Return the derivative of the gradient along `direction`."""
        self._visit(points)
        if not self._parts:
            return self._direct.hessian_product(points, direction)
        result = np.zeros_like(points)
        for part, (splines, bends, pairs, rest) in zip(self._parts, self._seen, strict=True):
            assert part.convolution
            moves, spacing = direction[:, part.own], part.level.spacing
            dipoles = splines.spread(
                np.zeros(len(part.own)), moves * self._masses[part.own] / spacing
            )
            slopes = splines.gather(part.convolution(total(self._comm, dipoles)))[1]
            result[:, part.own] += np.einsum("ijp,jp->ip", bends, moves) + slopes / spacing
            _add_products(pairs, points, direction, self._masses, *rest[1:], result)
        return total(self._comm, result)

    def _visit(self, points: Floats) -> None:
        if np.array_equal(points, self._points):
            return
        is_due = not self._visits % _PATIENCE
        self._points, self._visits = points, self._visits + 1
        if self._listed_cost(points) > _OUTGROWN * self._cost if self._parts else is_due:
            self._plan(points)
        self._result, self._seen = np.zeros((len(points) + 1, points.shape[1])), []
        for part, (places, shape) in zip(self._parts, self._places, strict=True):
            self._seen.append(self._add(part, points, places, shape))
        if not all(part.convolution and part.convolution.is_finite for part in self._parts):
            self._parts, self._places = [], []
        self._result = total(self._comm, self._result) if self._parts else self._result

    def _plan(self, points: Floats) -> None:
        levels, own = plan(self._kernel, points, self._direct_cost), self._own
        self._parts = [
            _Part(
                level,
                levels[i - 1].capped if i else None,
                level.members[(level.members >= own.start) & (level.members < own.stop)],
            )
            for i, level in enumerate(levels)
        ]
        self._cost = self._listed_cost(points)

    def _listed_cost(self, points: Floats) -> float:
        """Bring the lists of near pairs up to date, and return the cost of a sum."""
        self._places = [part.level.places(points) for part in self._parts]
        cost = sum(grid_cost(shape, len(places)) for places, shape in self._places)
        for index, part in enumerate(self._parts):
            there, reach = points[:, part.level.members], part.level.capped.reach
            if part.listed_at is not None:
                moves = there - part.listed_at
                if (
                    2 * np.linalg.norm(moves - moves.mean(axis=1, keepdims=True), axis=0).max()
                    < (_SKIN - 1) * reach
                ):
                    continue
            if reach:
                finer = [each.level.members for each in self._parts[index + 1 : index + 2]]
                part.listed_at, part.listed = there, self._near_pairs(points, part, *finer)
        return cost + pair_cost(sum_of(self._comm, [len(part.listed) for part in self._parts]))

    def _near_pairs(self, points: Floats, part: _Part, finer: Ints | None = None) -> Ints:
        """Return this rank's share of the level's pairs that are not both on a finer one."""
        members, reach = part.level.members, _SKIN * part.level.capped.reach
        is_last = np.ones(len(self._masses), dtype=bool)
        is_last[[] if finer is None else finer] = False
        own = part.own[is_last[part.own]]
        others = members[~is_last[members] | (members >= self._own.stop)]
        tree = KDTree(points[:, own].T, balanced_tree=False)
        within = own[tree.query_pairs(reach, output_type="ndarray")]
        across = tree.sparse_distance_matrix(
            KDTree(points[:, others].T, balanced_tree=False), reach, output_type="ndarray"
        )
        return np.vstack([within, np.column_stack([own[across["i"]], others[across["j"]]])])

    def _add(
        self, part: _Part, points: Floats, places: Floats, shape: tuple[int, ...]
    ) -> tuple[Splines, Floats, Ints, tuple[Floats, ...]]:
        """Add a level to the result, and return what its Hessian product needs."""
        level, masses, spacing = part.level, self._masses[part.own], part.level.spacing
        known = part.convolution
        if (
            not known
            or np.any(np.greater(shape, known.shape))
            or 2 * math.prod(shape) < math.prod(known.shape)
        ):
            reach = level.outer / spacing + MARGIN
            known = Convolution(part.kernel, shape, spacing, smoothing=AT_THE_NODES, reach=reach)
        part.convolution = known
        first = np.searchsorted(level.members, self._own.start)
        splines = Splines(places[first : first + len(part.own)], known.shape)
        values, slopes, bends = splines.gather(
            part.convolution(total(self._comm, splines.spread(masses)))
        )
        self._result[0, part.own] += values - part.kernel(np.zeros(1)) * masses
        self._result[1:, part.own] += slopes / spacing
        pairs, r = _within(part.listed, points, level.capped.reach)
        rest = level.capped.rest(r) if len(r) else (r, r, r)
        _add_pairs(pairs, points, self._masses, *rest[:2], self._result)
        return splines, bends / spacing**2, pairs, rest


@compiled()
def _within(pairs: Ints, points: Floats, reach: float) -> tuple[Ints, Floats]:
    kept, distances, count = np.empty_like(pairs), np.empty(len(pairs)), 0
    for k in range(len(pairs)):
        square = 0.0
        for axis in range(len(points)):
            square += (points[axis, pairs[k, 0]] - points[axis, pairs[k, 1]]) ** 2
        kept[count, 0], kept[count, 1], distances[count] = pairs[k, 0], pairs[k, 1], np.sqrt(square)
        count += square < reach**2
    return kept[:count], distances[:count]


@compiled()
def _add_pairs(
    pairs: Ints, points: Floats, masses: Floats, values: Floats, slopes: Floats, result: Floats
) -> None:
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
    for k in range(len(pairs)):
        i, j, along = pairs[k, 0], pairs[k, 1], 0.0
        for axis in range(len(points)):
            along += (points[axis, i] - points[axis, j]) * (moves[axis, i] - moves[axis, j])
        for axis in range(len(points)):
            change = slopes[k] * (moves[axis, i] - moves[axis, j])
            change += bends[k] * along * (points[axis, i] - points[axis, j])
            result[axis, i] += masses[j] * change
            result[axis, j] -= masses[i] * change
