"""Taking the populations of a moving mesh to a new one, on one rank."""

from functools import cached_property

import numpy as np
import scipy

from lagfem.base.arrays import TINY, Floats, Ints, Mask
from lagfem.base.errors import RemeshFailure
from lagfem.body.body import Body, gain_table
from lagfem.body.interfaces import conforming, faces_between
from lagfem.body.populations import (
    fitted_shares,
    is_trace,
    labels_of,
    populated,
    population_masses,
    supports,
    with_masses,
)
from lagfem.body.profile import sample_rule
from lagfem.fem.layout import Layout
from lagfem.geometry.locate import locate
from lagfem.meshes.simplices import edge_lengths

# At an interface, new edges are at most this many times as long as the old cells were wide.
_COARSER = 1.3
# New cells that miss this share of a population have lost some part of it.
_MOST_MISSED = 0.1
# A trace that fills less of the new cells that it touches would make slivers of them.
_LEAST_FILLED = 0.3


class OldPopulations:
    """Who lives where in a body whose nodes are at x. The marked species have interfaces."""

    def __init__(self, body: Body, x: Floats, has_interfaces: Mask) -> None:
        assert body.shares is not None
        self._body = body
        self._shares = body.shares
        self._x = x
        self._finder = _Finder(body.layout, x)
        self._has_interfaces = has_interfaces
        self._masses = population_masses(body)
        self._is_trace = is_trace(self._masses.sum(axis=0))

    def longest_edges(self) -> Floats:
        """Return for each node the longest new edge with which no thin layer there is lost."""
        layout = self._body.layout
        labels = labels_of(self._masses, self._has_interfaces)
        cells, sides = (each.ravel() for each in faces_between(self._body, labels))
        nodes = layout.cell_nodes[cells[:, None], layout.basis.facet_nodes[sides]]
        widths = edge_lengths(self._x[layout.cell_nodes[cells, : layout.dim + 1]]).max(
            axis=1, initial=0
        )
        longest = np.zeros(layout.nodes)
        np.maximum.at(longest, nodes, _COARSER * widths[:, None])
        return np.where(longest > 0, longest, np.inf)

    def followed_by(self, body: Body) -> Body:
        """Return a new body with its cells fitted to the interfaces."""
        labels = labels_of(self._masses * ~self._is_too_thin_for(body), self._has_interfaces)
        return conforming(body, [], lambda points: labels[self._finder(points)[0]])[0]

    def within(self, body: Body) -> Body:
        """Return a new body that has the total density, with each population's share and mass."""
        wanted = self._masses.sum(axis=0)
        shares = fitted_shares(body.layout, self._samples(body), self._has_interfaces)
        found = population_masses(body, shares).sum(axis=0)
        is_missed = np.abs(found - wanted) > _MOST_MISSED * wanted
        if (is_missed & ~self._is_trace).any():
            raise RemeshFailure("the new cells miss some of a population. Use a finer mesh")
        if is_missed.any():
            shares = self._with_strays(body, shares, is_missed)
        return with_masses(populated(body, shares), wanted)

    def _is_too_thin_for(self, body: Body) -> Mask:
        """Mark the traces that the cells of a new body are not to follow."""
        if not self._is_trace.any():
            return self._is_trace
        touched = body.layout.deformed_volumes(body.origin) @ (self._masses_within(body) > 0)
        return self._is_trace & (supports(self._body, self._x) < _LEAST_FILLED * touched)

    def _samples(self, body: Body) -> Floats:
        """Return the old shares at the points of `sample_rule` in a new body."""
        layout = body.layout
        points = layout.positions(body.origin, sample_rule(layout)[0])
        cells, local = self._finder(points.reshape(-1, layout.dim))
        table = gain_table(self._body.layout, local)
        samples = np.einsum("pk,pkn->pn", table, self._shares[cells])
        return np.maximum(samples, 0).reshape(*points.shape[:2], -1)

    def _with_strays(self, body: Body, shares: Floats, is_missed: Mask) -> Floats:
        """Make room for some populations in the cells that they lay in, but have no share of."""
        strays = self._masses_within(body) * is_missed * ~shares.any(axis=1)
        added = (strays / (body.masses + strays.sum(axis=1) + TINY)[:, None])[:, None]
        return shares * (1 - added.sum(axis=2, keepdims=True)) + added

    def _masses_within(self, body: Body) -> Floats:
        """Return the old masses by new cell and population, however thin their layers are."""
        layout = self._body.layout
        points, weights = sample_rule(layout)
        places = layout.positions(self._x, points).reshape(-1, layout.dim)
        cells, _ = _Finder(body.layout, body.origin)(places)
        masses = np.zeros((body.layout.cells, self._masses.shape[1]))
        np.add.at(masses, cells.reshape(layout.cells, -1), self._masses[:, None] * weights[:, None])
        return masses


class _Finder:
    """Finds points in the cells of a mesh whose nodes are at x."""

    def __init__(self, layout: Layout, x: Floats) -> None:
        self._layout = layout
        self._x = x

    def __call__(self, points: Floats) -> tuple[Ints, Floats]:
        """Return the cell of each point and its place in that, or else the nearest centre."""
        layout = self._layout
        cells = np.full(len(points), -1)
        local = np.full(points.shape, 1 / (layout.dim + 1))
        hits, cell, there = locate(layout, self._x, points)
        cells[hits], local[hits] = cell, there
        is_outside = cells < 0
        if is_outside.any():
            nearest = self._tree.query(points[is_outside])[1]
            cells[is_outside] = nearest // len(layout.points)
        return cells, local

    @cached_property
    def _tree(self) -> "scipy.spatial.KDTree":
        layout = self._layout
        return scipy.spatial.KDTree(
            layout.positions(self._x, layout.points).reshape(-1, layout.dim)
        )
