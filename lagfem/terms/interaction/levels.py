"""Splitting a kernel into smooth parts, each for a grid that is finer than the last.

A level's kernel is W with a polynomial cap within some reach. Only the points that are crowded at
that reach go on to the next level, whose grid adds the difference between the two caps.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy
from numpy.polynomial import polynomial

from lagfem.base.arrays import Floats, Ints
from lagfem.base.parallel import Comm, all_rows, bounding_box, largest, min_of, sum_of, total
from lagfem.terms.interaction.splines import WIDTH
from lagfem.terms.kernels import Kernel

# The nodes beyond its reach over which a kernel on a grid has died away.
_MARGIN = 3 * WIDTH
# By dimension, the reach in spacings of the grid. With less, no grid could follow 1/r.
_REACH = {1: 12.0, 2: 7.0, 3: 6.0}
# The cap meets W with two derivatives at the reach, and in value at these multiples of its square.
_MATCHED = np.array([1.1, 1.2, 1.3])
# A grid must follow its kernel to this share of the kernel's range: with a cap, and without.
_TOLERANCE = 2e-5
_TOLERANCE_IF_SMOOTH = 1e-8
# The cost of a node of a grid, of a point on it, and of a near pair, in pairs of the direct sum.
_NODE_COST = {1: 40, 2: 40, 3: 90}
_POINT_COST = {1: 100, 2: 200, 3: 600}
_PAIR_COST = 20
# By dimension, the neighbours from which a point is crowded.
_CROWDED = {1: 40, 2: 80, 3: 450}
# The grid's sides are multiples of this, so that its transform serves for many steps.
_BLOCK = 8
_MOST_SPACINGS = 60
_BALL = {1: 2.0, 2: math.pi, 3: 4 * math.pi / 3}


class Capped:
    """W, replaced within a reach by a polynomial in r². With the reach 0, it is W."""

    def __init__(self, kernel: Kernel, reach: float) -> None:
        self._kernel = kernel
        self.reach = reach
        if reach:
            value, slope, bend = kernel.derivatives(reach * np.sqrt([1, *_MATCHED]))
            near = [value[0], slope[0] * reach / 2, (bend[0] * reach - slope[0]) * reach / 8]
            rows = np.vstack([np.eye(6)[:3], np.vander(_MATCHED - 1, 6, increasing=True)])
            self._cap = np.linalg.solve(rows, [*near, *value[1:]])

    def __call__(self, r: Floats) -> Floats:
        """Return the values: those of the cap within the reach, and the kernel's beyond it."""
        values = self._kernel.derivatives(np.maximum(r, self.reach))[0]
        if self.reach:
            is_near = r < self.reach
            values[is_near] = polynomial.polyval((r[is_near] / self.reach) ** 2 - 1, self._cap)
        return values

    def rest(self, r: Floats) -> tuple[Floats, Floats, Floats]:
        """Return R = W − cap within the reach, R′/r, and the derivative of that by r²/2."""
        value, slope, bend = self._kernel.derivatives(r)
        squares = r * r
        scale = 2 / self.reach**2
        shifted = squares * (scale / 2) - 1
        cap = [
            polynomial.polyval(shifted, polynomial.polyder(self._cap, n, scale)) for n in range(3)
        ]
        with np.errstate(all="ignore"):
            # Points that coincide exert no force on each other, unless W is infinite there.
            slope = np.where(r > 0, slope / r, 0 * value)
            bend = np.where(r > 0, (bend - slope) / squares, 0 * value)
        return value - cap[0], slope - cap[1], bend - cap[2]


@dataclass(frozen=True)
class Level:
    """One grid.

    Attributes:
        members: This rank's points on it.
        outer: The reach of the level before, beyond which this one adds nothing.
    """

    spacing: float
    capped: Capped
    members: Ints
    outer: float

    def places(self, comm: Comm, points: Floats) -> tuple[Floats, tuple[int, ...]]:
        """Return where the members are on the grid, in spacings, and the grid's shape.

        The nodes stay where they are as the cloud moves, or its energy would jump. But a gap that
        nothing acts across is cut short, so that distant clusters share a small grid. Collective.
        """
        places = points[:, self.members] / self.spacing
        for row in places:
            if self.outer == math.inf:
                row -= np.floor(min_of(comm, row))
                continue
            nodes = np.unique(all_rows(comm, np.unique(np.floor(row))))
            index = np.searchsorted(nodes, np.floor(row))
            gaps = np.minimum(np.diff(nodes), math.ceil(self.outer / self.spacing) + _MARGIN)
            row += (np.append(0, np.cumsum(gaps)) - nodes)[index]
        ends = largest(comm, places.max(axis=1, initial=0))
        return places.T, tuple(math.ceil((n + WIDTH + 2) / _BLOCK) * _BLOCK for n in ends)


