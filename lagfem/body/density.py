"""The density on the deformed mesh, in the forms that results need."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from lagfem.base.arrays import TINY, Floats, Ints
from lagfem.body.body import Body
from lagfem.body.profile import flattened
from lagfem.fem.reference import barycentric, quadrature, simplex

# Each sweep of the recovery carries the slope one layer of cells further in from the boundary.
_SWEEPS = 12
# A node's share of a cell's mass stays between these multiples of the mean round the node, so
# that an extrapolation at a front can make it neither negative nor huge.
_LEAST_SHARE, _GREATEST_SHARE = 1e-9, 3


class Density(ABC):
    """A field on the cells of one rank.

    Attributes:
        outside: Its value where there is no cell.
        degree: The degree of the polynomials in `nodal`.
    """

    outside = 0.0

    def __init__(self, body: Body, x: Floats) -> None:
        self.body, self.layout, self.x = body, body.layout, x
        self.degree = body.layout.degree

    @abstractmethod
    def in_cells(self, cells: Ints, points: Floats) -> Floats:
        """Return the value at one reference point in each of `cells`."""

    @property
    @abstractmethod
    def nodal(self) -> Floats:
        """The nodal values of a polynomial in each cell. Collective."""

    @property
    @abstractmethod
    def masses(self) -> Floats:
        """The integral over each cell. Collective."""


class CarriedValue(Density):
    """ρ₀(X), for Allen–Cahn."""

    outside = np.nan

    def __init__(self, body: Body, x: Floats) -> None:
        super().__init__(body, x)
        self.degree = body.profile.degree

    def in_cells(self, cells: Ints, points: Floats) -> Floats:
        return self.body.profile.in_cells(cells, points)

    @property
    def nodal(self) -> Floats:
        return self.body.profile.coefficients

    @property
    def masses(self) -> Floats:
        means = self.layout.cell_means(self.body.profile.at(self.layout.points))
        return means * self.layout.deformed_volumes(self.x)


class HeldDensity(Density):
    """The continuous P1 function of a held mesh."""

    def __init__(self, body: Body, values: Floats, outside: float) -> None:
        super().__init__(body, body.origin)
        self._nodal, self.outside = values[body.layout.cell_nodes, 0], outside

    def in_cells(self, cells: Ints, points: Floats) -> Floats:
        # A point may lie outside its cell by round-off, where the weights would extrapolate.
        weights = np.maximum(barycentric(points), 0)
        return np.average(self._nodal[cells], axis=1, weights=weights)

    @property
    def nodal(self) -> Floats:
        return self._nodal

    @property
    def masses(self) -> Floats:
        return self._nodal.mean(axis=1) * self.layout.volumes


class MovedDensity(Density):
    """ρ₀(X) J₀/J, exactly as the scheme has it."""

    def in_cells(self, cells: Ints, points: Floats) -> Floats:
        nodes, gradients = self.layout.cell_nodes[cells], self.layout.basis.gradients(points)
        before, now = (
            np.linalg.det((y[nodes] - y[nodes[:, :1]]).transpose(0, 2, 1) @ gradients)
            for y in (self.body.origin, self.x)
        )
        return self.body.profile.in_cells(cells, points) * before / now

    @cached_property
    def nodal(self) -> Floats:
        """The projection in each cell, with the cell's mass and no negative nodal value."""
        layout, body = self.layout, self.body
        points, weights = quadrature(layout.dim, (layout.dim + 1) * layout.degree)
        table, det = layout.basis.values(points), layout.det_at(self.x, points)
        values = body.profile.at(points) * layout.det_at(body.origin, points) / det
        nodal = values @ np.linalg.solve((table.T * weights) @ table, table.T * weights).T
        integrals = (det * weights) @ table * layout.volumes[:, None]
        volumes = integrals.sum(axis=1)
        nodal += ((self.masses - (nodal * integrals).sum(axis=1)) / volumes)[:, None]
        low = np.zeros(layout.cells)
        return np.maximum(flattened(nodal, self.masses / volumes, low, low + np.inf, nodal), 0)

    @property
    def masses(self) -> Floats:
        return self.body.masses


class RecoveredDensity(Density):
    """A continuous P1 density that averages the O(h) noise of 1/J out, and keeps the mass."""

    def __init__(self, body: Body, x: Floats) -> None:
        super().__init__(body, x)
        self._nodal = self._recover()

    def in_cells(self, cells: Ints, points: Floats) -> Floats:
        return np.maximum((self._nodal[cells] * barycentric(points)).sum(axis=1), 0)

    @property
    def nodal(self) -> Floats:
        return self._nodal

    @property
    def masses(self) -> Floats:
        return self._nodal.mean(axis=1) * self.layout.deformed_volumes(self.x)

    def _recover(self) -> Floats:
        layout, nodes, masses = self.layout, self.layout.cell_nodes, self.body.masses
        volumes = layout.deformed_volumes(self.x)
        weights = np.broadcast_to((volumes * (masses > 0))[:, None], nodes.shape)
        patch = np.maximum(layout.to_nodes(weights), np.finfo(float).tiny)

        def average(values: Floats) -> Floats:
            return layout.to_nodes(weights[:, :, None] * values) / patch[:, None]

        # A patch's mean is the value at its centroid. The gradient carries it to the node.
        corners = self.x[nodes]
        offsets = average(corners - corners.mean(axis=1, keepdims=True))
        means = average((masses / volumes)[:, None, None])[:, 0]
        inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        values = means
        for _ in range(_SWEEPS):
            slopes = np.einsum("cij,cj->ci", inverse, values[nodes[:, 1:]] - values[nodes[:, :1]])
            values = means + np.einsum("ni,ni->n", average(slopes[:, None]), offsets)

        # Each cell hands its mass to its nodes in proportion to these values. That changes
        # nothing for a linear density, and keeps the mass where it is.
        shares = np.clip(values, _LEAST_SHARE * means + TINY, _GREATEST_SHARE * means + TINY)[nodes]
        handed = layout.to_nodes(shares / shares.sum(axis=1, keepdims=True) * masses[:, None])
        return (nodes.shape[1] * handed / patch)[nodes] * (masses > 0)[:, None]


def at_nodes(density: Density) -> Floats:
    """Return at each node the mean of the values that its cells have there. Collective."""
    # The first nodes of a higher degree are the vertices too.
    values = density.nodal[:, : len(density.layout.basis.nodes)]
    sums = density.layout.to_nodes(np.stack([values, np.ones_like(values)], axis=2))
    return sums[:, 0] / sums[:, 1]


def nodal_at(density: Density, points: Floats) -> Floats:
    """Return the polynomials of `nodal` at the same reference points in every cell."""
    return density.nodal @ simplex(density.layout.dim, density.degree).values(points).T
