"""Bending the cells at a curved boundary."""

from collections.abc import Callable
from functools import cache

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.parallel import max_of, together
from lagfem.body.boundaries import BoundaryFacets
from lagfem.fem.layout import Layout
from lagfem.fem.reference import barycentric, simplex

# Bending may leave a cell this share of its volume at its thinnest.
_LEAST_VOLUME = 0.2
# The bend at a cell that would fold is halved so often, and then given up. That may fold its
# neighbours in turn, for up to so many rounds.
_HALVINGS = 4
_ROUNDS = 30


def curved(
    layout: Layout, x: Floats, boundary: BoundaryFacets, snap: Callable[[Floats], Floats]
) -> Floats:
    """Bend the cells at the boundary onto it, as far as they stay well shaped. Collective."""
    basis = layout.basis
    dim = layout.dim
    nodes = layout.cell_nodes[
        boundary.cell[:, None], basis.facet_nodes[boundary.side, dim:]
    ].ravel()
    shift = np.zeros_like(x)
    count = np.zeros((len(x), 1))
    with together(layout.comm):
        if len(nodes):
            shift[nodes] = snap(x[nodes]) - x[nodes]
            count[nodes] = 1
    shift = layout.summed(shift) / np.maximum(layout.summed(count), 1)
    return shifted(layout, x, blended(layout, shift))


def blended(layout: Layout, shift: Floats) -> Floats:
    """Let the inner nodes of triangles follow a shift of their edges, in place."""
    if layout.dim == 2 and layout.degree > 2:
        inner = layout.cell_nodes[:, 3 * layout.degree :]
        shift[inner] = _blending(layout.degree) @ shift[layout.cell_nodes[:, : 3 * layout.degree]]
    return shift


def shifted(layout: Layout, x: Floats, shift: Floats) -> Floats:
    """Move the nodes, but less far or not at all where a cell would fold. Collective."""
    least = _LEAST_VOLUME * layout.least_det(x)
    shift = shift.copy()
    for attempt in range(_ROUNDS):
        folded = layout.least_det(x + shift) < least
        if not max_of(layout.comm, folded) > 0:
            break
        marks = np.broadcast_to(folded[:, None], layout.cell_nodes.shape).astype(float)
        shift[layout.to_nodes(marks) > 0] *= 0.5 if attempt < _HALVINGS else 0.0
    return x + shift


@cache
def _blending(degree: int) -> Floats:
    """Return how a triangle's inner nodes follow its edges, so that the order is not lost."""
    basis = simplex(2, degree)
    weights = barycentric(basis.nodes)
    inner = weights[3 * degree :]
    matrix = np.zeros((len(inner), 3 * degree))
    for a, b, *between in basis.facet_nodes:

        def bubbles(at: Floats, a: int = a, b: int = b) -> Floats:
            return (at[:, a] * at[:, b])[:, None] * np.vander(at[:, b] - at[:, a], degree - 1)

        matrix[:, between] = bubbles(inner) @ np.linalg.inv(bubbles(weights[between]))
    return matrix