def grid_cost(shape: tuple[int, ...], points: float) -> float:
    """Return the work on a grid, in pairs of the direct sum."""
    return _NODE_COST[len(shape)] * math.prod(map(float, shape)) + _POINT_COST[len(shape)] * points


def pair_cost(pairs: float) -> float:
    """Return the work on some near pairs, in pairs of the direct sum."""
    return _PAIR_COST * pairs


def plan(comm: Comm, kernel: Kernel, points: Floats, most: float) -> list[Level]:
    """Return cheap levels for points as (dim, n), or none if they cost over `most`. Collective."""
    levels: list[Level] = []
    members = np.arange(points.shape[1])
    spent = 0.0
    cheapest = most
    best = 0
    while sum_of(comm, len(members)) and spent < cheapest:
        outer = levels[-1].capped.reach if levels else math.inf
        if (found := _next_level(comm, kernel, points, members, outer, cheapest - spent)) is None:
            break
        level, cost, neighbours = found
        levels.append(level)
        is_crowded = neighbours > _CROWDED[len(points)]
        if (whole := spent + cost + pair_cost(sum_of(comm, neighbours) / 2)) < cheapest:
            cheapest = whole
            best = len(levels)
        spent += cost + pair_cost(sum_of(comm, neighbours[~is_crowded]) / 2)
        members = members[is_crowded]
    return levels[:best]


def _next_level(
    comm: Comm, kernel: Kernel, points: Floats, members: Ints, outer: float, most: float
) -> tuple[Level, float, Floats] | None:
    """Return the best level within an outer reach, its grid's cost and each member's neighbours."""
    dim = len(points)
    best = None
    least = math.inf
    count = sum_of(comm, len(members))
    lower, upper = bounding_box(comm, points[:, members].T)
    if not (extent := float(np.linalg.norm(upper - lower))) > 0:
        return None
    # A power of two does not depend on the round-off in the extent.
    spacing = 2.0 ** math.floor(math.log2(min(extent / 4, outer / 2 / _REACH[dim])))
    for _ in range(_MOST_SPACINGS):
        level = Level(spacing, Capped(kernel, _REACH[dim] * spacing), members, outer)
        places, shape = level.places(comm, points)
        if (cost := grid_cost(shape, count)) > min(most, least):
            break
        whole = Capped(kernel, 0)
        if outer == math.inf and is_followed(whole, spacing, extent, _TOLERANCE_IF_SMOOTH):
            return replace(level, capped=whole), cost, np.zeros(len(members))
        if is_followed(level.capped, spacing, min(extent, 2 * outer), _TOLERANCE):
            neighbours = _neighbours(comm, places, shape)
            # A crowded point goes on to further levels. A grid that costs less than its points
            # might as well be finer, and spare one of those.
            pairs = sum_of(comm, np.minimum(neighbours, _CROWDED[dim])) / 2
            in_all = max(cost, 2.5 * _POINT_COST[dim] * count) + pair_cost(pairs)
            if in_all <= least:
                best = (level, cost, neighbours)
                least = in_all
        spacing /= math.sqrt(2)
    return best


def is_followed(capped: Capped, spacing: float, extent: float, tolerance: float) -> bool:
    """Tell whether splines on a line follow a kernel between their nodes."""
    count = int(max(extent, 2 * capped.reach) / spacing) + 1
    with np.errstate(all="ignore"):
        values = capped(np.arange(2 * (count + 4 * WIDTH)) * (spacing / 2))
        if not np.isfinite(values).all():
            return False
    found = scipy.ndimage.map_coordinates(
        values[::2], [np.arange(count) + 0.5], order=WIDTH - 1, mode="mirror"
    )
    return bool(
        np.abs(found - values[1::2][:count]).max() <= tolerance * np.ptp(values[: 2 * count])
    )


def _neighbours(comm: Comm, places: Floats, shape: tuple[int, ...]) -> Floats:
    """Return about how many others lie within the reach of each place on a grid."""
    reach = _REACH[len(shape)]
    boxes = [int(n / reach) + 1 for n in shape]
    keys = np.ravel_multi_index(tuple((places.T / reach).astype(np.int64)), boxes)
    counts = total(comm, np.bincount(keys, minlength=math.prod(boxes)))
    return _BALL[len(shape)] * (counts[keys] - 1)
