"""The points of other ranks that are near this rank's, so that no rank needs them all."""

import numpy as np
import scipy

from lagfem.base.arrays import Floats, Ints, row_numbers
from lagfem.base.parallel import Comm, exchanged

# Ranks tell each other which boxes they occupy. A box is this many reaches wide.
_BOX = 2.0


class Halo:
    """Fetches values for at least the foreign points within a reach. All is collective."""

    def __init__(
        self, comm: Comm, points: Floats, reach: float, periods: Floats | None = None
    ) -> None:
        """Take this rank's points as (n, dim), and 0 as the period of an axis that has none."""
        self._comm = comm
        self._wanted: list[Ints] = []
        if comm.size == 1:
            return
        corners = np.floor(points / (_BOX * reach))
        box = row_numbers(corners)
        corners = corners[np.unique(box, return_index=True)[1]] * (_BOX * reach)
        for rank, theirs in enumerate(comm.allgather(corners)):
            tree = scipy.spatial.KDTree(
                theirs[:0] if rank == comm.rank else theirs, boxsize=periods
            )
            gaps = tree.query(corners, p=np.inf, distance_upper_bound=(_BOX + 1) * reach)[0]
            self._wanted.append(np.flatnonzero(np.isfinite(gaps)[box]))

    def __call__(self, values: Floats) -> Floats:
        """Extend an array whose last axis runs over this rank's points."""
        if not self._wanted:
            return values
        received = exchanged(self._comm, [values[..., wanted] for wanted in self._wanted])
        return np.ascontiguousarray(np.concatenate([values, *received], axis=-1))
