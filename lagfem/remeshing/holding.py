"""A held mesh for the present state, on one rank: the mesh, and the values at its nodes."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from lagfem.base.arrays import TINY, Floats
from lagfem.body.body import Body
from lagfem.body.density import Density, at_nodes
from lagfem.body.profile import Profile
from lagfem.body.projection import limited
from lagfem.body.refinement import refined_body, uniform_refinement
from lagfem.fem.graph import Graph
from lagfem.fem.layout import Layout
from lagfem.geometry.locate import locate
from lagfem.meshes.simplices import hat_gradients
from lagfem.remeshing.old_density import OldDensity

# A point outside a mesh belongs to one of so many pieces with the nearest centres.
_CANDIDATES = 6
# Products of a cell's values are integrated exactly, which is all that a held mesh needs.
_QUADRATURE_DEGREE = 4


def subdivided(body: Body, parts: int) -> Body:
    """Return an empty body of degree 1, with each edge of the given one cut into `parts`."""
    cut = uniform_refinement(body.layout, parts)
    new, _, _ = refined_body(body, cut, like=(1, _QUADRATURE_DEGREE))
    return replace(new, profile=Profile(new.layout.dim, 1, np.zeros(new.layout.cell_nodes.shape)))


def projected(old: OldDensity, body: Body) -> Body:
    """Return a body of degree 1 with the L² projection of a density, and all of its mass."""
    graph = Graph(body.layout, body.origin)
    moments, ranges, _ = old.overlaps(body.origin[body.layout.cell_nodes])
    values = limited(graph, moments, ranges)
    factor = old.masses.sum() / max(graph.integral(values), TINY)
    return body.carrying((values * factor)[:, None])


def interpolated(field: Density, body: Body) -> Body:
    """Return a body of degree 1 with the values that a phase field has at its nodes."""
    point, cell, local = locate(field.layout, field.x, body.origin)
    hits = np.bincount(point, minlength=body.layout.nodes)
    values = np.bincount(point, field.in_cells(cell, local), len(hits)) / np.maximum(hits, 1)
    # A node that has slid along a curved wall leaves a sliver of the old mesh uncovered.
    values[hits == 0] = at_nodes(field)[KDTree(field.x).query(body.origin[hits == 0])[1]]
    bounds = field.body.profile.bounds
    body = replace(body, profile=replace(body.profile, bounds=bounds))
    return body.carrying(np.clip(values, bounds[0], bounds[1])[:, None])


def sampled(layout: Layout, x: Floats, fields: Floats, points: Floats) -> Floats:
    """Return nodal columns at any points. Those outside the mesh get the nearest values."""
    point, cell, local = locate(layout, x, points)
    values = np.zeros((len(points), fields.shape[1]))
    if len(point):
        nodal = fields[layout.cell_nodes[cell]]
        values[point] = np.einsum("pn,pnk->pk", layout.basis.values(local), nodal)
    outside = np.setdiff1d(np.arange(len(points)), point)
    pieces = layout.pieces().reshape(-1, layout.dim + 1)
    ranks = range(1, min(_CANDIDATES, len(pieces)) + 1)
    near = pieces[KDTree(x[pieces].mean(axis=1)).query(points[outside], ranks)[1]]
    slopes = hat_gradients(x[near.reshape(-1, layout.dim + 1)]).reshape(*near.shape, layout.dim)
    offsets = points[outside, None] - x[near].mean(axis=2)
    weights = 1 / (layout.dim + 1) + np.einsum("pcvi,pci->pcv", slopes, offsets)
    best = np.arange(len(outside)), weights.min(axis=2).argmax(axis=1)
    weights = np.maximum(weights[best], 0)
    weights /= weights.sum(axis=1, keepdims=True)
    values[outside] = np.einsum("pv,pvk->pk", weights, fields[near[best]])
    return values
