from mpi4py import MPI

import numpy as np
import pytest

from lagfem.terms.interaction.gridded import distances
from lagfem.terms.interaction.halo import Halo

COMM = MPI.COMM_WORLD


@pytest.mark.parallel
@pytest.mark.parametrize("periods", [(0.0,), (1.0, 0.0), (0.0, 0.0, 1.0)])
@pytest.mark.parametrize("idle_ranks", [0, 1])
def test_a_rank_gets_the_points_within_reach_and_few_others(periods, idle_ranks):
    periods, reach = np.array(periods), 0.02
    points = np.random.default_rng(0).uniform(0, 1, (2000, len(periods)))
    busy = max(COMM.size - idle_ranks, 1)
    own = np.flatnonzero((points[:, 0] * busy).astype(int) == COMM.rank)
    known = Halo(COMM, points[own], reach, periods if periods.any() else None)(own)
    needed = np.flatnonzero((distances(points[own], points, periods) < reach).any(axis=0))
    assert np.array_equal(known[: len(own)], own) and len(set(known)) == len(known)
    assert set(needed) <= set(known)
    assert len(known) - len(own) < len(points) / 5
