"""A matrix on the nodes times a map."""

import numpy as np
from scipy import sparse

from lagfem.base.arrays import Floats, Ints
from lagfem.base.compiled import compiled


def multiply(matrix: sparse.csr_array, vectors: Floats) -> Floats:
    """Return `matrix @ vectors`. For two columns, SciPy takes several times as long."""
    if vectors.shape[1] != 2:
        return matrix @ vectors
    return _two_columns(matrix.indptr, matrix.indices, matrix.data, vectors)


@compiled(fastmath={"reassoc", "contract"})
def _two_columns(pointers: Ints, columns: Ints, entries: Floats, vectors: Floats) -> Floats:
    result = np.empty((len(pointers) - 1, 2))
    for row in range(len(result)):
        first = second = 0.0
        # Unsigned indices spare the check for negative ones.
        for k in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
            column = np.uint64(columns[k])
            first += entries[k] * vectors[column, 0]
            second += entries[k] * vectors[column, 1]
        result[row, 0] = first
        result[row, 1] = second
    return result
