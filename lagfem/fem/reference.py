"""Tables on the reference simplex."""

import itertools
from functools import cache, cached_property

import basix
import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.meshes.simplices import CELL_NAMES, outward_facets, signed_volumes

# Between equally spaced nodes on a wall, pressure could make an edge bulge through it.
VARIANT = basix.LagrangeVariant.gll_warped


class Simplex:
    """The Lagrange basis of one degree. The vertices are its first nodes."""

    def __init__(self, dim: int, degree: int) -> None:
        self.dim = dim
        self.degree = degree
        self._element = basix.create_element(
            basix.ElementFamily.P,
            basix.CellType[CELL_NAMES[dim]],
            degree,
            VARIANT,
        )
        self.nodes: Floats = self._element.points

    def values(self, points: Floats) -> Floats:
        """Return the basis, of shape (points, nodes)."""
        return self._element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]

    def gradients(self, points: Floats) -> Floats:
        """Return the basis gradients, of shape (points, nodes, dim)."""
        table = self._element.tabulate(1, np.ascontiguousarray(points))[1:, :, :, 0]
        return np.ascontiguousarray(table.transpose(1, 2, 0))

    @cached_property
    def monomials(self) -> tuple[Ints, Floats]:
        """The powers of each monomial, and the matrix from nodal values to their coefficients."""
        powers = np.indices((self.degree + 1,) * self.dim).reshape(self.dim, -1).T
        powers = powers[powers.sum(axis=1) <= self.degree]
        return powers, np.linalg.inv((self.nodes[:, None] ** powers).prod(axis=2))

    @cached_property
    def lattice(self) -> Floats:
        """Equally spaced points, in the order of the nodes."""
        cell, variant = self._element.cell_type, basix.LagrangeVariant.equispaced
        return basix.create_element(basix.ElementFamily.P, cell, self.degree, variant).points

    @cached_property
    def facet_nodes(self) -> Ints:
        """The nodes on each facet, its vertices first."""
        return np.array(self._element.entity_closure_dofs[self.dim - 1])

    @cached_property
    def pieces(self) -> Ints:
        """The positively oriented simplices into which the nodes cut the cell."""
        corners = subdivision(self.dim, self.degree)
        return np.linalg.norm(corners[:, :, None] - self.lattice, axis=-1).argmin(axis=-1)

    @cached_property
    def facet_pieces(self) -> Ints:
        """The faces of the pieces on each facet, of shape (facets, faces, dim), facing out."""
        faces = outward_facets(self.pieces)
        return np.array([faces[np.isin(faces, on).all(axis=1)] for on in self.facet_nodes])


@cache
def simplex(dim: int, degree: int) -> Simplex:
    """Return the shared tables."""
    return Simplex(dim, degree)


def exact_degree(dim: int, degree: int) -> int:
    """Return the least degree from `degree` on whose rule has only positive weights."""
    return next(d for d in itertools.count(degree) if _rule(dim, d)[1].min() > 0)


def quadrature(dim: int, degree: int) -> tuple[Floats, Floats]:
    """Return points and positive weights that sum to 1, exact up to `degree`."""
    return _rule(dim, exact_degree(dim, degree))


def facet_quadrature(dim: int, degree: int) -> Floats:
    """Return the points of `quadrature` on each facet of the cell, as (facets, points, dim)."""
    points = quadrature(dim - 1, degree)[0] if dim > 1 else np.zeros((1, 0))
    cell = simplex(dim, 1)
    return barycentric(points) @ cell.nodes[cell.facet_nodes]


def least_squares(table: Floats, weights: Floats) -> Floats:
    """Return the matrix that fits a basis, tabulated at the points of a rule, to values there."""
    return np.linalg.solve((table.T * weights) @ table, table.T * weights)


def barycentric(points: Floats) -> Floats:
    """Return the barycentric coordinates of reference points."""
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


@cache
def subdivision(dim: int, parts: int) -> Floats:
    """Return the corners of Freudenthal's parts**dim positively oriented pieces."""
    pieces = []
    for start in itertools.product(range(parts), repeat=dim):
        for order in itertools.permutations(range(dim)):
            path = np.cumsum([start, *np.eye(dim)[list(order)]], axis=0)
            corners = -np.diff(path, append=0, axis=1) / parts
            if corners.min() >= 0:
                if signed_volumes(corners) < 0:
                    corners[[0, 1]] = corners[[1, 0]]
                pieces.append(corners)
    return np.array(pieces)


@cache
def _rule(dim: int, degree: int) -> tuple[Floats, Floats]:
    points, weights = basix.make_quadrature(basix.CellType[CELL_NAMES[dim]], degree)
    return points, weights / weights.sum()
