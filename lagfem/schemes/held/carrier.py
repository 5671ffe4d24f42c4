"""Mass that a velocity carries along the edges, with no help from diffusion."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from lagfem.base.arrays import Floats, Ints, Mask
from lagfem.base.compiled import compiled
from lagfem.base.dual import Dual, Value, chained, maximum, minimum, plain, where
from lagfem.fem.graph import Graph
from lagfem.meshes.simplices import hat_gradients

# An edge carries at most this many times the density of the node that it drains.
_MOST_CARRIED = 3.0
# An edge begins to be a shock, and fully is one, where the density falls by these shares along it,
_STEEP_FALL = (0.05, 0.2)
# unless it has fallen by this share of that along the edge before.
_GRADUAL_FALL = 0.5
# It counts in full if the mean speed on it is lower than the upwind one by this share.
_FULL_SLOWING = 0.1
# The slopes of a shock would overflow below this density or speed.
_LEAST_DIVISOR = 1e-150


class Carrier:
    """The density on an edge is that of the third-order upwind scheme, kept positive.

    A limiter against new extremes would double the error of a smooth peak. All is collective.
    """

    def __init__(self, graph: Graph, column: int) -> None:
        self._graph = graph
        self._column = column

    def flows(self, density: Value, speeds: Value) -> Value:
        """Return the mass in the volumes that go from each second node to the first."""
        backwards = plain(speeds) > 0
        trend = self._varying_trend(backwards, density)
        return speeds * self._on_edges(_carried, density, backwards, trend)

    def flows_with_shocks(self, density: Value, speeds: Value, upwind_speeds: Value) -> Value:
        """Do the same for speeds that depend on the density, given those of each upwind node too.

        A mean across a shock would hold back what arrives at it, and so raise a spike there.
        """
        backwards = plain(speeds) > 0
        trend = self._varying_trend(backwards, density)
        usual = speeds * self._on_edges(_carried, density, backwards, trend)
        upwind = where(backwards, *self._graph.ends(density)[::-1])
        held_back = upwind_speeds * upwind - usual
        shares = self._on_edges(_in_shocks, density, backwards, trend)
        # Without a fall of the speed there is no shock, but only a jump that is carried along.
        is_moving = np.abs(plain(upwind_speeds)) > _LEAST_DIVISOR
        slowing = where(is_moving, 1 - speeds / where(is_moving, upwind_speeds, 1.0), 0.0)
        shares = shares * minimum(maximum(slowing / _FULL_SLOWING, 0.0), 1.0)
        return usual + held_back * (shares * ((plain(held_back) > 0) == backwards))

    def upwinding(self, field: Value, speeds: Value) -> Value:
        """Return what van Leer's upwind scheme carries of a field beyond each edge's mean."""
        backwards = plain(speeds) > 0
        trend = self._varying_trend(backwards, field)
        first, second = self._graph.ends(field)
        ahead = (second - first) * np.where(backwards, -1.0, 1.0)
        behind = 2 * trend - ahead
        is_monotone = plain(ahead) * plain(behind) > _LEAST_DIVISOR
        mean = ahead * behind / where(is_monotone, trend, 1.0)
        return speeds * (where(is_monotone, mean, 0.0) - ahead) / 2

    def _on_edges(
        self, rule: Callable[..., Floats], density: Value, backwards: Mask, trend: Value
    ) -> Value:
        """Apply a rule that gives a value, and its slopes by the two ends and by the trend."""
        graph = self._graph
        found, *slopes = rule(graph.first, graph.second, backwards, plain(density), plain(trend))
        if not isinstance(density, Dual):
            return found
        return chained(found, zip(slopes, (*graph.ends(density), trend), strict=True))

    def _varying_trend(self, backwards: Mask, density: Value) -> Value:
        trend = self._trend(backwards, plain(density))
        if not isinstance(density, Dual):
            return trend
        return Dual(trend, {(partial(self._response, backwards), None): 1.0})

    @cached_property
    def _slopes(self) -> Floats:
        return hat_gradients(self._graph.x[self._graph.pieces])

    @cached_property
    def _edges(self) -> Floats:
        return self._graph.x[self._graph.second] - self._graph.x[self._graph.first]

    @cached_property
    def _gradient(self) -> sparse.csr_array:
        """Takes nodal values to this rank's share of the mean gradient round each node."""
        graph = self._graph
        nodes = self._graph.layout.nodes
        dim = self._graph.layout.dim
        around = np.bincount(graph.pieces.ravel(), graph.piece_volumes.repeat(dim + 1), nodes)
        shares = graph.piece_volumes[:, None] / graph.layout.summed(around * 1.0)[graph.pieces]
        entries, rows, columns = np.broadcast_arrays(
            shares[:, :, None, None] * self._slopes[:, None],
            graph.pieces[:, :, None, None] * dim + np.arange(dim),
            graph.pieces[:, None, :, None],
        )
        places = rows.astype(np.int32).ravel(), columns.astype(np.int32).ravel()
        return sparse.csr_array((entries.ravel(), places), (nodes * dim, nodes))

    def _response(self, backwards: Mask, direction: Floats) -> Floats:
        return self._trend(backwards, direction[:, self._column])

    def _trend(self, backwards: Mask, values: Floats) -> Floats:
        """Return the rise along each edge that the gradient at its upwind node foretells."""
        graph = self._graph
        gradients = graph.layout.summed((self._gradient @ values).reshape(graph.x.shape))
        return _along_edges(graph.first, graph.second, backwards, gradients, self._edges)


