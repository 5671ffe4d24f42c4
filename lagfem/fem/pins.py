"""Unknowns that a step does not solve for, because their values are given."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np

from lagfem.base.arrays import Floats, Ints, Mask
from lagfem.fem.layout import Layout


class BlockMatrix(Protocol):
    """This rank's share of a Jacobian, as width × width blocks between pairs of nodes.

    Attributes:
        diagonal: The block on the diagonal, for each node.
    """

    layout: Layout

    @property
    def width(self) -> int: ...
    @property
    def rows(self) -> Ints: ...
    @property
    def columns(self) -> Ints: ...
    @property
    def diagonal(self) -> Ints: ...
    @property
    def blocks(self) -> Floats: ...


def pin(matrix: BlockMatrix, pinned: Mask, ties: Iterable[tuple[int, int, Floats]] = ()) -> Floats:
    """Make the rows of pinned unknowns say that they keep their given values. Collective.

    Args:
        matrix: The Jacobian.
        pinned: The unknowns, of shape (nodes, width).
        ties: A column, another on which its given values depend, and the derivative by that.

    Returns:
        The size of the diagonal for each of this rank's own unknowns.
    """
    layout = matrix.layout
    blocks = matrix.blocks
    each = np.arange(matrix.width)
    sizes = np.abs(layout.summed(blocks[matrix.diagonal[:, None], each, each], ghosts=False))
    if pinned.any():
        blocks[pinned[matrix.rows]] = 0
        own = matrix.diagonal[: layout.owned]
        pinned = pinned[: layout.owned]
        sizes[(sizes == 0) & pinned] = 1
        blocks[own[:, None], each, each] += sizes * pinned
        for column, other, slopes in ties:
            blocks[own, column, other] -= (sizes * pinned)[:, column] * slopes[: layout.owned]
    return sizes
