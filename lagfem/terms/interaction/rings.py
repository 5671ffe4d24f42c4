"""The interaction of rings or shells round one centre, by the kernel's mean over them.

For the radii r and s, that mean is over distances from a = |r − s| to b = r + s. Their squares are
spread evenly between shells, and by the arcsine law between rings.
"""

import math

import numpy as np
import scipy

from lagfem.base.arrays import Floats
from lagfem.base.compiled import compiled
from lagfem.base.errors import InputError
from lagfem.base.parallel import Comm, all_rows
from lagfem.fem.graph import Graph
from lagfem.fem.symmetry import Symmetry
from lagfem.terms.kernels import Kernel
from lagfem.terms.nodal import NodalEnergy

OWN_GAP = 1 / 3
"""The mean difference of two radii within one ring, over its thickness."""

# The table has this spacing in ln a and ln b, and the kernel is averaged over as much by so many
# samples. That rounds its jumps and kinks.
_SPACING = 0.02
_SAMPLES = 8
# The table reaches these factors beyond the distances that it is made for, and is made anew when
# they come within the third of its ends.
_BELOW = 100.0
_ABOVE = 3.0
_MARGIN = 1.5
# Distances below this share of the greatest count as that.
_LEAST_SHARE = 1e-12
# Below this share of the range of squares, the arcsine's primitive has lost too many digits.
_NARROW = 1e-6


class RingMeans:
    """A cubic spline of the mean in ln a and ln b. A wider table has the same values."""

    def __init__(self, kernel: Kernel, symmetry: Symmetry) -> None:
        self._kernel = kernel
        self._symmetry = symmetry
        self._range = math.inf, 0.0

    def among(self, own: slice, radii: Floats, gaps: Floats, masses: Floats) -> Floats:
        """Return for some of the radii the potential, its slope, and that slope's by each radius.

        Each ring acts on itself as if a were its gap.
        """
        self._cover(gaps, radii)
        return _sums(self._coefficients, self._origin, own.start, own.stop, radii, gaps, masses)

    def between(self, own: slice, radii: Floats, gaps: Floats) -> Floats:
        """Return the mean for some of the radii with all."""
        self._cover(np.append(gaps, np.diff(np.sort(radii))), radii)
        return _pairs(self._coefficients, self._origin, own.start, own.stop, radii, gaps)

    def _cover(self, gaps: Floats, radii: Floats) -> None:
        most = 2 * radii.max()
        least = max(gaps[gaps > 0].min(initial=most), _LEAST_SHARE * most)
        low, high = self._range
        if least < _MARGIN * low or _MARGIN * most > high:
            self._range = low, high = min(low, least / _BELOW), max(high, most * _ABOVE)
            steps = np.arange(math.floor(math.log(low) / _SPACING), math.log(high) / _SPACING)
            self._origin = steps[0]
            table = self._table(steps * _SPACING)
            if not np.isfinite(table).all():
                raise InputError(f"The kernel is not finite between r = {low:.3g} and {high:.3g}.")
            self._coefficients = scipy.ndimage.spline_filter(table, mode="nearest")

    def _table(self, logarithms: Floats) -> Floats:
        """Integrate by parts, with the kernel linear in the square between two distances."""
        count = len(logarithms)
        offsets = _SPACING * ((np.arange(_SAMPLES) + 0.5) / _SAMPLES - 0.5)
        means = self._kernel.derivatives(np.exp(logarithms[:, None] + offsets))[0].mean(axis=1)
        # A smooth kernel gets back its own values.
        means -= np.pad(np.diff(means, 2), 1, mode="edge") / 24
        # Chords miss a twelfth of the bend on average, which this makes up for.
        bends = np.diff(means, 2) - _SPACING * (means[2:] - means[:-2])
        values = means - np.pad(bends, 1, mode="edge") / 12
        back, index = np.indices((count, count))
        rises = np.diff(values, prepend=values[0])[np.maximum(index - back, 0)]
        by_width = values - _shares_below(self._symmetry, count) @ rises
        by_width[0] = means
        return by_width[np.abs(index - back), np.maximum(index, back)]


def _shares_below(symmetry: Symmetry, count: int) -> Floats:
    """For a so many spacings below b, return the mean share of distances below each interval."""
    squares = np.exp(-2 * _SPACING * np.arange(count + 1))
    least = squares[1:count, None]
    ends = np.clip((squares - least) / (1 - least), 0, 1)
    upper, lower = ends[:, :-1], ends[:, 1:]
    shares = (upper + lower) / 2
    if symmetry is Symmetry.CYLINDRICAL:
        primitives = (ends - 0.5) * np.arcsin(np.sqrt(ends)) + np.sqrt(ends * (1 - ends)) / 2
        shares = np.arcsin(np.sqrt(shares))
        np.divide(-np.diff(primitives), upper - lower, out=shares, where=upper - lower > _NARROW)
        shares *= 2 / np.pi
    return np.vstack([np.zeros(count), shares])


