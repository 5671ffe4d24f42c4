"""The determinant of a piecewise polynomial map, and a proof that it is positive."""

from functools import cache

import numpy as np
import scipy

from lagfem.base.arrays import Floats, Ints, Mask
from lagfem.base.compiled import compiled
from lagfem.fem.reference import barycentric, simplex, subdivision


@compiled(error_model="numpy")
def determinants(x: Floats, cell_nodes: Ints, gradients: Floats, scale: Floats) -> Floats:
    """Return scale · det ∂x/∂ξ, of shape (cells, points), from basis gradients at the points."""
    points, nodes, dim = gradients.shape
    result = np.empty((len(cell_nodes), points))
    f = np.empty((3, 3))
    for cell in range(len(cell_nodes)):
        # Differences keep the digits of a small cell far from the origin.
        first = cell_nodes[cell, 0]
        for q in range(points):
            if dim == 2:
                a = b = c = d = 0.0
                for n in range(1, nodes):
                    u = x[cell_nodes[cell, n], 0] - x[first, 0]
                    v = x[cell_nodes[cell, n], 1] - x[first, 1]
                    a, b = a + u * gradients[q, n, 0], b + u * gradients[q, n, 1]
                    c, d = c + v * gradients[q, n, 0], d + v * gradients[q, n, 1]
                result[cell, q] = scale[cell] * (a * d - b * c)
                continue
            for i in range(dim):
                for j in range(dim):
                    entry = 0.0
                    for n in range(1, nodes):
                        entry += (x[cell_nodes[cell, n], i] - x[first, i]) * gradients[q, n, j]
                    f[i, j] = entry
            value = f[0, 0]
            if dim == 3:
                value = (
                    f[0, 0] * (f[1, 1] * f[2, 2] - f[1, 2] * f[2, 1])
                    - f[0, 1] * (f[1, 0] * f[2, 2] - f[1, 2] * f[2, 0])
                    + f[0, 2] * (f[1, 0] * f[2, 1] - f[1, 1] * f[2, 0])
                )
            result[cell, q] = scale[cell] * value
    return result


def lower_bounds(dim: int, degree: int, values: Floats) -> Floats:
    """Bound polynomials from below over the whole cell, given their values at the nodes.

    A polynomial is no smaller than its least Bernstein coefficient. Where that is not
    positive, the bound is sharpened on pieces of the cell.
    """
    bounds = (values @ _to_bernstein(dim, degree, 1)).min(axis=1)
    doubtful: Mask = bounds <= 0
    if doubtful.any():
        sharper = _to_bernstein(dim, degree, 4 if dim < 3 else 2)
        bounds[doubtful] = (values[doubtful] @ sharper).min(axis=1)
    return bounds


@cache
def _to_bernstein(dim: int, degree: int, parts: int) -> Floats:
    """Return the matrix from nodal values to the Bernstein coefficients on all pieces."""
    basis = simplex(dim, degree)
    weights = barycentric(basis.nodes)
    powers = np.rint(barycentric(basis.lattice) * degree)
    vandermonde = (weights[:, None] ** powers).prod(axis=-1)
    vandermonde *= scipy.special.factorial(degree) / scipy.special.factorial(powers).prod(axis=1)
    on_pieces = [basis.values(weights @ corners) for corners in subdivision(dim, parts)]
    return np.concatenate(np.linalg.solve(vandermonde, np.array(on_pieces))).T.copy()
