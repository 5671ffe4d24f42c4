from mpi4py import MPI

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from lagfem import kernels
from lagfem.terms.interaction.gridded import GriddedSum
from lagfem.terms.interaction.pair_sum import PairSum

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
    gridded = GriddedSum(COMM, kernel, points[own], np.ones(len(own)), np.zeros(points.shape[1]))
    assert gridded.is_good
    assert gridded(masses[own]) == pytest.approx(wanted[own], abs=1e-4 * np.ptp(wanted))


def test_it_declines_a_kernel_that_the_grid_cannot_follow_and_a_cluster():
    points = np.random.default_rng(0).uniform(-1, 1, (1500, 2))
    assert not GriddedSum(
        MPI.COMM_SELF, kernels.Radial(lambda r: np.cos(90 * r)), points, np.ones(1500), np.zeros(2)
    ).is_good
    assert not GriddedSum(
        MPI.COMM_SELF, kernels.Logarithmic(1), points**21, np.ones(1500), np.zeros(2)
    ).is_good


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize(
    ("kernel", "is_smooth"),
    [(kernels.Gaussian(-2, 0.3), True), (kernels.Morse(1, 1, 0.5, 0.3), False)],
    ids=repr,
)
def test_moving_points_get_the_forces_of_the_direct_sum(dim, kernel, is_smooth):
    random = np.random.default_rng(COMM.rank)
    (points, direction), masses = (
        random.uniform(-1, 1, (2, 3000 // COMM.size, dim)),
        random.uniform(0, 1, 3000 // COMM.size),
    )
    chosen, direct = (PairSum(COMM, kernel, masses, dim, method) for method in (None, "direct"))
    for y in (points, 1.4 * points + 3):
        found, wanted = (
            (*each.evaluate(y), each.hessian_product(y, direction)) for each in (chosen, direct)
        )
        for one, other, tolerance in zip(found, wanted, (1e-7, 1e-6, 1e-4), strict=True):
            assert one == pytest.approx(other, abs=tolerance * np.abs(other).max())
    assert (chosen._pairs._convolution is not None) == is_smooth
