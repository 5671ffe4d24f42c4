"""Moving a density with fronts to a new 2D mesh by way of its pressure, at the order of the map.

The pressure is smooth up to a front, where the density has an infinite slope. Cells that have been
kept take theirs along. In the others it is projected onto the continuous functions of the map's
degree, and smoothed where fronts have met. A smooth factor then puts the mass back in its place.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.linalg import cg
from scipy.spatial import KDTree

from lagfem.base.arrays import TINY, Floats, Ints, Mask
from lagfem.body.body import Body
from lagfem.body.boundaries import FREE
from lagfem.body.profile import Profile, flattened, sample_rule
from lagfem.fem.determinant import determinants
from lagfem.fem.layout import Layout
from lagfem.fem.reference import barycentric, quadrature, simplex
from lagfem.geometry.locate import locate
from lagfem.meshes.simplices import components, hat_gradients
from lagfem.remeshing.means import VertexMeans
from lagfem.remeshing.old_density import OldDensity
from lagfem.remeshing.plane import Cover

# Where fronts have met, the pressure is smoothed over this share of an edge, divided by the root of
# the degree, and up to so many edges away.
_SMOOTHING, _SMOOTHED = 0.35, 1.5
# An old front whose pressure is below this share of that in its cell has no jump.
_VANISHED = 0.1
# Within a cell the pressure stays above this share of its mean, so that all of it has friction.
_LEAST_PRESSURE = 1e-3
# At a node it stays above this share of the means round it, unless that is on a front.
_LEAST_AT_NODES = 0.05
# Samples miss the corners of a cell, so a node may exceed those round it by this factor.
_OVERSHOOT = 1.02
# If the samples miss this share of a piece's mass, the density is too rough for them.
_MISSED = 0.03
# Mass that the new cells leave out is near one within so many roots of its area.
_NEAR = 8.0
# The residual of the projection, and the barycentric coordinate of a point on an edge.
_SOLVED, _ON_AN_EDGE = 1e-11, 1e-9


def with_pressure(donor: OldDensity, cover: Cover, body: Body) -> Body | None:
    """Return a body on the cover's mesh with the donor's density, unless samples miss that."""
    layout, old, kept = body.layout, donor.density.body, cover.kept.cells
    order = np.argsort(layout.mesh.topology.original_cell_index[: layout.cells])
    stayed, cavity = order[: len(kept)], _NewCells(donor, cover, body, order[len(kept) :])
    basis = simplex(2, layout.degree + 1)
    coefficients = np.zeros((layout.cells, len(basis.nodes)))
    coefficients[cavity.cells] = cavity.pressure()
    coefficients[stayed] = _raw(donor, basis.nodes, kept) ** donor.power
    profile = Profile(2, basis.degree, _positive(layout, coefficients), donor.power)

    # Each kept cell and each piece of the cavity gets exactly its old mass.
    masses, factors = replace(body, profile=profile).masses, np.ones(layout.cells)
    factors[stayed] = old.masses[kept] / masses[stayed]
    factors[cavity.cells] = cavity.mass_ratios(masses[cavity.cells])
    if not (np.abs(factors[cavity.cells] - 1) < _MISSED).all() or not np.isfinite(factors).all():
        return None
    return replace(body, profile=profile.scaled(factors))


class _NewCells:
    """The new cells, and samples of the old density in them."""

    def __init__(self, donor: OldDensity, cover: Cover, body: Body, cells: Ints) -> None:
        self.cells, self._donor, self._cover, self._body = cells, donor, cover, body
        layout, old = body.layout, donor.density.layout
        nodes, numbers = np.unique(layout.cell_nodes[cells], return_inverse=True)
        self._nodes, self._x = numbers.reshape(len(cells), -1), body.origin[nodes]
        self._is_on_front = body.nodes_on(FREE)[nodes]
        self._replaced = np.setdiff1d(np.arange(old.cells), cover.kept.cells, assume_unique=True)

        self._points, weights = sample_rule(layout)
        places = (layout.basis.values(self._points) @ self._x[self._nodes]).reshape(-1, 2)
        hit, cell, local = locate(old, donor.points, places, self._replaced)
        values, self._hits = donor.density.in_cells(cell, local), (hit // len(weights), cell)
        # Fronts may have overlapped. Their masses add up, and their pressures do not.
        shares = np.where(barycentric(local).min(axis=1) < _ON_AN_EDGE, 0.5, 1)
        self._sums = np.bincount(hit, shares * values, len(places)).reshape(len(cells), -1)
        self._samples = np.zeros(self._sums.shape)
        np.maximum.at(self._samples.reshape(-1), hit, values**donor.power)
        gradients = layout.basis.gradients(self._points)
        det = determinants(self._x, self._nodes.astype(np.int32), gradients, layout.scale[cells])
        self._measure = det * weights * layout.volumes[cells, None]

    def pressure(self) -> Floats:
        """Return its values in each cell, at the nodes of one degree more than the map's."""
        layout, power = self._body.layout, self._donor.power
        nodal, finer = self._projected()[self._nodes], simplex(2, layout.degree + 1).nodes
        fitted = np.maximum(nodal @ layout.basis.values(self._points).T, 0) ** (1 / power)
        factors = self._factors(fitted)[self._nodes[:, :3]] @ barycentric(finer).T
        return nodal @ layout.basis.values(finer).T * factors**power

    def mass_ratios(self, masses: Floats) -> Floats:
        """Return for each cell the old mass of its connected piece, over the new one."""
        vertices, donor = self._nodes[:, :3], self._donor
        piece = components(vertices, len(self._x))[vertices[:, 0]]
        heir = np.full(donor.density.layout.cells, -1)
        heir[self._hits[1]] = self._hits[0]
        missed = self._replaced[heir[self._replaced] < 0]
        centres = donor.points[donor.density.layout.cell_nodes[missed]].mean(axis=1)
        gaps, heir[missed] = KDTree(self._x[vertices].mean(axis=1)).query(centres)
        is_far = gaps > _NEAR * np.sqrt(self._measure[heir[missed]].sum(axis=1))
        if len(self._cover.kept.cells) and donor.density.masses[missed[is_far]].any():
            # A kept cell may be nearer to what has been left out, and only new cells can take it.
            return np.full(len(masses), np.nan)
        old = donor.density.masses[self._replaced]
        wanted = np.bincount(piece[heir[self._replaced]], old, len(self._x))
        return wanted[piece] / np.bincount(piece, masses)[piece]

    def _projected(self) -> Floats:
        """Solve p − ∇·(ℓ² ∇p) = the samples, where ℓ is zero but near the buried front."""
        layout, nodes, neck = self._body.layout, self._nodes, self._cover.neck
        volumes, corners = layout.volumes[self.cells], self._x[nodes[:, :3]]
        gaps = KDTree(self._cover.buried).query(corners.mean(axis=1))[0]
        lengths = (
            _SMOOTHING
            / layout.degree**0.5
            * neck
            * np.maximum(1 - (gaps / (_SMOOTHED * neck)) ** 2, 0)
        )
        slopes = hat_gradients(corners)[:, 1:] * lengths[:, None, None]
        mass, stiffness = _reference_matrices(layout.degree)
        blocks = volumes[:, None] * (mass + (slopes @ slopes.mT).reshape(-1, 4) @ stiffness)
        rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None])
        matrix = sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())))
        weights = sample_rule(layout)[1] * volumes[:, None]
        loads = (self._samples * weights) @ layout.basis.values(self._points)

        is_open = ~self._vanishes()
        right = np.bincount(nodes.ravel(), loads.ravel())[is_open]
        matrix, values = matrix[is_open][:, is_open], np.zeros(len(self._x))
        jacobi = sparse.diags_array(1 / matrix.diagonal())
        values[is_open] = cg(matrix, right, rtol=_SOLVED, M=jacobi)[0]

        # Next to a jump, the projection overshoots on both sides.
        highs = self._around(self._around(self._samples.max(axis=1))[nodes].max(axis=1))
        lows = self._around(np.maximum(values[nodes].mean(axis=1), TINY), np.minimum)
        highs = np.maximum(_OVERSHOOT * highs, lows)
        return is_open * np.clip(values, _LEAST_AT_NODES * lows, highs)

    def _vanishes(self) -> Mask:
        """Mark the nodes on the front, unless the density has a jump there."""
        donor, front = self._donor, np.flatnonzero(self._is_on_front)
        old, rim = donor.density.body, donor.rim
        facets = old.boundary.where(old.boundary.kind == FREE)
        pressures = _raw(donor, old.layout.basis.nodes, facets.cell) ** donor.power
        on_facet = np.take_along_axis(pressures, old.layout.basis.facet_nodes[facets.side], axis=1)
        has_none = np.zeros(old.layout.cells, dtype=bool)
        has_none[facets.cell] = on_facet.mean(axis=1) < _VANISHED * pressures.max(axis=1)
        vanishes = np.zeros(len(self._x), dtype=bool)
        vanishes[front] = has_none[rim.nearest_cells(self._x[front])]
        return vanishes

    def _around(self, per_cell: Floats, extreme: np.ufunc = np.maximum) -> Floats:
        found = np.empty(len(self._x))
        found[self._nodes] = per_cell[:, None]
        extreme.at(found, self._nodes, per_cell[:, None])
        return found

    def _factors(self, fitted: Floats) -> Floats:
        """Return at each vertex the old mass round it, over the fitted one."""
        vertices, hats = self._nodes[:, :3], barycentric(self._points)
        found, wanted = (
            np.bincount(vertices.ravel(), ((each * self._measure) @ hats).ravel(), len(self._x))
            for each in (fitted, self._sums)
        )
        places, masses = self._outside()
        corners = np.unique(vertices)
        nearest = corners[KDTree(self._x[corners]).query(places)[1]]
        wanted += np.bincount(nearest, masses, len(wanted))

        # Averaging spreads mass and keeps its sum, so its transpose brings the factors back.
        means = VertexMeans(vertices, self._measure.sum(axis=1), len(found))
        found, wanted = (means.smoothed(each / means.patches) for each in (found, wanted))
        return means.smoothed(wanted / np.maximum(found, TINY))

    def _outside(self) -> tuple[Floats, Floats]:
        """Return the places and the masses of the old points that the new mesh leaves out."""
        old, cells = self._donor.density.body, self._replaced
        layout = old.layout
        places = layout.basis.values(layout.points) @ self._donor.points[layout.cell_nodes[cells]]
        masses = old.weight[cells] * layout.weights * layout.volumes[cells, None]
        is_outside = ~shapely.intersects_xy(self._cover.support.region, *places.transpose(2, 0, 1))
        return places[is_outside], masses[is_outside]


