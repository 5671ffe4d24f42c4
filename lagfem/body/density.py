"""The density on the deformed mesh, in the forms that results need."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from lagfem.base.arrays import TINY, Floats, Ints
from lagfem.base.parallel import sum_of
from lagfem.body.body import Body
from lagfem.body.profile import flattened
from lagfem.fem.layout import Rule
from lagfem.fem.modes import spread
from lagfem.fem.patches import Patches
from lagfem.fem.reference import barycentric, least_squares, quadrature, simplex
from lagfem.fem.symmetry import hat_shares
from lagfem.meshes.simplices import det

# Each sweep of the recovery carries the slope one layer of cells further in from the boundary.
_SWEEPS = 12
# A node's share of a cell's mass stays between these multiples of the mean round the node, so
# that an extrapolation at a front can make it neither negative nor huge.
_LEAST_SHARE = 1e-9
_GREATEST_SHARE = 3
# The error of a recovered density is about these multiples of that of a linear interpolant, and
# of the mass that the recovery moves between cells. Both are fitted to the gauntlet's results.
_BEND_ERROR = 0.4
_NOISE_ERROR = 1.2
# A cell is at a front as far as the density falls to nothing in it, to this power.
_FRONT_POWER = 4
# A moving cell is at a front if its density falls below this share of its greatest.
_FRONT_SHARE = 0.1


class Density(ABC):
    """A field on the cells of one rank.

    Attributes:
        outside: Its value where there is no cell.
        bounds: The range in which it is shown.
        degree: The degree of the polynomials in `nodal`.
    """

    outside = 0.0
    bounds = (-np.inf, np.inf)

    def __init__(self, body: Body, x: Floats) -> None:
        self.body = body
        self.layout = body.layout
        self.x = x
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

    @abstractmethod
    def errors(self) -> Floats:
        """Return about the L¹ error that each cell has for being too large. Collective."""

    def at(self, points: Floats) -> Floats:
        """Return the values at the same reference points in every cell. Collective."""
        return nodal_at(self, points)

    def rate_errors(self, change: Floats) -> Floats:
        """Return each cell's share of the relative error of a step's change. Collective.

        It is how far linear elements miss the change of the unknown, where that matters.
        """
        layout = self.layout
        weights = self._importance * self._volumes
        bends = self._bends(change)
        sizes = self._cell_means(np.linalg.norm(change, axis=1))
        return bends * weights / (sum_of(layout.comm, sizes @ weights) + TINY)

    @property
    def size(self) -> float:
        """About the integral of its absolute value. Collective."""
        return sum_of(self.layout.comm, np.abs(self.masses)) + TINY

    def _bends(self, vectors: Floats) -> Floats:
        """Return for each cell about how far a smooth vector field is from its interpolant."""
        return np.sqrt(sum(self._patches.bends(column) ** 2 for column in vectors.T))

    @property
    def _importance(self) -> Floats | float:
        """How much the unknown matters in each cell."""
        return 1.0

    @cached_property
    def _volumes(self) -> Floats:
        return self.layout.deformed_volumes(self.x)

    @cached_property
    def _patches(self) -> Patches:
        return Patches(self.layout, self.x, self._volumes)

    @cached_property
    def _hat_shares(self) -> Floats:
        return hat_shares(self.layout.symmetry, self.x[self.layout.cell_nodes])

    def _cell_means(self, nodal: Floats) -> Floats:
        """Return the mean over each linear cell of the function with these nodal values."""
        cell_nodes = self.layout.cell_nodes
        if self.layout.symmetry:
            return (nodal[cell_nodes] * self._hat_shares).sum(axis=1)
        return sum(nodal[column] for column in cell_nodes.T) / cell_nodes.shape[1]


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
        return means * self._volumes

    def errors(self) -> Floats:
        """The inverse map is linear in each cell, and ρ₀ turns that error into one of the value."""
        return self._bends(self.body.origin) * self._importance * self._volumes

    @cached_property
    def _importance(self) -> Floats:
        return self.body.steepness


class HeldDensity(Density):
    """The continuous P1 function of a held mesh."""

    def __init__(self, body: Body, values: Floats, outside: float) -> None:
        super().__init__(body, body.origin)
        self._nodal = values[body.layout.cell_nodes, 0]
        self.outside = outside
        self._values = values[:, 0]

    def in_cells(self, cells: Ints, points: Floats) -> Floats:
        # A point may lie outside its cell by round-off, where the weights would extrapolate.
        weights = np.maximum(barycentric(points), 0)
        return np.average(self._nodal[cells], axis=1, weights=weights)

    @property
    def nodal(self) -> Floats:
        return self._nodal

    @property
    def masses(self) -> Floats:
        return self._cell_means(self._values) * self.layout.volumes

    def errors(self) -> Floats:
        """The error is that of a linear interpolant, and more at a density's front."""
        errors = self._patches.bends(self._values) * self.layout.volumes
        if np.isnan(self.outside):
            return errors
        # At a front, the density is more like a step than a parabola, and twice as far off.
        columns = self._nodal.T
        fall = 1 - reduce(np.minimum, columns) / (reduce(np.maximum, columns) + TINY)
        return errors * (1 + fall**_FRONT_POWER)


