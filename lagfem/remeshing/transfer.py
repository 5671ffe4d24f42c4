"""Moving the density to a new mesh through the intersections of old and new pieces."""

import numpy as np
import shapely
from scipy.spatial import KDTree

from lagfem.arrays import Floats, Ints, Mask
from lagfem.fem.layout import Layout
from lagfem.fem.reference import barycentric, quadrature, signed_volumes
from lagfem.profile import Profile, flattened
from lagfem.remeshing.source import Source


def transfer(source: Source, layout: Layout, origin: Floats) -> Profile:
    """Return the L² projection of the density, limited to be positive, with the same mass."""
    basis, dim = layout.basis, layout.dim
    corners = origin[layout.cell_nodes[:, basis.pieces]].reshape(-1, dim + 1, dim)
    volumes = np.abs(signed_volumes(corners))
    moments = _moments(source, corners, volumes)
    # The inverse of a simplex's mass matrix.
    linear = (
        (dim + 1) * ((dim + 2) * moments - moments.sum(axis=1, keepdims=True)) / volumes[:, None]
    )
    masses = moments.sum(axis=1).reshape(layout.cells, -1).sum(axis=1)
    nodal = linear.reshape(layout.cells, -1) @ _projection(layout).T

    table, det = basis.values(layout.points), layout.det(origin)
    integrals = (det * layout.weights) @ table * layout.volumes[:, None]
    volumes = integrals.sum(axis=1)
    means = _without_holes(layout, masses / volumes, volumes)
    nodal += (means - (nodal * integrals).sum(axis=1) / volumes)[:, None]
    checked = np.hstack([nodal, nodal @ table.T])
    nodal = flattened(nodal, means, 0 * means, np.full(layout.cells, np.inf), checked)
    return Profile(dim, layout.degree, nodal)


def _moments(source: Source, corners: Floats, volumes: Floats) -> Floats:
    """Return ∫ρλ over each target piece, for each of its barycentric coordinates λ."""
    dim = corners.shape[2]
    heavy = np.flatnonzero(source.masses > 0)
    old, new = _candidates(source.corners[heavy], corners)
    old = heavy[old]
    # In the target's own coordinates, every target is the unit simplex at any scale.
    inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    local = (source.corners[old] - corners[new, :1]) @ inverse[new]
    meets = barycentric(local).max(axis=1).min(axis=1) > 1e-12
    old, new, local = old[meets], new[meets], local[meets]
    pair, shared = _clip_intervals(local) if dim == 1 else _clip_triangles(local)
    old, new = old[pair], new[pair]

    edges = source.corners[:, 1:] - source.corners[:, :1]
    rises = (source.values[:, 1:] - source.values[:, :1])[:, :, None]
    slopes = np.linalg.solve(edges, rises)
    weights = barycentric(shared)
    offsets = weights @ corners[new] - source.corners[old, :1]
    values = source.values[old, :1] + (offsets @ slopes[old])[:, :, 0]
    sizes = np.abs(np.linalg.det(shared[:, 1:] - shared[:, :1])) * volumes[new]
    parts = np.einsum("pv,pva->pa", values + values.sum(axis=1, keepdims=True), weights)
    parts *= sizes[:, None] / ((dim + 1) * (dim + 2))
    moments = np.stack([np.bincount(new, part, len(corners)) for part in parts.T], axis=1)

    # What lies outside the new mesh goes to the nearest piece.
    lost = source.masses - np.bincount(old, parts.sum(axis=1), len(source.masses))
    outside = np.flatnonzero(lost > 1e-12 * source.masses)
    nearest = KDTree(corners.mean(axis=1)).query(source.corners[outside].mean(axis=1))[1]
    return moments + np.bincount(nearest, lost[outside], len(corners))[:, None] / (dim + 1)


def _candidates(old: Floats, new: Floats) -> tuple[Ints, Ints]:
    """Return the pairs of simplices whose bounding boxes meet."""

    def boxes(corners: Floats) -> Floats:
        low, high = corners.min(axis=1), corners.max(axis=1)
        return shapely.box(low[:, 0], low[:, -1], high[:, 0], high[:, -1])

    first, second = shapely.STRtree(boxes(new)).query(boxes(old))
    return first, second


def _clip_intervals(local: Floats) -> tuple[Ints, Floats]:
    return np.arange(len(local)), np.clip(local, 0, 1)


def _clip_triangles(local: Floats) -> tuple[Ints, Floats]:
    """Cut triangles down to the unit triangle, and return the result as fans of triangles."""
    polygons = shapely.polygons(local)
    try:
        # The unit triangle is the meet of two squares, and GEOS clips to squares much faster.
        for _ in range(2):
            polygons = shapely.transform(shapely.clip_by_rect(polygons, 0, 0, 1, 1), _mirrored)
        points, owner = shapely.get_coordinates(polygons, return_index=True)
    except shapely.errors.GEOSException:
        unit = shapely.Polygon([(0, 0), (1, 0), (0, 1)])
        polygons = shapely.intersection(shapely.polygons(local), unit)
        points, owner = shapely.get_coordinates(polygons, return_index=True)
    inside: Mask = owner[1:] == owner[:-1]
    first, second = np.searchsorted(owner, owner[1:][inside]), np.flatnonzero(inside)
    fan = (second > first) & (points[second + 1] != points[first]).any(axis=1)
    first, second = first[fan], second[fan]
    return owner[first], points[np.stack([first, second, second + 1], axis=1)]


def _mirrored(points: Floats) -> Floats:
    return np.stack([1 - points[:, 0] - points[:, 1], points[:, 1]], axis=1)


def _projection(layout: Layout) -> Floats:
    """Return the matrix from the corner values of a cell's pieces to its own nodal values."""
    basis = layout.basis
    points, weights = quadrature(layout.dim, 2 * layout.degree)
    corners, hats = basis.nodes[basis.pieces], barycentric(points)
    tables = np.array([basis.values(hats @ piece) for piece in corners])
    weighted = tables * weights[:, None] * signed_volumes(corners)[:, None, None]
    loads = np.einsum("pqn,qv->npv", weighted, hats).reshape(len(basis.nodes), -1)
    return np.linalg.solve(np.einsum("pqn,pqm->nm", weighted, tables), loads)


def _without_holes(layout: Layout, means: Floats, volumes: Floats) -> Floats:
    """Give a little of their neighbours' density to cells in gaps that have just been closed."""
    vertices = layout.cell_nodes[:, : layout.dim + 1]
    mass, means = means @ volumes, np.maximum(means, 0)
    patches = np.maximum(np.bincount(vertices.ravel(), volumes.repeat(layout.dim + 1)), 1e-300)
    for _ in range(3):
        around = np.bincount(vertices.ravel(), (means * volumes).repeat(layout.dim + 1)) / patches
        means = np.maximum(means, 0.1 * around[vertices].mean(axis=1))
    return means * (mass / (means @ volumes))