class RingSum:
    """What `PairSum` is for points. Each ring also acts on itself. All is collective.

    Args:
        comm: The ranks that hold the rings.
        means: The kernel.
        masses: The masses of this rank's rings.
        own_gaps: For each, the value of a within it, as a share of its radius.
    """

    is_exact = False

    def __init__(self, comm: Comm, means: RingMeans, masses: Floats, own_gaps: Floats) -> None:
        self._comm = comm
        self._means = means
        self._own_gaps = all_rows(comm, own_gaps)
        first = comm.exscan(len(masses)) or 0
        self._own = slice(first, first + len(masses))
        self.reweigh(masses)

    def reweigh(self, masses: Floats) -> None:
        """Give this rank's rings other masses."""
        self._masses = all_rows(self._comm, masses)
        self._radii = np.zeros(0)

    def potential(self, points: Floats) -> Floats:
        """Return the potential at this rank's radii, which are one column."""
        return self._sums(points)[:, 0]

    def gradient(self, points: Floats) -> Floats:
        """Return the derivative of the energy, per mass."""
        return self._sums(points)[:, 1:2]

    def hessian_product(self, points: Floats, direction: Floats) -> Floats:
        """Return the derivative of that as all radii move along `direction`."""
        return self._sums(points)[:, 2:] @ all_rows(self._comm, direction)

    def _sums(self, points: Floats) -> Floats:
        radii = all_rows(self._comm, points[:, 0])
        if not (np.isfinite(radii).all() and radii.min() > 0):
            return np.full((len(points), 2 + len(radii)), np.nan)
        if not np.array_equal(radii, self._radii):
            gaps = self._own_gaps * radii
            self._known = self._means.among(self._own, radii, gaps, self._masses)
            self._radii = radii
        return self._known


class RingInteraction(NodalEnergy):
    """The potential W∗ρ on a held mesh, where each node carries the mass of a ring."""

    is_local = False

    def __init__(self, graph: Graph, means: RingMeans, own_gap: float = OWN_GAP) -> None:
        """Within a ring, a is `own_gap` times its thickness."""
        self._layout = layout = graph.layout
        comm = layout.comm
        self._volumes = graph.volumes[: layout.owned]
        radii = all_rows(comm, graph.x[: layout.owned, 0])
        gaps = all_rows(comm, own_gap * graph.sizes[: layout.owned])
        first = comm.exscan(layout.owned) or 0
        self._matrix = means.between(slice(first, first + layout.owned), radii, gaps)

    def energy(self, density: Floats) -> Floats:
        return density * self.potential(density) / 2

    def potential(self, density: Floats) -> Floats:
        layout = self._layout
        masses = all_rows(layout.comm, self._volumes * density[: layout.owned])
        return layout.with_ghosts(self._matrix @ masses, 1)[:, 0]


type _Four = tuple[float, float, float, float]


@compiled(error_model="numpy", inline="always")
def _basis(distance: float, origin: float, count: int) -> tuple[int, _Four, _Four, _Four]:
    """Return the first of four B-splines at a distance, their values, and two derivatives."""
    place = np.log(distance) / _SPACING - origin if distance > 0 else 0.0
    scale = 1 / (_SPACING * distance) if 1 < place < count - 3 else 0.0
    place = min(max(place, 1.0), count - 3.0)
    t = place - int(place)
    s = 1 - t
    values = s**3 / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t**3 / 6
    a, b, c, d = -s * s / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t * t / 2
    bends = (
        (s - _SPACING * a) * scale**2,
        (3 * t - 2 - _SPACING * b) * scale**2,
        (3 * s - 2 - _SPACING * c) * scale**2,
        (t - _SPACING * d) * scale**2,
    )
    return int(place) - 1, values, (a * scale, b * scale, c * scale, d * scale), bends


@compiled(error_model="numpy", inline="always")
def _mean(spline: Floats, origin: float, a: float, b: float) -> tuple[float, ...]:
    """Return the mean W, and its derivatives W_a, W_b, W_aa, W_ab and W_bb."""
    row, at_a, by_a, by_aa = _basis(a, origin, len(spline))
    column, at_b, by_b, by_bb = _basis(b, origin, len(spline))
    w = w_a = w_b = w_aa = w_ab = w_bb = 0.0
    for i in range(4):
        value = slope = bend = 0.0
        for j in range(4):
            coefficient = spline[np.uint64(row + i), np.uint64(column + j)]
            value += coefficient * at_b[j]
            slope += coefficient * by_b[j]
            bend += coefficient * by_bb[j]
        w += value * at_a[i]
        w_a += value * by_a[i]
        w_b += slope * at_a[i]
        w_aa += value * by_aa[i]
        w_ab += slope * by_a[i]
        w_bb += bend * at_a[i]
    return w, w_a, w_b, w_aa, w_ab, w_bb


@compiled(error_model="numpy", fastmath={"contract", "arcp"})
def _sums(
    spline: Floats,
    origin: float,
    start: int,
    stop: int,
    radii: Floats,
    gaps: Floats,
    masses: Floats,
) -> Floats:
    sums = np.zeros((stop - start, 2 + len(radii)))
    for row, i in enumerate(range(start, stop)):
        for j, mass in enumerate(masses):
            a, by_a, by_b, share = abs(radii[i] - radii[j]), np.sign(radii[i] - radii[j]), 1.0, mass
            if i == j:
                # This pair is counted once, and both of its radii move.
                a, by_a, by_b, share = gaps[i], gaps[i] / radii[i], 2.0, mass / 2
            w, w_a, w_b, w_aa, w_ab, w_bb = _mean(spline, origin, a, radii[i] + radii[j])
            sums[row, 0] += mass * w
            sums[row, 1] += share * (by_a * w_a + by_b * w_b)
            sums[row, 2 + i] += share * (by_a**2 * w_aa + 2 * by_a * by_b * w_ab + by_b**2 * w_bb)
            if i != j:
                sums[row, 2 + j] = mass * (w_bb - w_aa)
    return sums


@compiled(error_model="numpy")
def _pairs(
    spline: Floats, origin: float, start: int, stop: int, radii: Floats, gaps: Floats
) -> Floats:
    means = np.empty((stop - start, len(radii)))
    for i in range(start, stop):
        for j, other in enumerate(radii):
            a = gaps[i] if i == j else abs(radii[i] - other)
            # The node on the axis stands for a small disk or ball.
            b = max(radii[i] + other, 2 * a * (i == j))
            means[i - start, j] = _mean(spline, origin, a, b)[0]
    return means
