"""How far cells are from regular simplices."""

import numpy as np

from lagfem.base.arrays import TINY, Floats, Ints
from lagfem.base.compiled import compiled
from lagfem.fem.layout import Layout
from lagfem.meshes.simplices import edge_pairs, regular_volume

# A diffusion counts as at least this share of its greatest in every direction.
_LEAST_DIFFUSION = 0.01


@compiled()
def squared_edges(x: Floats, cell_nodes: Ints) -> Floats:
    """Return the mean squared distance between the vertices of each cell."""
    dim = x.shape[1]
    result = np.empty(len(cell_nodes))
    for cell in range(len(cell_nodes)):
        squares = 0.0
        for a in range(dim):
            for b in range(a + 1, dim + 1):
                for i in range(dim):
                    squares += (x[cell_nodes[cell, a], i] - x[cell_nodes[cell, b], i]) ** 2
        result[cell] = squares * 2 / (dim * (dim + 1))
    return result


def cell_quality(layout: Layout, x: Floats) -> Floats:
    """Return each cell's volume over that of a regular simplex with its mean squared edge.

    For a curved cell the volume is taken at its least J, so that a fold counts as flatness.
    """
    dim = layout.dim
    regular = regular_volume(dim)
    squares = squared_edges(x, layout.cell_nodes)
    volumes = layout.least_det(x) * layout.flat.volumes
    return np.clip(volumes / (regular * squares ** (dim / 2)), 0, 1)


def distortion(corners: Floats, diffusions: Floats) -> Floats:
    """Return by how much, if at all, the squared edges of simplices grow in a diffusion's metric.

    That metric has the same volumes, and in it the diffusion has no direction.
    """
    rates, axes = np.linalg.eigh(np.nan_to_num(diffusions))
    rates = np.maximum(rates / (np.abs(rates[:, -1:]) + TINY), _LEAST_DIFFUSION)
    first, second = edge_pairs(corners.shape[1]).T
    squares = (((corners[:, second] - corners[:, first]) @ axes) ** 2).sum(axis=1)
    stretches = np.exp(np.log(rates).mean(axis=1, keepdims=True)) / rates
    return np.maximum((squares * stretches).sum(axis=1) / squares.sum(axis=1), 1)
