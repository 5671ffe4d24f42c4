"""The points of a frame: one for each node, and at an interface one for each of its sides."""

from collections.abc import Mapping

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.body.density import Density, at_nodes
from lagfem.fem.layout import Layout


class Corners:
    """The corners of a layout's straight pieces, given the populations that share its cells.

    Attributes:
        nodes: The node of each point.
        pieces: The points of each piece.
    """

    def __init__(self, layout: Layout, populations: Mapping[str, Density]) -> None:
        self._layout = layout
        self._is_present = {name: each.body.masses > 0 for name, each in populations.items()}
        labels = np.zeros(layout.cells, dtype=np.int64)
        for is_present in self._is_present.values():
            labels = 2 * labels + is_present
        nodes = layout.pieces()
        keys = nodes + layout.nodes * labels[:, None, None]
        _, first, points = np.unique(keys, return_index=True, return_inverse=True)
        self.nodes = nodes.ravel()[first]
        self.pieces = points.reshape(-1, layout.dim + 1)
        self._cells = np.unravel_index(first, nodes.shape)[0] if len(first) else first

    def values(self, name: str | None, density: Density) -> Floats:
        """Return a density or a field at each point. Collective."""
        means = at_nodes(density)[self.nodes]
        if name not in self._is_present:
            return means
        layout, is_present = self._layout, self._is_present[name]
        marks = np.broadcast_to(is_present[:, None], layout.cell_nodes.shape).astype(float)
        present, every = (layout.to_nodes(each)[self.nodes] for each in (marks, 1 + 0 * marks))
        return means * every / np.maximum(present, 1) * is_present[self._cells]
