"""The Jacobian of a finite element form."""

from functools import cached_property

import numpy as np
from scipy import sparse

from lagfem.base.arrays import Floats, Ints, Mask
from lagfem.base.compiled import compiled
from lagfem.fem.layout import Layout


class CellMatrix:
    """This rank's share of a matrix, with a block for each pair of nodes that share a cell.

    Attributes:
        width: The unknowns at each node.
        rows: The row of each block.
        columns: Its column.
        pointers: The first block of each row, and then the number of blocks.
        diagonal: The block on the diagonal, for each node.
        places: For each cell, the block of each pair of its nodes.
        blocks: The entries, of shape (blocks, width, width).
    """

    def __init__(self, layout: Layout, width: int) -> None:
        self.layout = layout
        self.width = width
        pattern = _pattern(layout)
        self.pointers: Ints = pattern.indptr.astype(np.int32)
        self.columns: Ints = pattern.indices.astype(np.int32)
        self.rows: Ints = np.arange(layout.nodes, dtype=np.int32).repeat(np.diff(self.pointers))
        self.diagonal: Ints = np.flatnonzero(self.rows == self.columns)
        self.places: Ints = _places(self.pointers, self.columns, layout.cell_nodes)
        self.blocks: Floats = np.zeros((len(self.rows), width, width))

    def mass_matrix(self, density: Floats) -> sparse.csr_array:
        """Return ∫ density φᵢφⱼ, with an entry per block, for values at the quadrature points."""
        layout = self.layout
        basis = layout.basis.values(layout.points)
        products = np.einsum("pa,pb->pab", basis, basis).reshape(len(basis), -1)
        in_cells = (density * layout.point_shares * layout.volumes[:, None]) @ products
        entries = np.bincount(self.places.ravel(), in_cells.ravel(), len(self.rows))
        shape = layout.nodes, layout.nodes
        return sparse.csr_array((entries.astype(float), self.columns, self.pointers), shape)

    def column_sums(self, rows: Mask | None = None) -> Floats:
        """Add up the blocks above each other, in all rows or in some, of shape (nodes, width)."""
        blocks = self.blocks if rows is None else self.blocks * rows[self.rows, :, None]
        sums = self._by_column @ blocks.reshape(len(blocks), self.width**2)
        return sums.reshape(-1, self.width, self.width)

    @cached_property
    def _by_column(self) -> sparse.csc_array:
        count = len(self.columns)
        entries = np.ones(count), self.columns, np.arange(count + 1)
        return sparse.csc_array(entries, (self.layout.nodes, count))

    def subtract_products(self, left: Floats, right: Floats) -> None:
        """Subtract each cell's `left @ right`, whose rows and columns go node by node."""
        _subtract_products(self.blocks, self.places, left, right)


def _pattern(layout: Layout) -> sparse.csr_array:
    cells, count = layout.cell_nodes.shape
    entries = np.ones(cells * count, dtype=bool)
    pointers = np.arange(cells + 1) * count
    incidence = sparse.csr_array(
        (entries, layout.cell_nodes.ravel(), pointers), (cells, layout.nodes)
    )
    # The nodes of ghost cells are in none of this rank's, but need a diagonal too.
    identity = sparse.eye_array(layout.nodes, dtype=bool, format="csr")
    pattern = incidence.T.tocsr() @ incidence + identity
    pattern.sort_indices()
    return pattern


@compiled()
def _places(pointers: Ints, columns: Ints, cell_nodes: Ints) -> Ints:
    cells, count = cell_nodes.shape
    places = np.empty((cells, count * count), dtype=np.int32)
    for cell in range(cells):
        for a in range(count):
            for b in range(count):
                place = pointers[cell_nodes[cell, a]]
                while columns[place] != cell_nodes[cell, b]:
                    place += 1
                places[cell, a * count + b] = place
    return places


@compiled()
def _subtract_products(blocks: Floats, places: Ints, left: Floats, right: Floats) -> None:
    width = blocks.shape[1]
    count = left.shape[1] // width
    for cell in range(len(places)):
        for pair in range(count * count):
            row, column = pair // count * width, pair % count * width
            for i in range(width):
                for j in range(width):
                    product = 0.0
                    for k in range(left.shape[2]):
                        product += left[cell, row + i, k] * right[cell, k, column + j]
                    blocks[places[cell, pair], i, j] -= product
