from mpi4py import MPI

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from lagfem import kernels
from lagfem.terms.interaction.gridded import GriddedSum

COMM = MPI.COMM_WORLD


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(
    "kernel",
    [kernels.Logarithmic(1), kernels.Gaussian(-2, 0.5), kernels.Morse(1, 1, 0.5, 0.3)],
    ids=repr,
)
def test_the_sum_on_a_grid_agrees_with_the_direct_one(dim, kernel):
    random = np.random.default_rng(dim)
    points, masses = random.uniform(-1, 1, (1500, dim)), random.uniform(0, 1, 1500)
    table = kernel.derivatives(cdist(points, points))[0]
    np.fill_diagonal(table, 0)
    own, wanted = np.array_split(np.arange(1500), COMM.size)[COMM.rank], table @ masses
    gridded = GriddedSum(COMM, kernel, points[own], np.ones(len(own)))
    assert gridded.is_good
    assert gridded(masses[own]) == pytest.approx(wanted[own], abs=1e-4 * np.ptp(wanted))


def test_it_declines_a_kernel_that_the_grid_cannot_follow_and_a_cluster():
    points = np.random.default_rng(0).uniform(-1, 1, (1500, 2))
    assert not GriddedSum(
        MPI.COMM_SELF, kernels.Radial(lambda r: np.cos(90 * r)), points, np.ones(1500)
    ).is_good
    assert not GriddedSum(MPI.COMM_SELF, kernels.Logarithmic(1), points**21, np.ones(1500)).is_good
