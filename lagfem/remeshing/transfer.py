"""Moving the density to a new mesh through the intersections of old and new pieces."""

import numpy as np

from lagfem.base.arrays import Floats, Mask
from lagfem.body.boundaries import FREE, BoundaryFacets
from lagfem.body.profile import Profile, flattened
from lagfem.fem.layout import Layout
from lagfem.fem.reference import barycentric, quadrature
from lagfem.flows.species import STIFF
from lagfem.meshes.simplices import signed_volumes
from lagfem.remeshing.means import VertexMeans
from lagfem.remeshing.old_density import OldDensity

# Where fronts have just met, the slope will soon be gone. A constant J could not take it out of
# ρ₀, and the cell would keep too high a pressure for ever. So at degree 1, ρ₀ may vary by only
# this share in cells that are more than so many layers from the front.
_INNER_VARIATION = 0.15
_FRONT_LAYERS = 5
# A stiff pressure magnifies that, and may itself vary by only about this share, even at the front.
_PRESSURE_VARIATION = 0.6
# A cell in a gap that has been closed gets this share of the density round it. Gaps are up to
# so many cells deep.
_GAP_DENSITY = 0.1
_GAP_LAYERS = 3
# A heap is spread until it is below this share of the peak. Every few sweeps, it may rise to the
# density of one more layer of cells.
_HARMLESS_HEAP = 1e-3
_MOST_SWEEPS = 200
_SWEEPS_PER_LAYER = 10


def transfer(old: OldDensity, layout: Layout, origin: Floats, boundary: BoundaryFacets) -> Profile:
    """Return the L² projection of the density, limited to be positive, with the same mass."""
    basis = layout.basis
    dim = layout.dim
    corners = origin[layout.cell_nodes[:, basis.pieces]].reshape(-1, dim + 1, dim)
    volumes = np.abs(signed_volumes(corners))
    moments, ranges, _ = old.overlaps(corners)
    # The inverse of a simplex's mass matrix.
    sums = moments.sum(axis=1, keepdims=True)
    linear = (dim + 1) * ((dim + 2) * moments - sums) / volumes[:, None]
    masses = moments.sum(axis=1).reshape(layout.cells, -1).sum(axis=1)
    nodal = linear.reshape(layout.cells, -1) @ _projection(layout).T

    table = basis.values(layout.points)
    det = layout.det(origin)
    integrals = (det * layout.weights) @ table * layout.volumes[:, None]
    volumes = integrals.sum(axis=1)
    means = np.maximum(masses / volumes, 0)
    if old.has_fronts:
        lows, highs = ranges.reshape(layout.cells, -1, 2).transpose(2, 0, 1)
        means = _without_heaps(layout, means, volumes, highs.max(axis=1))
        mass = means @ volumes
        if old.steepness > STIFF:
            means = np.maximum(means, _continued(layout, lows.min(axis=1)))
        means = _without_holes(layout, means, volumes)
        means *= mass / (means @ volumes)

    # The polynomials get those means, and are flattened into the range that is allowed.
    nodal += (means - (nodal * integrals).sum(axis=1) / volumes)[:, None]
    checked = np.hstack([nodal, nodal @ table.T])
    freedom = np.full(layout.cells, np.inf)
    if old.has_fronts and layout.degree == 1:
        most = _PRESSURE_VARIATION / max(old.steepness, 1)
        is_free = _near_front(layout, boundary) & (old.steepness <= STIFF)
        freedom[~is_free] = min(_INNER_VARIATION, most)
    low = np.maximum(1 - freedom, 0) * means
    high = (1 + freedom) * np.maximum(means, 1e-300)
    nodal = flattened(nodal, means, low, high, checked)
    return Profile(dim, layout.degree, nodal)


def _projection(layout: Layout) -> Floats:
    """Return the matrix from the corner values of a cell's pieces to its own nodal values."""
    basis = layout.basis
    points, weights = quadrature(layout.dim, 2 * layout.degree)
    corners = basis.nodes[basis.pieces]
    hats = barycentric(points)
    tables = np.array([basis.values(hats @ piece) for piece in corners])
    weighted = tables * weights[:, None] * signed_volumes(corners)[:, None, None]
    loads = np.einsum("pqn,qv->npv", weighted, hats).reshape(len(basis.nodes), -1)
    return np.linalg.solve(np.einsum("pqn,pqm->nm", weighted, tables), loads)


def _without_holes(layout: Layout, means: Floats, volumes: Floats) -> Floats:
    """Give a little of their neighbours' density to cells in gaps that have just been closed."""
    vertices = layout.cell_nodes[:, : layout.dim + 1]
    around = VertexMeans(vertices, volumes, layout.nodes)
    for _ in range(_GAP_LAYERS):
        means = np.maximum(means, _GAP_DENSITY * around(means)[vertices].mean(axis=1))
    return means


def _continued(layout: Layout, lows: Floats) -> Floats:
    """Carry the least density of each cell on into those that the old mesh did not touch.

    A stiff front would crush a cell that is not full, however slightly it moved.
    """
    vertices = layout.cell_nodes[:, : layout.dim + 1]
    for _ in range(_GAP_LAYERS):
        around = np.full(layout.nodes, np.inf)
        np.minimum.at(around, vertices, lows[:, None])
        lows = np.where(np.isfinite(lows), lows, around[vertices].min(axis=1))
    return np.where(np.isfinite(lows), lows, 0)


def _without_heaps(layout: Layout, means: Floats, volumes: Floats, peaks: Floats) -> Floats:
    """Spread the mass by which cells exceed the old density round them.

    It comes from fronts that have overlapped, or from outside the new mesh. A stiff pressure
    would make a spike of it.
    """
    vertices = layout.cell_nodes[:, : layout.dim + 1]
    spread = VertexMeans(vertices, volumes, layout.nodes)
    for sweep in range(_MOST_SWEEPS):
        if not sweep % _SWEEPS_PER_LAYER:
            around = np.zeros(layout.nodes)
            np.maximum.at(around, vertices, peaks[:, None])
            peaks = around[vertices].max(axis=1)
        excess = np.maximum(means - peaks, 0)
        if excess.max() < _HARMLESS_HEAP * peaks.max():
            break
        means = means - excess + spread(excess)[vertices].mean(axis=1)
    return means


def _near_front(layout: Layout, boundary: BoundaryFacets) -> Mask:
    """Mark the cells near a free boundary."""
    near = np.zeros(layout.cells, dtype=bool)
    near[boundary.cell[boundary.kind == FREE]] = True
    for _ in range(_FRONT_LAYERS):
        near = np.isin(layout.cell_nodes, layout.cell_nodes[near], kind="table").any(axis=1)
    return near
