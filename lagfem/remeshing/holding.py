"""A held mesh for the present state, on one rank: the mesh, and the values at its nodes."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from lagfem.base.arrays import TINY, Floats
from lagfem.body.body import Body
from lagfem.body.cutting import cut_body, uniform_cut
from lagfem.body.density import Density, at_nodes
from lagfem.body.profile import Profile
from lagfem.fem.graph import Graph
from lagfem.geometry.locate import locate
from lagfem.remeshing.source import Source

# Each damped Jacobi sweep shrinks the error of the projection by at least a third.
_SWEEPS, _DAMPING = 30, 5 / 3
# Each pass of the limiter lets through more of what the last one held back.
_PASSES = 4
# Products of a cell's values are integrated exactly, which is all that a held mesh needs.
_QUADRATURE_DEGREE = 4


def subdivided(body: Body, parts: int) -> Body:
    """Return an empty body of degree 1, with each edge of the given one cut into `parts`."""
    new = cut_body(body, uniform_cut(body.layout, parts), like=(1, _QUADRATURE_DEGREE))[0]
    return replace(new, profile=Profile(new.layout.dim, 1, np.zeros(new.layout.cell_nodes.shape)))


def projected(source: Source, body: Body) -> Body:
    """Return a body of degree 1 with the L² projection of a density, and all of its mass.

    The lumped projection makes no new extremes, but smears. Mass is then moved along the edges
    towards the full projection, as far as each node stays within the old density's range there.
    """
    layout, graph = body.layout, Graph(body.layout, body.origin)
    moments, ranges, _ = source.overlaps(body.origin[layout.cell_nodes])
    lumped = layout.to_nodes(moments) / graph.volumes
    full = lumped.copy()
    for _ in range(_SWEEPS):
        smeared = full + graph.gain(graph.overlaps * graph.rise(full)) / graph.volumes
        full += _DAMPING * (lumped - smeared)

    low, high = lumped.copy(), lumped.copy()
    np.minimum.at(low, layout.cell_nodes, ranges[:, :1])
    np.maximum.at(high, layout.cell_nodes, ranges[:, 1:])
    values, flows = lumped, -graph.overlaps * graph.rise(full)
    for _ in range(_PASSES):
        allowed = flows * _zalesak(graph, flows, values - np.maximum(low, 0), high - values)
        values, flows = values + graph.gain(allowed) / graph.volumes, flows - allowed
    values = np.maximum(values, 0)  # Only round-off is below.
    return body.carrying((values * (source.masses.sum() / graph.integral(values)))[:, None])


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


def _zalesak(graph: Graph, flows: Floats, room_below: Floats, room_above: Floats) -> Floats:
    """Return the share of each flow that takes neither of its nodes beyond its room."""
    forward = flows > 0
    gains, loses = np.where(forward, [graph.first, graph.second], [graph.second, graph.first])
    shares = []
    for nodes, room in ((gains, room_above), (loses, room_below)):
        wanted = np.bincount(nodes, np.abs(flows), len(room))
        shares.append((np.clip(room * graph.volumes, 0, wanted) / (wanted + TINY))[nodes])
    return np.minimum(*shares)