@compiled()
def _along_edges(
    first: Ints, second: Ints, backwards: Mask, gradients: Floats, edges: Floats
) -> Floats:
    """Return each upwind node's gradient times the way to the other node."""
    rises = np.zeros(len(first))
    for edge in range(len(first)):
        upwind = np.uint64(second[edge] if backwards[edge] else first[edge])
        rise = 0.0
        for axis in range(edges.shape[1]):
            rise += gradients[upwind, axis] * edges[edge, axis]
        rises[edge] = -rise if backwards[edge] else rise
    return rises


@compiled()
def _carried(first: Ints, second: Ints, backwards: Mask, density: Floats, trend: Floats) -> Floats:
    """Return the density on each edge, and its slopes by those at the two ends and by the trend."""
    found = np.zeros((4, len(first)))
    for edge in range(len(first)):
        upwind, downwind = density[first[edge]], density[second[edge]]
        by_upwind, by_downwind = 1, 2
        if backwards[edge]:
            upwind, downwind = downwind, upwind
            by_upwind, by_downwind = by_downwind, by_upwind
        unlimited = (5 * upwind + downwind + 2 * trend[edge]) / 6
        # In vacuum the two tie, and the slope must be that of the bound: nothing leaves.
        if _MOST_CARRIED * upwind <= max(unlimited, 0.0):
            found[0, edge] = _MOST_CARRIED * upwind
            found[by_upwind, edge] = _MOST_CARRIED
        elif not unlimited < 0:
            found[0, edge] = unlimited
            found[by_upwind, edge] = 5 / 6
            found[by_downwind, edge] = 1 / 6
            found[3, edge] = 2 / 6
    return found


@compiled()
def _in_shocks(
    first: Ints, second: Ints, backwards: Mask, density: Floats, trend: Floats
) -> Floats:
    """Return how far each edge lies in a shock, with slopes as `_carried` has them."""
    found = np.zeros((4, len(first)))
    least_fall, full_fall = _STEEP_FALL
    for edge in range(len(first)):
        upwind, downwind = density[first[edge]], density[second[edge]]
        by_upwind, by_downwind = 1, 2
        if backwards[edge]:
            upwind, downwind = downwind, upwind
            by_upwind, by_downwind = by_downwind, by_upwind
        fall = upwind - downwind
        if upwind < _LEAST_DIVISOR or fall <= least_fall * upwind:
            continue
        # The trend is the mean of the rises along this edge and the one before.
        abruptness = 1 + (2 * trend[edge] / fall + 1) / _GRADUAL_FALL
        if abruptness <= 0:
            continue
        steepness = (fall / upwind - least_fall) / (full_fall - least_fall)
        found[0, edge] = min(steepness, 1.0) * min(abruptness, 1.0)
        if steepness < 1:
            slope = min(abruptness, 1.0) / (upwind * (full_fall - least_fall))
            found[by_upwind, edge] = slope * downwind / upwind
            found[by_downwind, edge] = -slope
        if abruptness < 1:
            slope = min(steepness, 1.0) * 2 / (fall * _GRADUAL_FALL)
            found[by_upwind, edge] -= slope * trend[edge] / fall
            found[by_downwind, edge] += slope * trend[edge] / fall
            found[3, edge] = slope
    return found
