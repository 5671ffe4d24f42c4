"""Moving a density with fronts to a new 2D mesh by way of its pressure, at the order of the map.

The pressure is smooth up to a front, where the density has an infinite slope. Cells that have been
kept take theirs along. In the others it is projected onto the continuous functions of the map's
degree, and smoothed where fronts have met. A smooth factor then puts the mass back in its place.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import scipy
import shapely
from scipy import sparse

from lagfem.base.arrays import TINY, Floats, Ints, Mask
from lagfem.body.body import Body
from lagfem.body.boundaries import FREE
from lagfem.body.profile import Profile, flattened, sample_rule
from lagfem.fem.determinant import determinants
from lagfem.fem.layout import Layout
from lagfem.fem.reference import barycentric, quadrature, simplex
from lagfem.fem.symmetry import weight_at
from lagfem.geometry.locate import locate
from lagfem.meshes.simplices import components, hat_gradients
from lagfem.remeshing.means import VertexMeans
from lagfem.remeshing.old_density import OldDensity
from lagfem.remeshing.plane import NewMesh

# Where fronts have met, the pressure is smoothed over this share of an edge, divided by the root of
# the degree, and up to so many edges away.
_SMOOTHING = 0.35
_SMOOTHED_EDGES = 1.5
# An old front whose pressure is below this share of that in its cell has no jump.
_VANISHING_SHARE = 0.1
# Within a cell the pressure stays above this share of its mean, so that all of it has friction.
_LEAST_PRESSURE = 1e-3
# At a node it stays above this share of the means round it, unless that is on a front.
_LEAST_AT_NODES = 0.05
# Samples miss the corners of a cell, so a node may exceed those round it by this factor.
_OVERSHOOT = 1.02
# If the samples miss this share of a piece's mass, the density is too rough for them.
_MOST_MISSED_MASS = 0.03
# Mass that the new cells leave out is near one within so many roots of its area.
_NEAR_IN_WIDTHS = 8.0
_PROJECTION_RTOL = 1e-11
# A point with a barycentric coordinate below this is on an edge.
_ON_AN_EDGE = 1e-9


def with_pressure(old: OldDensity, new: NewMesh, body: Body) -> Body | None:
    """Return a body on the new mesh with the old density, unless samples miss that."""
    layout = body.layout
    kept = new.kept.cells
    order = np.argsort(layout.mesh.topology.original_cell_index[: layout.cells])
    stayed = order[: len(kept)]
    cavity = _NewCells(old, new, body, order[len(kept) :])
    basis = simplex(2, layout.degree + 1)
    coefficients = np.zeros((layout.cells, len(basis.nodes)))
    coefficients[cavity.cells] = cavity.pressure()
    coefficients[stayed] = _raw(old, basis.nodes, kept) ** old.power
    profile = Profile(2, basis.degree, _positive(layout, coefficients), old.power)

    # Each kept cell and each piece of the cavity gets exactly its old mass.
    masses = replace(body, profile=profile).masses
    factors = np.ones(layout.cells)
    factors[stayed] = old.density.body.masses[kept] / masses[stayed]
    factors[cavity.cells] = cavity.mass_ratios(masses[cavity.cells])
    is_close = np.abs(factors[cavity.cells] - 1) < _MOST_MISSED_MASS
    if not (is_close.all() and np.isfinite(factors).all()):
        return None
    return replace(body, profile=profile.scaled(factors))


class _NewCells:
    """The new cells, and samples of the old density in them."""

    def __init__(self, old: OldDensity, new: NewMesh, body: Body, cells: Ints) -> None:
        self.cells = cells
        self._old = old
        self._new = new
        self._body = body
        layout = body.layout
        old_layout = old.density.layout
        nodes, numbers = np.unique(layout.cell_nodes[cells], return_inverse=True)
        self._nodes = numbers.reshape(len(cells), -1)
        self._x = body.origin[nodes]
        self._is_on_front = body.nodes_on(FREE)[nodes]
        self._replaced = np.setdiff1d(
            np.arange(old_layout.cells), new.kept.cells, assume_unique=True
        )

        self._points, weights = sample_rule(layout)
        places = (layout.basis.values(self._points) @ self._x[self._nodes]).reshape(-1, 2)
        hit, cell, local = locate(old_layout, old.points, places, self._replaced)
        values = old.density.in_cells(cell, local)
        self._hits = (hit // len(weights), cell)
        # Fronts may have overlapped. Their masses add up, and their pressures do not.
        shares = np.where(barycentric(local).min(axis=1) < _ON_AN_EDGE, 0.5, 1)
        self._sums = np.bincount(hit, shares * values, len(places)).reshape(len(cells), -1)
        self._samples = np.zeros(self._sums.shape)
        np.maximum.at(self._samples.reshape(-1), hit, values**old.power)
        gradients = layout.basis.gradients(self._points)
        det = determinants(self._x, self._nodes.astype(np.int32), gradients, layout.scale[cells])
        self._areas = det * weights * layout.flat.volumes[cells, None]
        self._measure = self._areas * weight_at(layout.symmetry, places.reshape(*det.shape, 2))

    def pressure(self) -> Floats:
        """Return its values in each cell, at the nodes of one degree more than the map's."""
        layout = self._body.layout
        power = self._old.power
        nodal = self._projected()[self._nodes]
        finer = simplex(2, layout.degree + 1).nodes
        fitted = np.maximum(nodal @ layout.basis.values(self._points).T, 0) ** (1 / power)
        factors = self._factors(fitted)[self._nodes[:, :3]] @ barycentric(finer).T
        return nodal @ layout.basis.values(finer).T * factors**power

    def mass_ratios(self, masses: Floats) -> Floats:
        """Return for each cell the old mass of its connected piece, over the new one."""
        vertices = self._nodes[:, :3]
        old = self._old
        piece = components(vertices, len(self._x))[vertices[:, 0]]
        # Each old cell's mass is counted to a new cell that it overlaps, or else to the nearest.
        new_cell = np.full(old.density.layout.cells, -1)
        new_cell[self._hits[1]] = self._hits[0]
        missed = self._replaced[new_cell[self._replaced] < 0]
        centres = old.points[old.density.layout.cell_nodes[missed]].mean(axis=1)
        gaps, new_cell[missed] = scipy.spatial.KDTree(self._x[vertices].mean(axis=1)).query(centres)
        is_far = gaps > _NEAR_IN_WIDTHS * np.sqrt(self._areas[new_cell[missed]].sum(axis=1))
        if len(self._new.kept.cells) and old.density.masses[missed[is_far]].any():
            # A kept cell may be nearer to what has been left out, and only new cells can take it.
            return np.full(len(masses), np.nan)
        old_masses = old.density.masses[self._replaced]
        wanted = np.bincount(piece[new_cell[self._replaced]], old_masses, len(self._x))
        return wanted[piece] / np.bincount(piece, masses)[piece]

    def _projected(self) -> Floats:
        """Solve p − ∇·(ℓ² ∇p) = the samples, where ℓ is zero but near the buried front."""
        layout = self._body.layout
        nodes = self._nodes
        neck = self._new.neck
        volumes = layout.flat.volumes[self.cells]
        corners = self._x[nodes[:, :3]]
        gaps = scipy.spatial.KDTree(self._new.buried).query(corners.mean(axis=1))[0]
        nearness = np.maximum(1 - (gaps / (_SMOOTHED_EDGES * neck)) ** 2, 0)
        lengths = _SMOOTHING / layout.degree**0.5 * neck * nearness
        slopes = hat_gradients(corners)[:, 1:] * lengths[:, None, None]
        mass, stiffness = _reference_matrices(layout.degree)
        blocks = volumes[:, None] * (mass + (slopes @ slopes.mT).reshape(-1, 4) @ stiffness)
        rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None])
        matrix = sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())))
        weights = sample_rule(layout)[1] * volumes[:, None]
        loads = (self._samples * weights) @ layout.basis.values(self._points)

        is_open = ~self._vanishes()
        right = np.bincount(nodes.ravel(), loads.ravel())[is_open]
        matrix = matrix[is_open][:, is_open]
        values = np.zeros(len(self._x))
        jacobi = sparse.diags_array(1 / matrix.diagonal())
        values[is_open] = scipy.sparse.linalg.cg(matrix, right, rtol=_PROJECTION_RTOL, M=jacobi)[0]

        # Next to a jump, the projection overshoots on both sides.
        highs = self._around(self._around(self._samples.max(axis=1))[nodes].max(axis=1))
        lows = self._around(np.maximum(values[nodes].mean(axis=1), TINY), np.minimum)
        highs = np.maximum(_OVERSHOOT * highs, lows)
        return is_open * np.clip(values, _LEAST_AT_NODES * lows, highs)

    def _vanishes(self) -> Mask:
        """Mark the nodes on the front, unless the density has a jump there."""
        old = self._old
        front = np.flatnonzero(self._is_on_front)
        old_body = old.density.body
        facets = old_body.boundary.where(old_body.boundary.kind == FREE)
        pressures = _raw(old, old_body.layout.basis.nodes, facets.cell) ** old.power
        on_facet = np.take_along_axis(
            pressures, old_body.layout.basis.facet_nodes[facets.side], axis=1
        )
        has_none = np.zeros(old_body.layout.cells, dtype=bool)
        has_none[facets.cell] = on_facet.mean(axis=1) < _VANISHING_SHARE * pressures.max(axis=1)
        vanishes = np.zeros(len(self._x), dtype=bool)
        vanishes[front] = has_none[old.edge.nearest_cells(self._x[front])]
        return vanishes

    def _around(self, per_cell: Floats, extreme: np.ufunc = np.maximum) -> Floats:
        """Return at each node the extreme of the values in its cells."""
        found = np.empty(len(self._x))
        found[self._nodes] = per_cell[:, None]
        extreme.at(found, self._nodes, per_cell[:, None])
        return found

    def _factors(self, fitted: Floats) -> Floats:
        """Return at each vertex the old mass round it, over the fitted one."""
        vertices = self._nodes[:, :3]
        hats = barycentric(self._points)
        found, wanted = (
            np.bincount(vertices.ravel(), ((each * self._measure) @ hats).ravel(), len(self._x))
            for each in (fitted, self._sums)
        )
        places, masses = self._outside()
        corners = np.unique(vertices)
        nearest = corners[scipy.spatial.KDTree(self._x[corners]).query(places)[1]]
        wanted += np.bincount(nearest, masses, len(wanted))

        # Averaging spreads mass and keeps its sum, so its transpose brings the factors back.
        means = VertexMeans(vertices, self._measure.sum(axis=1), len(found))
        found, wanted = (means.smoothed(each / means.patches) for each in (found, wanted))
        return means.smoothed(wanted / np.maximum(found, TINY))

    def _outside(self) -> tuple[Floats, Floats]:
        """Return the places and the masses of the old points that the new mesh leaves out."""
        old_body = self._old.density.body
        cells = self._replaced
        layout = old_body.layout
        places = layout.basis.values(layout.points) @ self._old.points[layout.cell_nodes[cells]]
        masses = (old_body.weight * layout.point_shares * layout.volumes[:, None])[cells]
        is_outside = ~shapely.intersects_xy(self._new.support.region, *places.transpose(2, 0, 1))
        return places[is_outside], masses[is_outside]


