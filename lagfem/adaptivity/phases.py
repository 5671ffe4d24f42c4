"""The phases of a carried field, and when one is about to vanish or two to merge."""

import numpy as np
import scipy

from lagfem.adaptivity import places
from lagfem.adaptivity.facts import Approach
from lagfem.base.arrays import Floats, Mask
from lagfem.base.parallel import all_rows, total
from lagfem.body.body import Body
from lagfem.flows.allen_cahn import AllenCahn
from lagfem.meshes.simplices import components

# A phase this many decay lengths thin no longer reaches its well. That is 3ϵ for the quartic.
_THINNEST = 4.2
# A value is near a well if a Newton step to it is below this share of the range.
_NEAR_A_WELL = 0.04
# Interfaces face each other if their normals, and the line between them, agree to this cosine.
_FACING = 0.9
# Interfaces at the distance d, in decay lengths, attract through their tails, and meet after
# e^d / (24 M G″). Carrying does not resolve tails, so it ends after a tenth of that.
_MEETING_RATE = 24
_CAUTION = 10


class Phases:
    """The connected regions above and below the middle of the range. Collective."""

    def __init__(self, equation: AllenCahn, body: Body) -> None:
        self._body = body
        self._layout = layout = body.layout
        self._slope = equation.well_slope
        self._bend = equation.well_bend
        epsilon, mobility = equation.epsilon, equation.mobility
        self._range = np.array(body.profile.bounds)
        coefficients = body.profile.coefficients
        middle = self._range.mean()
        heights = coefficients[:, : layout.dim + 1] - middle

        # The values never change, so the regions are found once, on the whole mesh.
        cells = all_rows(layout.comm, layout.global_nodes[layout.cell_nodes])
        on_rim = body.boundary.nodes(layout)
        outer = np.zeros(layout.index_map.size_global, dtype=bool)
        outer[all_rows(layout.comm, layout.global_nodes[on_rim])] = True
        values = np.zeros(len(outer))
        values[cells] = all_rows(layout.comm, heights) + middle
        a = cells.ravel()
        b = np.roll(cells, 1, axis=1).ravel()
        same = (values[a] > middle) == (values[b] > middle)
        region = components(np.column_stack([a, b])[same], len(values))
        self._count = int(region.max()) + 1

        order = np.argsort(np.abs(values - middle))
        extreme = np.zeros(self._count)
        extreme[region[order]] = values[order]
        self._is_inner_phase = (np.bincount(region, outer) == 0) & self.near_well(extreme)
        stiffness = np.where(self._is_inner_phase, self._bend(extreme), 1)
        self._decay_length = epsilon / np.sqrt(stiffness)
        self._epsilon = epsilon
        self._mobility = mobility(np.array([middle]))[0]
        self._rate = stiffness * self._mobility

        # For each cell and side of the middle: its region there, and the share that it fills.
        regions = region[layout.global_nodes[layout.cell_nodes]]
        rows = np.arange(layout.cells)
        self._regions = np.stack(
            [regions[rows, heights.argmin(1)], regions[rows, heights.argmax(1)]]
        )
        upper = (body.profile.at(layout.points) > middle) @ layout.weights
        self._shares = np.stack([1 - upper, upper])
        self._cut = np.flatnonzero((heights > 0).any(axis=1) & (heights <= 0).any(axis=1))
        self._heights = heights[self._cut]
        self._initial_widths = self._measure(body.origin)[0]

    def thinnest(self, x: Floats, t: float) -> Approach | None:
        """Return the two sides of a phase that is about to vanish, or to be pinched off."""
        between_wells = self.near_well(self._range).all()
        widths, centres = self._measure(x)
        is_shrinking = widths <= self._initial_widths + self._decay_length
        depths = np.where(is_shrinking, _THINNEST, 0.0)
        if self._layout.dim == 1 and between_wells:
            depths = np.maximum(depths, _reach(self._rate, t))
        reaches = depths * self._decay_length * self._is_inner_phase
        thinnest = places.closest(self._body, widths, reaches, centres)
        if thinnest or self._layout.dim == 1 or not between_wells:
            return thinnest
        widths, middles = self._necks(x, t)
        return places.closest(self._body, widths, self.reach(t), middles)

    def interface_points(self, x: Floats) -> Floats:
        """Return a point of the middle value's contour in each cell that it cuts."""
        return self._interfaces(x).mean(axis=1)

    def _necks(self, x: Floats, t: float) -> tuple[Floats, Floats]:
        """Return the widths and places at which two interfaces face each other too closely."""
        corners = x[self._layout.cell_nodes[self._cut]]
        rises = self._heights[:, 1:] - self._heights[:, :1]
        slopes = np.linalg.solve(corners[:, 1:] - corners[:, :1], rises[:, :, None])[:, :, 0]
        rows = np.hstack([self.interface_points(x), slopes])
        middles, slopes = np.hsplit(all_rows(self._layout.comm, rows), 2)
        normals = slopes / np.linalg.norm(slopes, axis=1, keepdims=True)
        a, b = scipy.spatial.KDTree(middles).query_pairs(self.reach(t), output_type="ndarray").T
        across = middles[b] - middles[a]
        widths = np.linalg.norm(across, axis=1)
        facing = (normals[a] * normals[b]).sum(axis=1) < -_FACING
        facing &= np.abs((across * normals[a]).sum(axis=1)) > _FACING * widths
        return widths[facing], (middles[a] + across / 2)[facing]

    def reach(self, t: float) -> float:
        """Return the distance within which two interfaces feel each other by the time `t`."""
        stiffness = self._bend(self._range).min()
        depth = max(_THINNEST, float(_reach(stiffness * self._mobility, t)))
        return depth * self._epsilon / np.sqrt(stiffness)

    def _interfaces(self, x: Floats) -> Floats:
        """Return the two ends of the middle value's contour in each cell that it cuts."""
        corners = x[self._layout.cell_nodes[self._cut]]
        here = self._heights
        there = np.roll(self._heights, 1, axis=1)
        crossed = (here > 0) != (there > 0)
        start = corners[crossed]
        end = np.roll(corners, 1, axis=1)[crossed]
        share = here[crossed] / (here - there)[crossed]
        return (start + share[:, None] * (end - start)).reshape(-1, 2, self._layout.dim)

    def near_well(self, values: Floats) -> Mask:
        """Tell whether a Newton step to the well is short."""
        return np.abs(self._slope(values)) < _NEAR_A_WELL * np.ptp(self._range) * self._bend(values)

    def _measure(self, x: Floats) -> tuple[Floats, Floats]:
        """Return each region's centre and width, 2 · volume / surface."""
        layout = self._layout
        corners = x[layout.cell_nodes]
        volumes = self._shares * layout.flat.deformed_volumes(x)
        surfaces = np.zeros(layout.cells)
        surfaces[self._cut] = 1
        if layout.dim == 2:
            surfaces[self._cut] = np.linalg.norm(np.diff(self._interfaces(x), axis=1), axis=(1, 2))
        columns = [
            volumes,
            np.stack([surfaces] * 2),
            *(volumes * c for c in corners.mean(axis=1).T),
        ]
        sums = [np.bincount(self._regions.ravel(), c.ravel(), self._count) for c in columns]
        volume, surface, *moments = total(layout.comm, sums)
        with np.errstate(divide="ignore", invalid="ignore"):
            return 2 * volume / surface, np.transpose(moments / volume)


def _reach(rate: Floats, t: float) -> Floats:
    """Return the distance, in decay lengths, from which interfaces soon meet, given M G″."""
    return np.log(np.maximum(_CAUTION * _MEETING_RATE * rate * t, 1))
