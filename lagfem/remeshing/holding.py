"""A held mesh for the present state, on one rank: the mesh, and the values at its nodes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from lagfem.base.arrays import TINY, Floats
from lagfem.body.body import Body
from lagfem.body.density import Density, at_nodes
from lagfem.body.profile import Profile
from lagfem.body.projection import limited
from lagfem.body.refinement import refined_body, uniform_refinement
from lagfem.fem.graph import Graph
from lagfem.fem.layout import quadrature_degree
from lagfem.fem.mass_matrix import MassMatrix
from lagfem.fem.symmetry import Symmetry
from lagfem.flows.phases import holding
from lagfem.geometry.locate import locate
from lagfem.remeshing.old_density import OldDensity


def subdivided(body: Body, parts: int, degree: int = 1) -> Body:
    """Return an empty body of some degree, with each edge of the given one cut into `parts`."""
    layout = body.layout
    has_the_rule = (layout.degree, layout.quadrature_degree) == (degree, quadrature_degree(degree))
    vertices = body.origin[layout.cell_nodes[:, : layout.dim + 1]]
    if parts > 1 or not (has_the_rule and np.array_equal(vertices, layout.corners())):
        body, _, _ = refined_body(body, uniform_refinement(layout, parts), degree=degree)
    return replace(
        body,
        profile=Profile(layout.dim, degree, np.zeros(body.layout.cell_nodes.shape)),
        shares=None,
    )


def projected(old: OldDensity, body: Body) -> Body:
    """Return a body of degree 1 with the L² projection of a density, and all of its mass."""
    graph = Graph(body.layout, body.origin)
    layout = body.layout
    if np.array_equal(old.corners, body.origin[layout.pieces()[:, 0]]):
        # The cells are the same, and so need not be intersected.
        values = layout.oriented(old.values[:, None].copy())[:, 0]
        corners = layout.dim + 1
        moments = (values + values.sum(axis=1, keepdims=True)) / (corners * (corners + 1))
        moments *= old.volumes[:, None]
        ranges = np.minimum(np.stack([values.min(axis=1), values.max(axis=1)], axis=1), old.peak)
    else:
        moments, ranges, _ = old.overlaps(body.origin[layout.cell_nodes])
    if layout.symmetry:
        moments = _revolved(layout.symmetry, body.origin[layout.cell_nodes], moments)
    values = limited(graph, moments, ranges)
    factor = old.mass / max(graph.integral(values), TINY)
    return body.carrying((values * factor)[:, None])


def _revolved(symmetry: Symmetry, corners: Floats, moments: Floats) -> Floats:
    """Return ∫ρφᵢ over the whole body, for the linear ρ that has these over each simplex alone."""
    count = corners.shape[1]
    linear = count * ((count + 1) * moments - moments.sum(axis=1, keepdims=True))
    weighted = np.einsum("cij,cj->ci", symmetry.products(corners), linear)
    return np.maximum(weighted, 0) * symmetry.mean_over(corners)[:, None]


def smoothly_projected(old: Density, body: Body, periodic: Sequence[int]) -> Body:
    """Return a body of any degree with the L² projection of a density, and all of its mass."""
    layout = body.joined(periodic)
    mass = MassMatrix(layout, body.origin)
    points = layout.positions(body.origin, layout.points)
    samples = _values_at(old, points.reshape(-1, layout.dim)).reshape(points.shape[:2])
    values = mass.solved(mass.moments(samples))
    factor = old.masses.sum() / max((mass.shares * values).sum(), TINY)
    return body.carrying((values * factor)[:, None])


def interpolated(field: Density, body: Body) -> Body:
    """Return a body with the values that a phase field has at its nodes."""
    low, high = field.body.profile.bounds
    values = np.clip(_values_at(field, body.origin), low, high)
    return holding(body, values[:, None], (low, high))


def _values_at(field: Density, points: Floats) -> Floats:
    point, cell, local = locate(field.layout, field.x, points)
    hits = np.bincount(point, minlength=len(points))
    values = np.bincount(point, field.in_cells(cell, local), len(hits)) / np.maximum(hits, 1)
    # A node that has slid along a curved wall leaves a sliver of the old mesh uncovered.
    values[hits == 0] = at_nodes(field)[scipy.spatial.KDTree(field.x).query(points[hits == 0])[1]]
    return values