def _raw(old: OldDensity, points: Floats, cells: Ints) -> Floats:
    """Return the old density at the same reference points in some cells."""
    old_body = old.density.body
    layout = old.density.layout
    gradients = layout.basis.gradients(points)
    nodes = layout.cell_nodes[cells]
    before, now = (
        determinants(x, nodes, gradients, layout.scale[cells])
        for x in (old_body.origin, old.points)
    )
    if layout.symmetry:
        before = before * layout.widening(old_body.origin, points)[cells]
        now = now * layout.widening(old.points, points)[cells]
    profile = replace(old_body.profile, coefficients=old_body.profile.coefficients[cells])
    return profile.at(points) * before / now


def _positive(layout: Layout, coefficients: Floats) -> Floats:
    """Flatten the pressure in each cell until it is positive at the quadrature points."""
    values = coefficients @ simplex(2, layout.degree + 1).values(layout.points).T
    means = np.maximum(values @ layout.weights, _LEAST_PRESSURE * coefficients.max(axis=1) + TINY)
    return flattened(coefficients, means, _LEAST_PRESSURE * means, means + np.inf, values)


@cache
def _reference_matrices(degree: int) -> tuple[Floats, Floats]:
    """Return the means of φᵢφⱼ, and of ∂φᵢ/∂ξₐ ∂φⱼ/∂ξ_b for each a and b, as flat rows."""
    basis = simplex(2, degree)
    points, weights = quadrature(2, 2 * degree)
    values = basis.values(points)
    gradients = basis.gradients(points)
    stiffness = np.einsum("q,qia,qjb->abij", weights, gradients, gradients)
    return ((values.T * weights) @ values).ravel(), stiffness.reshape(4, -1)
