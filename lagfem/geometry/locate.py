"""Finding the deformed cells that hold given points."""

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.fem.layout import Layout
from lagfem.fem.reference import barycentric, simplex
from lagfem.geometry.boxes import meeting

# A point this share of a cell outside it still counts as on its face.
_TOLERANCE = 1e-9
# Newton's method for a curved cell: its iterations, its longest move in the reference cell, and
# the relative miss from which one more iteration leaves only round-off.
_ITERATIONS, _LONGEST_MOVE, _CLOSE = 20, 0.2, 1e-8


def locate(layout: Layout, x: Floats, points: Floats) -> tuple[Ints, Ints, Floats]:
    """Return the point, the cell and the reference coordinates of each hit on this rank.

    A point on an edge or a vertex is found in all the cells that meet there.
    """
    # Searching the straight pieces of curved cells gives Newton's method a close start.
    basis, dim = layout.basis, layout.dim
    corners = x[layout.cell_nodes[:, basis.pieces]].reshape(-1, dim + 1, dim)
    low, high = corners.min(axis=1), corners.max(axis=1)
    margin = _TOLERANCE * (high - low).max(axis=1, keepdims=True)
    if layout.degree > 1:
        margin += 2 * _bulges(layout, x, corners)[:, None]
    piece, point = meeting(low - margin, high + margin, points, points)

    edges = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    inverse = np.linalg.pinv(edges)
    local = np.einsum("pij,pj->pi", inverse[piece], points[point] - corners[piece, 0])
    cell, piece = np.divmod(piece, len(basis.pieces))
    if layout.degree == 1:
        inside = barycentric(local).min(axis=1) >= -_TOLERANCE
        return point[inside], cell[inside], local[inside]

    best = np.lexsort([-barycentric(local).min(axis=1), cell, point])
    best = best[np.unique(point[best] * layout.cells + cell[best], return_index=True)[1]]
    point, cell = point[best], cell[best]
    weights = np.maximum(barycentric(local[best]), 0)
    weights /= weights.sum(axis=1, keepdims=True)
    start = np.einsum("pv,pvi->pi", weights, basis.nodes[basis.pieces[piece[best]]])
    local, found = _invert(layout, x[layout.cell_nodes[cell]] - points[point, None], start)
    return point[found], cell[found], local[found]


def _bulges(layout: Layout, x: Floats, corners: Floats) -> Floats:
    """Return about how far each curved piece strays from the straight one."""
    basis, dim = layout.basis, layout.dim
    weights = barycentric(simplex(dim, 3).nodes)
    curved = layout.positions(x, (weights @ basis.nodes[basis.pieces]).reshape(-1, dim))
    return np.abs(curved.reshape(-1, len(weights), dim) - weights @ corners).max(axis=(1, 2))


def _invert(layout: Layout, nodes: Floats, local: Floats) -> tuple[Floats, Floats]:
    """Find where in each cell the map with these nodes vanishes."""
    size = np.abs(nodes).max(axis=(1, 2))
    active = np.arange(len(local))
    for _ in range(_ITERATIONS):
        if not len(active):
            break
        miss = np.einsum("pn,pni->pi", layout.basis.values(local[active]), nodes[active])
        slope = nodes[active].transpose(0, 2, 1) @ layout.basis.gradients(local[active])
        slope[np.linalg.det(slope) == 0] = np.eye(layout.dim)
        move = np.linalg.solve(slope, miss[:, :, None])[:, :, 0]
        local[active] -= np.clip(move, -_LONGEST_MOVE, _LONGEST_MOVE)
        active = active[np.abs(miss).max(axis=1) > _CLOSE * size[active]]
    found = barycentric(local).min(axis=1) >= -_TOLERANCE
    found[active] = False
    return local, found
