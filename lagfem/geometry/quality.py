"""How far cells are from regular simplices."""

import itertools
import math

import numpy as np

from lagfem.arrays import Floats, Ints
from lagfem.fem.layout import Layout


def squared_edges(x: Floats, cells: Ints) -> Floats:
    """Return the mean squared edge length of each straight simplex."""
    corners = [np.take(x, vertices, axis=0) for vertices in cells.T]
    edges = [a - b for a, b in itertools.combinations(corners, 2)]
    return sum(np.einsum("ci,ci->c", edge, edge) for edge in edges) / len(edges)


def cell_quality(layout: Layout, x: Floats) -> Floats:
    """Return each cell's volume over that of a regular simplex with its mean squared edge.

    For a curved cell the volume is taken at its least J, so that a fold counts as flatness.
    """
    dim = layout.dim
    regular = math.sqrt((dim + 1) / 2**dim) / math.factorial(dim)
    squares = squared_edges(x, layout.cell_nodes[:, : dim + 1])
    return np.clip(layout.least_det(x) * layout.volumes / (regular * squares ** (dim / 2)), 0, 1)
