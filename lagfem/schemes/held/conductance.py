"""The weight of each edge for a mobility or a diffusivity that varies."""

from functools import partial
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats, Mask
from lagfem.base.dual import Value, keyed, mapped, maximum, minimum, plain, where
from lagfem.base.function import Values
from lagfem.base.parallel import sum_of
from lagfem.fem.graph import Graph
from lagfem.fem.reference import barycentric, subdivision
from lagfem.meshes.simplices import edge_pairs, hat_gradients
from lagfem.terms.transport import Tensor, needs_of

# By dimension, the parts into which a cell's edges are cut to find a jump that crosses it.
_PARTS = {1: 16, 2: 3, 3: 2}
# What is integrated only once gets about so many points in all, within these parts of an edge.
_POINTS = 200_000
_MOST_PARTS = {1: 1000, 2: 16, 3: 5}
# In a harmonic mean, a value counts as at least this share of the cell's greatest.
_LEAST_SHARE = 1e-30


class Conductance:
    """wᵢⱼ = −∫ ∇φᵢ·K∇φⱼ over all ranks' cells, with the unknowns in K taken at either end.

    K is taken within each cell, so materials may meet along faces. All is collective.
    """

    def __init__(self, graph: Graph, tensor: Tensor) -> None:
        self._graph = graph
        self._tensor = tensor
        dim = graph.layout.dim
        self._needs = needs_of(tensor)
        self._unknowns = sorted(self._needs - {"x", "t"})
        self._weights = graph.weights / graph.portions
        self._known: tuple[Any, tuple[Value, Value]] | None = None
        if not tensor:
            return
        corners = graph.x[graph.pieces]
        parts = _PARTS[dim] if len(tensor) == 1 and tensor[0].jumps_in_space else 1
        if parts > 1 and self._needs == {"x"}:
            cells = sum_of(graph.layout.comm, len(corners))
            parts = max(parts, min(int((_POINTS / cells) ** (1 / dim)), _MOST_PARTS[dim]))
        centres = barycentric(subdivision(dim, parts).mean(axis=1))
        self._points = list(np.moveaxis(centres @ corners, 2, 0)[:, :, None])
        self._pairs = edge_pairs(dim + 1).T
        first, second = hat_gradients(corners)[:, self._pairs].swapaxes(0, 1)
        products = -first[..., :, None] * second[..., None, :]
        products = (products + products.mT).reshape(*first.shape[:2], dim**2) / 2
        self._geometry = (
            [-(first * second).sum(axis=2)] if len(tensor) == 1 else list(products.T.mT)
        )

    def __call__(self, values: Values) -> Value:
        """Return the weights."""
        first, second = self._at_ends(values)
        return first if first is second else (first + second) / 2

    def limited(self, values: Values, flux: Floats, crowding: Value) -> Value:
        """Return the weights for a flux from each second node to the first.

        Where the mobility vanishes in a full place, nothing more must enter that. So a flux
        that goes up the `crowding` feels at most twice the mobility of the node that it enters.
        """
        if crowding is None:
            return self(values)
        first, second = self._at_ends(values)
        sign = np.where(plain(first) + plain(second) < 0, -1.0, 1.0)
        mean = (first + second) * (sign / 2)
        enters_first = sign * flux > 0
        is_uphill: Mask = (self._graph.rise(crowding) < 0) == enters_first
        most = maximum(where(enters_first, first, second) * (2 * sign), 0.0)
        return where(is_uphill, minimum(mean, most), mean) * sign

    def _at_ends(self, values: Values) -> tuple[Value, Value]:
        if not self._tensor:
            return self._weights, self._weights
        if self._unknowns:
            return self._integrated(values, 0), self._integrated(values, 1)
        t = values["t"] if "t" in self._needs else None
        if self._known is None or self._known[0] != t:
            self._known = t, (self._integrated(values, 0),) * 2
        return self._known[1]

    def _integrated(self, values: Values, end: int) -> Value:
        """Return the weights with the unknowns in K taken at one end of each edge."""
        graph = self._graph
        corners = np.where(graph.is_flipped, self._pairs[1 - end], self._pairs[end])
        nodes = np.take_along_axis(graph.pieces, corners, axis=1)[:, :, None]
        there = {name: mapped(partial(graph.at, nodes), values[name]) for name in self._unknowns}
        there |= {"x": self._points, "t": values["t"]}
        parts = (
            self._mean(entry(there)) * geometry
            for entry, geometry in zip(self._tensor, self._geometry, strict=True)
        )
        weights = mapped(lambda each: graph.whole(graph.over_pieces(each)), sum(parts))
        if len(self._tensor) == 1 and "x" not in self._needs:
            weights = weights * (self._weights != 0)
        return keyed(weights, end)

    def _mean(self, samples: Value) -> Value:
        """Average over a cell's points. Across a jump, it is the resistances that add up."""
        shape = (*self._graph.is_flipped.shape, self._points[0].shape[2])
        samples = mapped(lambda each: np.broadcast_to(each, shape), samples)
        if len(self._tensor) == 1:
            samples = maximum(samples, 0.0)
        if shape[2] == 1:
            return mapped(lambda each: each[..., 0], samples)
        size = plain(samples).max(axis=2)
        shares = samples / np.where(size > 0, size, 1)[..., None] + _LEAST_SHARE
        return 1 / mapped(lambda each: each.mean(axis=2), 1 / shares) * size
