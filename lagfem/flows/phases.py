"""What carried values cannot follow: extremes that change and phases that vanish."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from lagfem.base.arrays import Floats, Mask
from lagfem.base.errors import format_point
from lagfem.base.expression import Expression
from lagfem.base.parallel import all_rows, total, warn
from lagfem.body.body import Body

# A phase this many decay lengths thin no longer reaches its well. That is 3ϵ for the quartic.
_THINNEST = 4.2


class Phases:
    """The connected regions above and below the middle of the range. Collective."""

    def __init__(self, body: Body, epsilon: float, mobility: Expression, well: Expression) -> None:
        self._layout = layout = body.layout
        self._slope, self._bend = well.derivative(), well.derivative().derivative()
        self._range = np.array(body.profile.bounds)
        coefficients, middle = body.profile.coefficients, self._range.mean()
        heights = coefficients[:, : layout.dim + 1] - middle

        # The values never change, so the regions are found once, on the whole mesh.
        self._cells = cells = all_rows(layout.comm, layout.global_nodes[layout.cell_nodes])
        ends = np.stack([coefficients.min(axis=1), coefficients.max(axis=1)], axis=1)
        self._ends = all_rows(layout.comm, ends)
        boundary = body.boundary
        on_rim = layout.cell_nodes[boundary.cell[:, None], layout.basis.facet_nodes[boundary.side]]
        self._outer = np.zeros(layout.index_map.size_global, dtype=bool)
        self._outer[all_rows(layout.comm, layout.global_nodes[on_rim])] = True
        values = np.zeros(len(self._outer))
        values[cells] = all_rows(layout.comm, heights) + middle
        a, b = cells.ravel(), np.roll(cells, 1, axis=1).ravel()
        same = (values[a] > middle) == (values[b] > middle)
        graph = sparse.coo_array((np.ones(same.sum()), (a[same], b[same])), (len(values),) * 2)
        self._count, region = connected_components(graph, directed=False)

        self._values = values
        order = np.argsort(np.abs(values - middle))
        extreme = np.zeros(self._count)
        extreme[region[order]] = values[order]
        self._watched = (np.bincount(region, self._outer) == 0) & self._near_well(extreme)
        stiffness = np.where(self._watched, self._bend(extreme), 1)
        self._decay_length = epsilon / np.sqrt(stiffness)
        self._epsilon, self._mobility = epsilon, mobility(np.array([middle]))[0]
        self._rate = stiffness * self._mobility

        # For each cell and side of the middle: its region there, and the share that it fills.
        regions, rows = region[layout.global_nodes[layout.cell_nodes]], np.arange(layout.cells)
        self._regions = np.stack(
            [regions[rows, heights.argmin(1)], regions[rows, heights.argmax(1)]]
        )
        upper = (body.profile.at(layout.points) > middle) @ layout.weights
        self._shares = np.stack([1 - upper, upper])
        self._cut = np.flatnonzero((heights > 0).any(axis=1) & (heights <= 0).any(axis=1))
        self._heights = heights[self._cut]
        self._initial_widths = self._measure(body.origin)[0]

    def warn_of_initial_data(self) -> None:
        """Warn if the true flow would change the value at a point without slope."""
        cells, doubtful = self._cells, []
        inner = ~self._outer[cells].any(axis=1)
        for sign, ends, bound in zip((-1, 1), self._ends.T, self._range[:, None], strict=True):
            around = np.full(len(self._outer), -np.inf)
            np.maximum.at(around, cells, sign * ends[:, None])
            extremes = ends[inner & (sign * ends >= around[cells].max(axis=1))]
            doubtful += [*extremes[~self._near_well(extremes)]]
            force = np.abs(
                self._slope(self._range[0] + np.ptp(self._range) * np.arange(1, 100) / 100)
            ).max()
            if -sign * self._slope(bound)[0] > 0.02 * force and not self._near_well(bound)[0]:
                doubtful += [*bound]
        if self._layout.dim == 2:
            # Going round a saddle, the value passes the saddle's own four times.
            own = self._values[cells]
            passes = (np.roll(own, 1, axis=1) > own) != (np.roll(own, 2, axis=1) > own)
            saddles = self._values[(np.bincount(cells.ravel(), passes.ravel()) >= 4) & ~self._outer]
            doubtful += [*saddles[~self._near_well(saddles)]]
        if doubtful:
            warn(
                self._layout.comm,
                f"The initial data has an extreme or a saddle, of {doubtful[0]:.3g}, that is not "
                "near a well. The true flow would change it, but this method carries values "
                "unchanged, so the result will be wrong. Start from data whose phases have formed.",
            )

    def vanishing(self, x: Floats, t: float) -> str | None:
        """Return a message if a phase is about to vanish, or to be pinched off."""
        between_wells = self._near_well(self._range).all()
        widths, places = self._measure(x)
        depth = widths / self._decay_length
        doomed = (depth < _THINNEST) & (widths <= self._initial_widths + self._decay_length)
        if self._layout.dim == 1 and between_wells:
            doomed |= depth < _reach(self._rate, t)
        widths, places = widths[doomed & self._watched], places[doomed & self._watched]
        if self._layout.dim == 2 and between_wells and not len(widths):
            widths, places = self._necks(x, t)
        if not len(widths):
            return None
        return (
            f"An interface is about to vanish: the phase round {format_point(places[0])} has a "
            f"width of only {widths[0]:.3g}. Carried values cannot vanish or merge, so this "
            "method ends here"
        )

    def _necks(self, x: Floats, t: float) -> tuple[Floats, Floats]:
        """Return the widths and places at which two interfaces face each other too closely."""
        corners = x[self._layout.cell_nodes[self._cut]]
        rises = self._heights[:, 1:] - self._heights[:, :1]
        slopes = np.linalg.solve(corners[:, 1:] - corners[:, :1], rises[:, :, None])[:, :, 0]
        rows = np.hstack([self._interfaces(x).mean(axis=1), slopes])
        middles, slopes = np.hsplit(all_rows(self._layout.comm, rows), 2)
        normals = slopes / np.linalg.norm(slopes, axis=1, keepdims=True)
        a, b = KDTree(middles).query_pairs(self._range_reach(t), output_type="ndarray").T
        across = middles[b] - middles[a]
        widths = np.linalg.norm(across, axis=1)
        facing = (normals[a] * normals[b]).sum(axis=1) < -0.9
        facing &= np.abs((across * normals[a]).sum(axis=1)) > 0.9 * widths
        order = np.flatnonzero(facing)[np.argsort(widths[facing])]
        return widths[order], (middles[a] + across / 2)[order]

    def _range_reach(self, t: float) -> float:
        stiffness = self._bend(self._range).min()
        depth = max(_THINNEST, float(_reach(stiffness * self._mobility, t)))
        return depth * self._epsilon / np.sqrt(stiffness)

    def _interfaces(self, x: Floats) -> Floats:
        """Return the two ends of the middle value's contour in each cell that it cuts."""
        corners = x[self._layout.cell_nodes[self._cut]]
        here, there = self._heights, np.roll(self._heights, 1, axis=1)
        crossed = (here > 0) != (there > 0)
        start, end = corners[crossed], np.roll(corners, 1, axis=1)[crossed]
        share = here[crossed] / (here - there)[crossed]
        return (start + share[:, None] * (end - start)).reshape(-1, 2, 2)

    def _near_well(self, values: Floats) -> Mask:
        """Tell whether a Newton step to the well is short."""
        return np.abs(self._slope(values)) < 0.04 * np.ptp(self._range) * self._bend(values)

    def _measure(self, x: Floats) -> tuple[Floats, Floats]:
        """Return each region's centre and width, 2 · volume / surface."""
        layout = self._layout
        corners = x[layout.cell_nodes]
        volumes = self._shares * layout.deformed_volumes(x)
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
        volume, boundary_mesh, *moments = total(layout.comm, sums)
        with np.errstate(divide="ignore", invalid="ignore"):
            return 2 * volume / boundary_mesh, np.transpose(moments / volume)


def _reach(rate: Floats, t: float) -> Floats:
    """Return the distance, in decay lengths, from which interfaces meet in ten times `t`.

    They attract through their tails, and take e^distance / (24 M G″) for that.
    """
    return np.log(240 * rate * t)
