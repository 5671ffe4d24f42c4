"""The region where a function is positive, known only by asking which points are in it.

Only the sign is used, so the function may jump, or be zero, negative or NaN outside.
"""

from dataclasses import dataclass

import numpy as np

from lagfem.base.arrays import Floats, Ints, Mask
from lagfem.base.errors import InputError, format_point
from lagfem.meshes import box, simplices
from lagfem.meshes.sampling import Sampler
from lagfem.meshes.sizing import Size, limit_cells, limit_resolution, rounded

# The fewest and the most points at which a box is sampled.
_FEWEST = 2**18
_MOST = 2**22

# Samples avoid round numbers, where contours like to lie and round-off would decide the sign.
_OFFSETS = (0.1372, -0.0913, 0.0571)
# The fewest and the most intervals along one axis, which bound the samples of a long, thin box.
_FEWEST_ALONG = 8
_MOST_ALONG = 2**16
# Samples are this many units of round-off apart, so that there is room to bisect between them.
_SPACING_ULPS = 256
# The box's shortest side must be resolved in floating point to one part in this many.
_PARTS_OF_SIDE = 64
# A number of intervals is not rounded up for this much over a whole number.
_COUNT_SLACK = 1e-3
# Samples along an edge of length h, by dimension. In 3D they cost more.
_SAMPLES_PER_EDGE = {1: 3, 2: 3, 3: 2}
# The function is called on this many points at a time, which bounds the memory that it takes.
_CHUNK = 2**16

# The number of cells is estimated from h at this many samples, and may be off by this factor.
_SIZE_SAMPLES = 4096
_ESTIMATE_SLACK = 8
# The region's own box has a margin of some spacings and a fraction of its extent, for missed tips.
_MARGIN_SPACINGS = 3
_MARGIN_FRACTION = 0.05
# It is sampled anew only if it takes less of the volume than this, or little would be gained.
_WORTH_ZOOMING = 0.43

# Points are moved off the box's sides by this fraction of its extent, which is round-off.
_NUDGE = 1e-15
# Bisection to the last bit of a double.
_ALL_BITS = 52
# Fractions of the reach at which a boundary is looked for, so that the nearest is found first.
_SEARCH_STEPS = (1 / 256, 1 / 64, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)


@dataclass(frozen=True)
class Samples:
    """Which points of a grid are in the region.

    Attributes:
        axes: The grid's coordinates along each axis.
        inside: A flag for each grid point.
        spacing: The distance between neighbours, roughly.
    """

    axes: list[Floats]
    inside: Mask
    spacing: float

    def at(self, indices: Ints) -> Floats:
        """Return the grid points with these indices, of shape (n, dim)."""
        return np.column_stack([axis[i] for axis, i in zip(self.axes, indices.T, strict=True)])


