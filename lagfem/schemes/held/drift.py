"""The volume that a velocity takes along each edge of a held mesh."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.dual import Value, dot, mapped
from lagfem.base.function import Function, Values
from lagfem.fem.graph import Graph
from lagfem.fem.reference import barycentric, quadrature
from lagfem.fem.symmetry import weight_at
from lagfem.meshes.simplices import edge_pairs, hat_gradients
from lagfem.schemes.held.pieces import InPieces
from lagfem.terms.transport import gradients_of, needs_of

# This rule is exact for a quadratic velocity times the radius.
_RULE_DEGREE = 3


class Drift:
    """A formula is taken at the nodes. All is collective.

    Gradients and data on a mesh may jump between cells, and so have their mean in each. A velocity
    with no divergence against linear functions, as from Taylor–Hood elements, then has none here.

    A velocity that does not ask for the position uses the edges as diffusion does, and as a
    potential would. Otherwise the two would not cancel in a layer at a wall, and mass would creep
    along it.
    """

    def __init__(self, graph: Graph, velocity: Sequence[Function]) -> None:
        self._graph = graph
        self._velocity = velocity
        self._needs = needs_of(velocity)
        has_mesh_data = any(each.expression.has_mesh_data for each in velocity)
        self._in_pieces = None
        if has_mesh_data or gradients_of(velocity):
            self._in_pieces = InPieces(graph, velocity)
        self._known: tuple[Any, Value] | None = None

    def speeds(self, values: Values) -> Value:
        """Return the volume that goes from each second node to the first, per time."""
        if self._needs - {"x", "t"}:
            return self._speeds(values)
        t = values["t"] if "t" in self._needs else None
        if self._known is None or self._known[0] != t:
            self._known = t, self._speeds(values)
        return self._known[1]

    def _speeds(self, values: Values) -> Value:
        graph = self._graph
        if not self._in_pieces:
            pairs = (graph.ends(component(values)) for component in self._velocity)
            return dot((first + second for first, second in pairs), self._faces) / 2
        points, weights = self._rule
        ends = (0, 1) if self._in_pieces.unknowns else (0,)
        speeds: Value = 0.0
        for end in ends:
            there = self._in_pieces.seen(values, end) | {"x": points}
            at_points = (component(there) for component in self._velocity)
            means = (mapped(lambda v: (v * weights).sum(axis=2), each) for each in at_points)
            speeds = speeds + self._in_pieces.summed(dot(means, self._faces_in_pieces), end)
        return speeds / len(ends)

    @cached_property
    def _rule(self) -> tuple[list[Floats], Floats]:
        """The components of the points in each piece, and their shares of it."""
        graph = self._graph
        points, weights = quadrature(graph.layout.dim, _RULE_DEGREE if "x" in self._needs else 1)
        positions = (barycentric(points) @ graph.x[graph.pieces])[:, None]
        weights = weights * weight_at(graph.layout.symmetry, positions) + 0 * positions[..., 0]
        return list(np.moveaxis(positions, 3, 0)), weights / weights.sum(axis=2, keepdims=True)

    @cached_property
    def _faces_in_pieces(self) -> list[Floats]:
        """Per volume of each piece, the faces between its corners' volumes, towards each first."""
        graph = self._graph
        corners = graph.x[graph.pieces]
        slopes = hat_gradients(corners)
        a, b = edge_pairs(corners.shape[1]).T
        if "x" in self._needs:
            normals = (slopes[:, a] - slopes[:, b]) / corners.shape[1]
        else:
            weights = -(slopes[:, a] * slopes[:, b]).sum(axis=2, keepdims=True)
            normals = weights * (corners[:, a] - corners[:, b])
        normals[graph.is_flipped] *= -1
        return list(np.moveaxis(normals, 2, 0))

    @cached_property
    def _faces(self) -> list[Floats]:
        graph = self._graph
        if "x" in self._needs:
            return [graph.whole(graph.over_pieces(each)) for each in self._faces_in_pieces]
        return list((graph.x[graph.first] - graph.x[graph.second]).T * graph.whole_weights)
