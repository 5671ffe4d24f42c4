"""How far the curved edges of a front turn, in 2D."""

import numpy as np

from lagfem.base.arrays import Floats, Ints


def bends(x: Floats, facet_nodes: Ints) -> tuple[Floats, Floats]:
    """Return the length of each edge, and the angle by which an arc of its bulge would turn."""
    start, end = x[facet_nodes[:, 0]], x[facet_nodes[:, 1]]
    chords = (end - start) @ [1, 1j]
    inner = ((x[facet_nodes[:, 2:]] - start[:, None]) @ [1, 1j]) / chords[:, None]
    # Each point of an arc sees its ends in directions that differ by half of that angle.
    angles = 2 * np.abs(np.angle((1 - inner) / inner))
    return np.abs(chords), angles.max(axis=1, initial=0)