class MovedDensity(Density):
    """ρ₀(X) J₀/J, exactly as the scheme has it."""

    def in_cells(self, cells: Ints, points: Floats) -> Floats:
        """Divide the profile by how much the material at each point has expanded."""
        nodes = self.layout.cell_nodes[cells]
        gradients = self.layout.basis.gradients(points)
        before, now = (
            det((y[nodes] - y[nodes[:, :1]]).transpose(0, 2, 1) @ gradients)
            for y in (self.body.origin, self.x)
        )
        if self.layout.symmetry:
            before = before * self.layout.widening(self.body.origin, points, cells)[:, 0]
            now = now * self.layout.widening(self.x, points, cells)[:, 0]
        return self.body.profile.in_cells(cells, points) * before / now

    def at(self, points: Floats) -> Floats:
        before, now = (self.layout.det_at(x, points) for x in (self.body.origin, self.x))
        return self.body.profile.at(points) * before / now

    @cached_property
    def nodal(self) -> Floats:
        """The projection in each cell, with the cell's mass and no negative nodal value."""
        layout = self.layout
        points, weights = self._exact_rule
        fit = least_squares(layout.basis.values(points), weights)
        return self._with_the_masses(self.at(points) @ fit.T)

    @property
    def _exact_rule(self) -> Rule:
        """The rule that integrates a polynomial over a moved cell."""
        return quadrature(self.layout.dim, (self.layout.body_dim + 1) * self.layout.degree)

    def _with_the_masses(self, nodal: Floats) -> Floats:
        """Shift polynomials until they have the cells' masses, and flatten any that dip below 0."""
        layout, rule = self.layout, self._exact_rule
        integrals = layout.point_volumes(self.x, rule) @ layout.basis.values(rule[0])
        volumes = integrals.sum(axis=1)
        nodal = nodal + ((self.masses - (nodal * integrals).sum(axis=1)) / volumes)[:, None]
        low = np.zeros(layout.cells)
        return np.maximum(flattened(nodal, self.masses / volumes, low, low + np.inf, nodal), 0)

    @property
    def masses(self) -> Floats:
        return self.body.masses

    def errors(self) -> Floats:
        """The true density is continuous, so the jumps between cells are an error."""
        if self.layout.degree == 1:
            return self._jumps.copy()
        return np.maximum(self._jumps, self._frozen)

    @cached_property
    def _frozen(self) -> Floats:
        """The error of a wave that is even about each face, and so makes no jumps.

        A map of degree k cannot reshape the part of ρ₀ above degree k − 1. That part should have
        changed by as large a share as the rest has.
        """
        layout = self.layout
        data = self.body.profile.at(layout.points)
        stretches = layout.det(self.x) / layout.det(self.body.origin)
        unevenness, reshaping = (
            spread(layout, each, 0) / (each @ layout.weights + TINY) for each in (data, stretches)
        )
        fixed = spread(layout, data, layout.degree - 1) / (data @ layout.weights + TINY)
        # A front keeps its shape, however far that is from a polynomial.
        nodal = self.body.weight_at_nodes
        is_inside = nodal.min(axis=1) > _FRONT_SHARE * nodal.max(axis=1)
        return self.masses * is_inside * fixed * np.minimum(reshaping / (unevenness + TINY), 1)

    @cached_property
    def _jumps(self) -> Floats:
        return self._jumps_of(self.at(self.layout.basis.nodes))

    def _jumps_of(self, values: Floats) -> Floats:
        """Return each cell's L¹ distance from the continuous function with the nodes' means."""
        layout = self.layout
        counted = self._continuous_volumes
        volumes = np.broadcast_to(counted[:, None], values.shape)
        means = layout.to_nodes(values * volumes) / (layout.to_nodes(volumes) + TINY)
        return np.abs(values - means[layout.cell_nodes]).mean(axis=1) * counted

    @property
    def _continuous_volumes(self) -> Floats:
        """The volumes of the cells across which the true density is continuous, and else 0."""
        return self._volumes

    def rate_errors(self, change: Floats) -> Floats:
        return self.errors() / self.size


