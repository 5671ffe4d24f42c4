"""Taking the populations of a moving mesh to a new one, on one rank."""

from functools import cached_property

import numpy as np
import scipy

from lagfem.base.arrays import Floats, Ints, Mask
from lagfem.base.errors import RemeshFailure
from lagfem.body.body import Body, gain_table
from lagfem.body.interfaces import conforming, faces_between
from lagfem.body.populations import (
    fitted_shares,
    labels_of,
    populated,
    population_masses,
    with_masses,
)
from lagfem.body.profile import sample_rule
from lagfem.geometry.locate import locate
from lagfem.meshes.simplices import edge_lengths

# At an interface, new edges are at most this many times as long as the old cells were wide.
_COARSER = 1.3
# New cells that miss this share of a population have lost some part of it.
_MOST_MISSED = 0.1
# What has less than this share of all the mass may be missed by more.
_TRACE = 1e-4


class OldPopulations:
    """Who lives where in a body whose nodes are at x. The marked species have interfaces."""

    def __init__(self, body: Body, x: Floats, has_interfaces: Mask) -> None:
        assert body.shares is not None
        self._body = body
        self._shares = body.shares
        self._x = x
        self._has_interfaces = has_interfaces
        self._masses = population_masses(body)
        self._labels = labels_of(self._masses, has_interfaces)

    def longest_edges(self) -> Floats:
        """Return for each node the longest new edge with which no thin layer there is lost."""
        layout = self._body.layout
        cells, sides = (each.ravel() for each in faces_between(self._body, self._labels))
        nodes = layout.cell_nodes[cells[:, None], layout.basis.facet_nodes[sides]]
        widths = edge_lengths(self._x[layout.cell_nodes[cells, : layout.dim + 1]]).max(
            axis=1, initial=0
        )
        longest = np.zeros(layout.nodes)
        np.maximum.at(longest, nodes, _COARSER * widths[:, None])
        return np.where(longest > 0, longest, np.inf)

    def followed_by(self, body: Body) -> Body:
        """Return a new body with its cells fitted to the interfaces."""
        return conforming(body, [], lambda points: self._labels[self._found(points)[0]])[0]

    def within(self, body: Body) -> Body:
        """Return a new body that has the total density, with each population's share and mass."""
        layout = body.layout
        points = layout.positions(body.origin, sample_rule(layout)[0])
        cells, local = self._found(points.reshape(-1, layout.dim))
        table = gain_table(self._body.layout, local)
        samples = np.maximum(np.einsum("pk,pkn->pn", table, self._shares[cells]), 0)
        shares = fitted_shares(layout, samples.reshape(*points.shape[:2], -1), self._has_interfaces)
        body = populated(body, shares)
        wanted, found = self._masses.sum(axis=0), population_masses(body).sum(axis=0)
        if (
            np.abs(found - wanted) > _MOST_MISSED * wanted + _TRACE * wanted.sum() * (found > 0)
        ).any():
            raise RemeshFailure("the new cells miss some of a population. Use a finer mesh")
        return with_masses(body, wanted)

    def _found(self, points: Floats) -> tuple[Ints, Floats]:
        """Return the cell of each point and its place in that, or else the nearest centre."""
        layout = self._body.layout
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
        layout = self._body.layout
        return scipy.spatial.KDTree(
            layout.positions(self._x, layout.points).reshape(-1, layout.dim)
        )
