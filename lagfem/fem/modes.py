"""How much of a function lies in each degree, cell by cell, and what that tells of its error.

For a wave that elements of degree k carry, the share of its square that lies in degree k is also
the relative error of the rate at which it diffuses, as Ainsworth has shown.
"""

from functools import cache

import basix
import numpy as np

from lagfem.base.arrays import TINY, Floats, Ints
from lagfem.base.parallel import total
from lagfem.fem.layout import Layout
from lagfem.fem.reference import quadrature, simplex
from lagfem.meshes.simplices import CELL_NAMES


class Modes:
    """A continuous function in the orthonormal polynomials of each cell.

    Attributes:
        amplitudes: For each cell and each degree, the root mean square of that part.
    """

    def __init__(self, layout: Layout, values: Floats) -> None:
        self._layout = layout
        table, degrees = _to_modes(layout.dim, layout.degree)
        squares = (values[layout.cell_nodes] @ table) ** 2
        self.amplitudes = np.sqrt(squares @ np.eye(layout.degree + 1)[degrees])

    def decay(self) -> Floats:
        """Return for each cell about the next degree's amplitude over the highest. Collective."""
        layout = self._layout
        lower, highest = self.amplitudes[:, -2:].T
        sums = total(layout.comm, layout.volumes @ self.amplitudes[:, -2:])
        own = highest / (lower + TINY)
        if layout.degree > 2:
            # Where a function is even about a cell's centre, every other degree is missing.
            own = np.minimum(own, np.sqrt(highest / (self.amplitudes[:, -3] + TINY)))
        return np.minimum(np.maximum(own, sums[1] / (sums[0] + TINY)), 1)

    def missing(self) -> Floats:
        """Return for each cell about the mean size of what higher degrees would add. Collective."""
        return self.amplitudes[:, -1] * self.decay()


def highest_moments(layout: Layout, volumes: Floats, columns: Floats) -> Floats:
    """Return this rank's share of ∫ f φᵢ, for the part f of each column in the highest degree."""
    in_cells = _highest_products(layout.dim, layout.degree) @ columns[layout.cell_nodes]
    in_cells *= volumes[:, None, None]
    nodes = layout.cell_nodes.ravel()
    by_column = in_cells.reshape(len(nodes), columns.shape[1]).T
    return np.stack([np.bincount(nodes, each, layout.nodes) for each in by_column], axis=1)


def spread(layout: Layout, samples: Floats, degree: int) -> Floats:
    """Return for each cell the root mean square of what lies above some degree in a function.

    The function is given at the layout's points.
    """
    roots = np.sqrt(layout.weights)
    cell = basix.CellType[CELL_NAMES[layout.dim]]
    modes = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, layout.points)
    lower = np.linalg.qr((modes * roots).T)[0]
    weighted = samples * roots
    return np.linalg.norm(weighted - weighted @ lower @ lower.T, axis=1)


@cache
def _highest_products(dim: int, degree: int) -> Floats:
    table, degrees = _to_modes(dim, degree)
    highest = table[:, degrees == degree]
    return highest @ highest.T


@cache
def _to_modes(dim: int, degree: int) -> tuple[Floats, Ints]:
    """Return the matrix from nodal values to the modes' coefficients, and each mode's degree."""
    points, weights = quadrature(dim, 2 * degree)
    cell = basix.CellType[CELL_NAMES[dim]]
    modes = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, points)
    modes /= np.sqrt(modes**2 @ weights)[:, None]
    counts = [1, *(len(simplex(dim, each).nodes) for each in range(1, degree + 1))]
    degrees = np.searchsorted(counts, np.arange(len(modes)), side="right")
    return (simplex(dim, degree).values(points).T * weights) @ modes.T, degrees