class PopulationDensity(MovedDensity):
    """That of one population, which rightly jumps to nothing at an interface."""

    @property
    def _continuous_volumes(self) -> Floats:
        return self._volumes * (self.body.masses > 0)


class SummedDensity(Density):
    """The total of some populations."""

    def __init__(self, body: Body, x: Floats, parts: Sequence[Density]) -> None:
        super().__init__(body, x)
        self._parts = parts

    def in_cells(self, cells: Ints, points: Floats) -> Floats:
        return np.sum([each.in_cells(cells, points) for each in self._parts], axis=0)

    @cached_property
    def nodal(self) -> Floats:
        return np.sum([each.nodal for each in self._parts], axis=0)

    @property
    def masses(self) -> Floats:
        return np.sum([each.masses for each in self._parts], axis=0)

    def errors(self) -> Floats:
        return np.sum([each.errors() for each in self._parts], axis=0)


class RecoveredDensity(Density):
    """A continuous P1 density that averages the O(h) noise of 1/J out, and keeps the mass."""

    def __init__(self, body: Body, x: Floats) -> None:
        super().__init__(body, x)
        self._values = self._recover()

    def in_cells(self, cells: Ints, points: Floats) -> Floats:
        return np.maximum((self.nodal[cells] * barycentric(points)).sum(axis=1), 0)

    @cached_property
    def nodal(self) -> Floats:
        return self._values[self.layout.cell_nodes] * (self.body.masses > 0)[:, None]

    @cached_property
    def masses(self) -> Floats:
        return self._cell_means(self._values) * self._volumes * (self.body.masses > 0)

    def errors(self) -> Floats:
        bends = self._patches.bends(self._values) * self._volumes * (self.body.masses > 0)
        return _BEND_ERROR * bends + _NOISE_ERROR * np.abs(self.masses - self.body.masses)

    @property
    def _importance(self) -> Floats:
        return self.body.masses / self._volumes

    @cached_property
    def _patches(self) -> Patches:
        return Patches(self.layout, self.x, self._volumes * (self.body.masses > 0))

    def _recover(self) -> Floats:
        """Return nodal values of a continuous density that keeps the mass where it is."""
        layout = self.layout
        masses = self.body.masses
        patches = self._patches
        # A patch's mean is the value at its centroid. The gradient carries it to the node.
        centroids = [patches.means(self._cell_means(column)) for column in self.x.T]
        offsets = (self.x - np.stack(centroids, axis=1)) * (patches.totals > TINY)[:, None]
        means = patches.sums(masses) / patches.totals
        values = means
        for _ in range(_SWEEPS):
            values = means + np.einsum("ni,ni->n", patches.slopes(values), offsets)

        # Each cell hands its mass to its nodes in proportion to these values. That changes
        # nothing for a linear density, and keeps the mass where it is.
        shares = np.clip(values, _LEAST_SHARE * means + TINY, _GREATEST_SHARE * means + TINY)
        per_share = masses / self._cell_means(shares)
        if not layout.symmetry:
            return shares * patches.sums(per_share) / patches.totals
        amounts, volumes = (
            layout.to_nodes(each[:, None] * self._hat_shares)
            for each in (per_share, self._volumes * (masses > 0))
        )
        return shares * amounts / (volumes + TINY)


def at_nodes(density: Density, nodal: Floats | None = None) -> Floats:
    """Return at each node the mean of the values that its cells have there. Collective."""
    # The first nodes of a higher degree are the vertices too.
    values = (density.nodal if nodal is None else nodal)[:, : len(density.layout.basis.nodes)]
    sums = density.layout.to_nodes(np.stack([values, np.ones_like(values)], axis=2))
    return sums[:, 0] / sums[:, 1]


def nodal_at(density: Density, points: Floats) -> Floats:
    """Return the polynomials of `nodal` at the same reference points in every cell."""
    return density.nodal @ simplex(density.layout.dim, density.degree).values(points).T
