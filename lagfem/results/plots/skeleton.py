"""The edges and facets of a frame's parent cells, without those that only divide a cell."""

from itertools import combinations

import numpy as np

from lagfem.base.arrays import Ints, Mask


def faces(cells: Ints, size: int) -> Ints:
    """List every set of `size` vertices of every simplex, sorted, simplex by simplex."""
    subsets = list(combinations(range(cells.shape[1]), size))
    return np.sort(cells[:, subsets], axis=2).reshape(-1, size)


def boundary(cells: Ints) -> tuple[Ints, Ints]:
    """Return the facets that belong to only one simplex, and that simplex for each."""
    facets = faces(cells, cells.shape[1] - 1)
    outer = np.flatnonzero(_copies(facets) == 1)
    return facets[outer], outer // cells.shape[1]


def parent_faces(cells: Ints, parent: Ints, size: int) -> Ints:
    """Return the edges (size 2) or triangles (3) that lie along those of the parent cells."""
    rows = faces(cells, size)
    # Whatever lies inside a cell, or inside one of its sides, is shared by two of its pieces.
    tagged = np.column_stack([rows, np.repeat(parent, len(rows) // len(cells))])
    rows = rows[_copies(tagged) == 1]
    return rows[np.unique(_labels(rows), return_index=True)[1]]


def among(rows: Ints, others: Ints) -> Mask:
    """Say which of the rows occur in `others`."""
    labels = _labels(np.concatenate([rows, others]))
    return np.isin(labels[: len(rows)], labels[len(rows) :])


def _copies(rows: Ints) -> Ints:
    labels = _labels(rows)
    return np.bincount(labels)[labels]


def _labels(rows: Ints) -> Ints:
    """Number the distinct rows. Several times faster than `np.unique` along an axis."""
    order = np.lexsort(rows.T)
    labels = np.zeros(len(rows), dtype=np.int64)
    labels[order[1:]] = np.cumsum(np.diff(rows[order], axis=0).any(axis=1))
    return labels
