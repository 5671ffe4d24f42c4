"""Finding the deformed cells that hold given points."""

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.compiled import compiled
from lagfem.fem.layout import Layout
from lagfem.fem.reference import barycentric, simplex
from lagfem.geometry.boxes import meeting
from lagfem.meshes.simplices import hat_gradients, signed_volumes

# A point this share of a cell outside it still counts as on its face.
_TOLERANCE = 1e-9
# Newton's method for a curved cell: its iterations, its longest move in the reference cell, and
# the move from which one more iteration leaves only round-off.
_ITERATIONS = 20
_LONGEST_MOVE = 0.2
_CLOSE = 1e-8


def locate(
    layout: Layout, x: Floats, points: Floats, among: Ints | None = None
) -> tuple[Ints, Ints, Floats]:
    """Return the point, the cell and the reference coordinates of each hit on this rank.

    A point on an edge or a vertex is found in all the cells that meet there, or in those of them
    that are `among` some.
    """
    # Searching the straight pieces of curved cells gives Newton's method a close start.
    basis = layout.basis
    dim = layout.dim
    among = np.arange(layout.cells) if among is None else among
    nodes = x[layout.cell_nodes[among]]
    corners = nodes[:, basis.pieces].reshape(-1, dim + 1, dim)
    low = corners.min(axis=1)
    high = corners.max(axis=1)
    margin = _TOLERANCE * (high - low).max(axis=1, keepdims=True)
    if layout.degree > 1:
        margin += 2 * _bulges(layout, nodes, corners)[:, None]
    piece, point = meeting(low - margin, high + margin, points, points)

    is_flat = signed_volumes(corners) == 0
    corners[is_flat] = corners[is_flat, :1] + simplex(dim, 1).nodes
    offsets = points[point] - corners[piece, 0]
    local = np.einsum("pij,pj->pi", hat_gradients(corners)[piece, 1:], offsets)
    cell, piece = np.divmod(piece, len(basis.pieces))
    if layout.degree > 1:
        best = np.lexsort([-barycentric(local).min(axis=1), point * len(among) + cell])
        best = best[np.diff(point[best] * len(among) + cell[best], prepend=-1) > 0]
        point = point[best]
        cell = cell[best]
        weights = np.maximum(barycentric(local[best]), 0)
        weights /= weights.sum(axis=1, keepdims=True)
        local = np.einsum("pv,pvi->pi", weights, basis.nodes[basis.pieces[piece[best]]])
        powers, to_monomials = basis.monomials
        offsets = points[point] - nodes[cell, 0]
        _invert(powers, to_monomials @ (nodes - nodes[:, :1]), cell, offsets, local)
    inside = barycentric(local).min(axis=1) >= -_TOLERANCE
    return point[inside], among[cell[inside]], local[inside]


def _bulges(layout: Layout, nodes: Floats, corners: Floats) -> Floats:
    """Return about how far each curved piece strays from the straight one."""
    basis = layout.basis
    dim = layout.dim
    weights = barycentric(simplex(dim, 3).nodes)
    curved = basis.values((weights @ basis.nodes[basis.pieces]).reshape(-1, dim)) @ nodes
    return np.abs(curved.reshape(-1, len(weights), dim) - weights @ corners).max(axis=(1, 2))


@compiled(error_model="numpy")
def _invert(powers: Ints, maps: Floats, cells: Ints, targets: Floats, local: Floats) -> None:
    """Move each start to where its cell's polynomial meets the target, or else set it to NaN."""
    dim = targets.shape[1]
    table = np.ones((dim, powers.max() + 1))
    rows = np.empty((dim, dim + 1))
    for hit in range(len(cells)):
        at = local[hit]
        move = np.inf
        for _ in range(_ITERATIONS):
            for j in range(dim):
                for power in range(1, table.shape[1]):
                    table[j, power] = table[j, power - 1] * at[j]
                rows[j, :dim] = 0.0
                rows[j, dim] = -targets[hit, j]
            # Column j gets the derivative by the j-th coordinate, and the last one the miss.
            for term in range(len(powers)):
                for j in range(dim + 1):
                    factor = float(powers[term, j]) if j < dim else 1.0
                    for axis in range(dim):
                        factor *= table[axis, max(powers[term, axis] - (axis == j), 0)]
                    for i in range(dim):
                        rows[i, j] += factor * maps[cells[hit], term, i]
            _eliminate(rows)
            move = 0.0
            for j in range(dim):
                at[j] -= min(max(rows[j, dim], -_LONGEST_MOVE), _LONGEST_MOVE)
                move += abs(rows[j, dim])
            if not move > _CLOSE:
                break
        if not move <= _CLOSE:
            at[:] = np.nan


@compiled(error_model="numpy")
def _eliminate(rows: Floats) -> None:
    """Solve a small augmented system in place, by Gauss–Jordan elimination with pivoting."""
    count = len(rows)
    for j in range(count):
        for i in range(j + 1, count):
            if abs(rows[i, j]) > abs(rows[j, j]):
                for k in range(count + 1):
                    rows[i, k], rows[j, k] = rows[j, k], rows[i, k]
        for k in range(count, j - 1, -1):
            rows[j, k] /= rows[j, j]
            for i in range(count):
                if i != j:
                    rows[i, k] -= rows[i, j] * rows[j, k]