@dataclass(frozen=True)
class Region:
    """The part of the box from `lower` to `upper` where `function` is positive."""

    function: Sampler
    lower: Floats
    upper: Floats

    def contains(self, points: Floats) -> Mask:
        """Say which points of shape (n, dim) are in the region."""
        # A function that vanishes just on a side of the box still reaches that side.
        margin = _NUDGE * (self.upper - self.lower) + 2 * np.spacing(np.abs(points))
        inside = ((self.lower <= points) & (points <= self.upper)).all(axis=1)
        nudged = np.clip(points, self.lower + margin, self.upper - margin)
        inside[inside] = self.function(nudged[inside]) > 0
        return inside

    def bisect(self, inner: Floats, outer: Floats, steps: int = _ALL_BITS) -> Floats:
        """Return the last point in the region on the way from each inner point to its outer."""
        for _ in range(steps):
            middle = inner + (outer - inner) / 2
            inside = self.contains(middle)[:, None]
            inner = np.where(inside, middle, inner)
            outer = np.where(inside, outer, middle)
        return inner

    def crossings(self, samples: Samples, halves: Floats, steps: int = _ALL_BITS) -> Floats:
        """Find the boundary on grid edges, which are given by the indices of their midpoints."""
        first = np.floor(halves).astype(int)
        second = np.ceil(halves).astype(int)
        inside = samples.inside[tuple(first.T)][:, None]
        inner = np.where(inside, first, second)
        outer = np.where(inside, second, first)
        return self.bisect(samples.at(inner), samples.at(outer), steps)

    def project(self, points: Floats, reach: Floats) -> tuple[Floats, Mask]:
        """Move points to the nearest boundary between `points - reach` and `points + reach`.

        Returns:
            The points, and which of them found a boundary. The others have not moved.
        """
        inside = self.contains(points)
        across = points.copy()
        found = np.zeros(len(points), dtype=bool)
        for step in np.outer(_SEARCH_STEPS, [1, -1]).ravel():
            left = np.flatnonzero(~found)
            across[left] = points[left] + step * reach[left]
            # A step from outside must not jump over a thin layer along the box.
            across[left[~inside[left]]] = across[left[~inside[left]]].clip(self.lower, self.upper)
            found[left] = self.contains(across[left]) != inside[left]
        start = points[found]
        across = across[found]
        inside = inside[found, None]
        moved = points.copy()
        moved[found] = self.bisect(np.where(inside, start, across), np.where(inside, across, start))
        return moved, found

    def survey(self, size: Size) -> Samples:
        """Sample the box finely enough for cells of this size, and then the region's own box."""
        dim = len(self.lower)
        samples = self._sample(self.lower, self.upper, np.inf)
        if not samples.inside.any():
            samples = self._sample(self.lower, self.upper, 0.0)
        if not samples.inside.any():
            raise InputError(
                f"initial is not positive at any of {samples.inside.size:,} points between "
                f"{format_point(self.lower)} and "
                f"{format_point(self.upper)}. Give a box that holds its support "
                "and is not much larger."
            )
        indices = np.argwhere(samples.inside)
        some = indices[np.random.default_rng(0).permutation(len(indices))[:_SIZE_SAMPLES]]
        h = size(samples.at(some))
        with np.errstate(over="ignore"):
            density = np.mean((samples.spacing / h) ** dim) / simplices.regular_volume(dim)
        # This only stops what is far too large. The exact shape gives a better count later.
        limit_cells(len(indices) * density, dim, slack=_ESTIMATE_SLACK)
        wanted = h.min() / _SAMPLES_PER_EDGE[dim]
        if wanted < samples.spacing:
            finer = self._sample(self.lower, self.upper, wanted)
            samples = finer if finer.inside.any() else samples
        return self._zoom(samples, wanted)

    def _zoom(self, samples: Samples, wanted: float) -> Samples:
        """Sample again round a support that fills little of the box, unless that would cut it."""
        ends = samples.at(np.argwhere(samples.inside))
        margin = _MARGIN_SPACINGS * samples.spacing + _MARGIN_FRACTION * np.ptp(ends, axis=0)
        lower = np.maximum(self.lower, ends.min(axis=0) - margin)
        upper = np.minimum(self.upper, ends.max(axis=0) + margin)
        if np.prod((upper - lower) / (self.upper - self.lower)) > _WORTH_ZOOMING:
            return samples
        closer = self._sample(lower, upper, min(wanted, samples.spacing))
        found = closer.at(np.argwhere(closer.inside))
        cut = ((found == lower) & (lower > self.lower)) | ((found == upper) & (upper < self.upper))
        return closer if len(found) and not cut.any() else samples

    def _sample(self, lower: Floats, upper: Floats, wanted: float) -> Samples:
        """Test a grid of points in a box, as near to the wanted spacing as the limits allow."""
        sides = upper - lower
        dim = len(lower)
        mean = np.exp(np.mean(np.log(sides)))
        spacing = np.clip(wanted, mean / _MOST ** (1 / dim), mean / _FEWEST ** (1 / dim))
        distance = np.abs([lower, upper]).max()
        spacing = max(spacing, sides.max() / _MOST_ALONG, _SPACING_ULPS * np.spacing(distance))
        limit_resolution(sides.min() / _PARTS_OF_SIDE, sides.max(), distance)
        counts = np.ceil(rounded(sides / spacing) - _COUNT_SLACK).clip(_FEWEST_ALONG).astype(int)
        axes = []
        for count, offset, low, high in zip(counts, _OFFSETS, lower, upper, strict=False):
            unit = np.concatenate([[0], (np.arange(1, count) + offset) / count, [1]])
            axes.append(box.stretch(unit, low, high))
        samples = Samples(axes, np.zeros(counts + 1, dtype=bool), float((sides / counts).max()))
        flat = samples.inside.reshape(-1)
        for start in range(0, len(flat), _CHUNK):
            chunk = np.arange(start, min(start + _CHUNK, len(flat)))
            indices = np.column_stack(np.unravel_index(chunk, samples.inside.shape))
            flat[chunk] = self.contains(samples.at(indices))
        return samples
