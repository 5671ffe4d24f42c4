"""Where points go when the nodes of a mesh move."""

import numpy as np
import scipy

from lagfem.base.arrays import Floats, Ints
from lagfem.base.parallel import all_rows
from lagfem.fem.layout import Layout
from lagfem.geometry.locate import locate
from lagfem.meshes.simplices import hat_gradients

# A point outside a mesh belongs to one of so many pieces with the nearest centres.
_CANDIDATES = 6


def carried(layout: Layout, source: Floats, target: Floats, points: Floats, reach: float) -> Floats:
    """Return the images under one map of the points that another gives. Collective.

    All ranks pass the same points. One that is outside the mesh goes with the nearest cell, if it
    is within the share `reach` of that, and otherwise becomes NaN.
    """
    images = np.full(points.shape, np.nan)
    depths = np.full(len(points), -np.inf)
    known = np.flatnonzero(np.isfinite(points).all(axis=1))
    if layout.cells and len(known):
        hit, cell, local = locate(layout, source, points[known])
        if len(hit):
            nodes = target[layout.cell_nodes[cell]]
            images[known[hit]] = np.einsum("pn,pni->pi", layout.basis.values(local), nodes)
            depths[known[hit]] = 0
        if len(outside := np.delete(known, hit)):
            pieces, weights = nearest_pieces(layout, source, points[outside])
            images[outside] = np.einsum("pv,pvi->pi", weights, target[pieces])
            depths[outside] = weights.min(axis=1) / layout.degree
    images, depths = (all_rows(layout.comm, each[None]) for each in (images, depths))
    best = images[depths.argmax(axis=0), np.arange(len(points))]
    return np.where(depths.max(axis=0)[:, None] >= -reach, best, np.nan)


def nearest_pieces(layout: Layout, x: Floats, points: Floats) -> tuple[Ints, Floats]:
    """Return the nodes of this rank's nearest piece, and each point's barycentric weights in it."""
    pieces = layout.pieces().reshape(-1, layout.dim + 1)
    ranks = range(1, min(_CANDIDATES, len(pieces)) + 1)
    near = pieces[scipy.spatial.KDTree(x[pieces].mean(axis=1)).query(points, ranks)[1]]
    slopes = hat_gradients(x[near.reshape(-1, layout.dim + 1)]).reshape(*near.shape, layout.dim)
    offsets = points[:, None] - x[near].mean(axis=2)
    weights = 1 / (layout.dim + 1) + np.einsum("pcvi,pci->pcv", slopes, offsets)
    best = np.arange(len(points)), weights.min(axis=2).argmax(axis=1)
    return near[best], weights[best]


def sampled(layout: Layout, x: Floats, fields: Floats, points: Floats) -> Floats:
    """Return nodal columns at any points. Those outside the mesh get the nearest values."""
    point, cell, local = locate(layout, x, points)
    values = np.zeros((len(points), fields.shape[1]))
    if len(point):
        nodal = fields[layout.cell_nodes[cell]]
        values[point] = np.einsum("pn,pnk->pk", layout.basis.values(local), nodal)
    outside = np.setdiff1d(np.arange(len(points)), point)
    pieces, weights = nearest_pieces(layout, x, points[outside])
    weights = np.maximum(weights, 0)
    weights /= weights.sum(axis=1, keepdims=True)
    values[outside] = np.einsum("pv,pvk->pk", weights, fields[pieces])
    return values
