"""The weight of each edge for a mobility or a diffusivity that varies."""

from typing import Any

import numpy as np

from lagfem.base.arrays import Floats, Mask
from lagfem.base.dual import Value, dot, mapped, maximum, minimum, plain, where
from lagfem.base.function import Function, Values
from lagfem.base.parallel import max_of, sum_of
from lagfem.fem.cubature import just_inside
from lagfem.fem.graph import Graph
from lagfem.meshes.simplices import edge_pairs, hat_gradients
from lagfem.schemes.held.pieces import InPieces
from lagfem.terms.transport import Tensor, gradients_of, needs_of

# A scalar is sampled along each edge of each cell: at so many points in all if that is done only
# once, and otherwise at the fewest.
_POINTS = 600_000
_FEWEST_POINTS = {1: 16, 2: 8, 3: 4}
_MOST_POINTS = 1000
# In a harmonic mean, a value counts as at least this share of the edge's greatest.
_LEAST_SHARE = 1e-30
# As a scalar varies by these factors within a cell, its value at the centre gives way to its means.
_RESOLVED = 1.5
_UNRESOLVED = 2.0


class Conductance:
    """wᵢⱼ = −∫ ∇φᵢ·K∇φⱼ over all ranks' cells, with the unknowns in K taken at either end.

    K is taken within each cell, so materials may meet along faces. A scalar that a cell does not
    resolve has its harmonic mean along each edge, so that no flow slips round a thin barrier. All
    is collective.

    Args:
        graph: The nodes.
        tensor: K.
        typical: A value of the unknowns, at which K shows how it varies in space.
    """

    def __init__(self, graph: Graph, tensor: Tensor, typical: float) -> None:
        self._graph = graph
        self._tensor = tensor
        dim = graph.layout.dim
        self._needs = needs_of(tensor)
        self._in_pieces = InPieces(graph, tensor)
        self._is_even = len(tensor) == 1 and not ("x" in self._needs or gradients_of(tensor))
        self._weights = graph.whole_weights
        self._known: tuple[Any, tuple[Value, Value]] | None = None
        if not tensor:
            return
        corners = graph.x[graph.pieces]
        self._pairs = edge_pairs(dim + 1).T
        self._centres = list(corners.mean(axis=1).T[:, :, None, None])
        self._unresolved: Floats | None = None
        if len(tensor) == 1 and "x" in self._needs:
            self._sample_edges(corners, typical)
        first, second = hat_gradients(corners)[:, self._pairs].swapaxes(0, 1)
        products = -first[..., :, None] * second[..., None, :]
        products = (products + products.mT).reshape(*first.shape[:2], dim**2) / 2
        self._geometry = (
            [-(first * second).sum(axis=2)] if len(tensor) == 1 else list(products.T.mT)
        )

    def __call__(self, values: Values) -> Value:
        """Return the weights."""
        return _mean(*self.at_ends(values))

    def limited(self, ends: tuple[Value, Value], flux: Floats, crowding: Floats | None) -> Value:
        """Return the weights for a flux from each second node to the first, given `at_ends`.

        Where the mobility vanishes in a full place, nothing more must enter that. So a flux
        that goes up the `crowding` feels at most twice the mobility of the node that it enters.
        """
        first, second = ends
        if crowding is None:
            return _mean(first, second)
        sign = np.where(plain(first) + plain(second) < 0, -1.0, 1.0)
        mean = (first + second) * (sign / 2)
        enters_first = sign * flux > 0
        is_uphill: Mask = (self._graph.rise(crowding) < 0) == enters_first
        most = maximum(where(enters_first, first, second) * (2 * sign), 0.0)
        return where(is_uphill, minimum(mean, most), mean) * sign

    def at_ends(self, values: Values) -> tuple[Value, Value]:
        """Return the weights with the unknowns of each edge's first node, and of its second."""
        if not self._tensor:
            return self._weights, self._weights
        if self._in_pieces.unknowns and self._is_even:
            first, second = self._graph.ends(maximum(self._tensor[0](values), 0.0))
            return first * self._weights, second * self._weights
        if self._in_pieces.unknowns:
            return self._integrated(values, 0), self._integrated(values, 1)
        t = values["t"] if "t" in self._needs else None
        if self._known is None or self._known[0] != t:
            self._known = t, (self._integrated(values, 0),) * 2
        return self._known[1]

    def _sample_edges(self, corners: Floats, typical: float) -> None:
        """Lay points along the edges, and find how far each cell must go by those."""
        layout = self._graph.layout
        scalar = self._tensor[0]
        count = _FEWEST_POINTS[layout.dim]
        if self._needs == {"x"}:
            edges = sum_of(layout.comm, self._graph.is_flipped.size)
            count = min(max(count, int(_POINTS / edges)), _MOST_POINTS)
        ends = just_inside(np.eye(layout.dim + 1))[self._pairs.T]
        shares = (np.arange(count) + 0.5) / count
        along = np.column_stack([1 - shares, shares]) @ ends
        self._points = list(np.einsum("epv,cvi->icep", along, corners))
        if scalar.jumps_in_space:
            self._unresolved = np.ones((len(corners), 1))
            return

        def at(points: Any) -> Floats:
            return np.maximum(
                scalar(dict.fromkeys(self._needs, typical) | {"x": points, "t": 0}), 0
            )

        samples = at(self._points)
        with np.errstate(all="ignore"):
            variation = samples.max(axis=(1, 2)) / samples.min(axis=(1, 2))
        unresolved = np.interp(np.nan_to_num(variation), [_RESOLVED, _UNRESOLVED], [0, 1])
        # What vanishes at a node, as r² does on an axis, is no barrier: nothing has to pass there.
        at_ends = at(list(np.einsum("epv,cvi->icep", ends, corners)))
        vanishes = (at_ends < samples[:, :, [0, -1]] / 2).any(axis=(1, 2))
        unresolved[vanishes] = 0
        if max_of(layout.comm, unresolved) > 0:
            self._unresolved = unresolved[:, None]

    def _integrated(self, values: Values, end: int) -> Value:
        """Return the weights with the unknowns in K taken at one end of each edge."""
        there = self._in_pieces.seen(values, end) | {"x": self._centres}
        entries = [self._sampled(entry, there, 1) for entry in self._tensor]
        entries = [mapped(lambda each: each[..., 0], entry) for entry in entries]
        if self._unresolved is not None:
            entries = [self._across_barriers(entries[0], there)]
        weights = self._in_pieces.summed(dot(entries, self._geometry), end)
        return weights * (self._weights != 0) if self._is_even else weights

    def _sampled(self, entry: Function, there: Values, count: int) -> Value:
        shape = (*self._graph.is_flipped.shape, count)
        samples = mapped(lambda each: np.broadcast_to(each, shape), entry(there))
        return maximum(samples, 0.0) if len(self._tensor) == 1 else samples

    def _across_barriers(self, at_centres: Value, there: Values) -> Value:
        """Return a scalar on each edge of each cell, given its values at the centres."""
        assert self._unresolved is not None
        count = self._points[0].shape[2]
        means = _harmonic_mean(self._sampled(self._tensor[0], {**there, "x": self._points}, count))
        means = means * self._unresolved + at_centres * (1 - self._unresolved)
        # An edge of negative weight must not outweigh the others of its cell.
        weakest = plain(means).argmin(axis=1, keepdims=True)
        least = mapped(lambda each: np.take_along_axis(each, weakest, axis=1), means)
        return where(self._geometry[0] < 0, least, means)


def _mean(first: Value, second: Value) -> Value:
    return first if first is second else (first + second) / 2


def _harmonic_mean(samples: Value) -> Value:
    """Average over the last axis. Along an edge, it is the resistances that add up."""
    size = plain(samples).max(axis=-1)
    shares = samples / np.where(size > 0, size, 1)[..., None] + _LEAST_SHARE
    return 1 / mapped(lambda each: each.mean(axis=-1), 1 / shares) * size