def _raw(donor: OldDensity, points: Floats, cells: Ints) -> Floats:
    """Return the old density at the same reference points in some cells."""
    old, layout = donor.density.body, donor.density.layout
    gradients, nodes = layout.basis.gradients(points), layout.cell_nodes[cells]
    before, now = (
        determinants(x, nodes, gradients, layout.scale[cells]) for x in (old.origin, donor.points)
    )
    return (
        replace(old.profile, coefficients=old.profile.coefficients[cells]).at(points) * before / now
    )


def _positive(layout: Layout, coefficients: Floats) -> Floats:
    values = coefficients @ simplex(2, layout.degree + 1).values(layout.points).T
    means = np.maximum(values @ layout.weights, _LEAST_PRESSURE * coefficients.max(axis=1) + TINY)
    return flattened(coefficients, means, _LEAST_PRESSURE * means, means + np.inf, values)


@cache
def _reference_matrices(degree: int) -> tuple[Floats, Floats]:
    """Return the means of φᵢφⱼ, and of ∂φᵢ/∂ξₐ ∂φⱼ/∂ξ_b for each a and b, as flat rows."""
    basis, (points, weights) = simplex(2, degree), quadrature(2, 2 * degree)
    values, gradients = basis.values(points), basis.gradients(points)
    stiffness = np.einsum("q,qia,qjb->abij", weights, gradients, gradients)
    return ((values.T * weights) @ values).ravel(), stiffness.reshape(4, -1)
