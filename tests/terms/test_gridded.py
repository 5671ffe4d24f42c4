from mpi4py import MPI

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from lagfem import kernels
from lagfem.terms.interaction.gridded import GriddedSum, distances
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


def cloud(kind, count, dim):
    random = np.random.default_rng(0)
    points = random.uniform(-1, 1, (count, dim))
    if kind == "peak":
        return points * np.abs(points).max(axis=1, keepdims=True) ** 2
    return points if kind == "even" else points / 50 + points[random.integers(3, size=count)]


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize(
    ("kernel", "dim", "kind", "count", "is_nested"),
    [
        (kernels.Gaussian(-2, 0.3), 2, "even", 3000, False),
        (kernels.Morse(1, 1, 0.5, 0.3), 1, "even", 3000, False),
        (kernels.Logarithmic(1), 1, "peak", 6000, True),
        (kernels.Morse(1, 1, 0.5, 0.3), 2, "peak", 6000, True),
        (kernels.Radial(np.sqrt), 2, "clumps", 6000, True),
        (kernels.PowerLaw(-1), 3, "even", 16000, False),
    ],
    ids=str,
)
def test_moving_points_get_the_forces_of_the_direct_sum(kernel, dim, kind, count, is_nested):
    random, points = (
        np.random.default_rng(COMM.rank),
        cloud(kind, count, dim)[COMM.rank :: COMM.size],
    )
    direction, masses = random.normal(size=points.shape), random.uniform(0, 1, len(points))
    fast, direct = (PairSum(COMM, kernel, masses, dim, direct=each) for each in (False, True))
    for y in (points, 0.8 * points + 3):
        found, wanted = (
            (s.potential(y), s.gradient(y), s.hessian_product(y, direction)) for s in (fast, direct)
        )
        for one, other, tolerance in zip(found, wanted, (1e-6, 1e-5, 1e-3), strict=True):
            assert np.abs(one - other).mean() < tolerance * np.abs(other).mean()
        assert not fast.is_exact and (len(fast._pairs._parts) > 1) == is_nested


def test_the_force_on_grids_is_the_gradient_of_their_energy():
    points, masses = cloud("peak", 6000, 2), np.full(6000, 1e-3)
    sums, shift = (
        PairSum(MPI.COMM_SELF, kernels.Morse(1, 1, 0.5, 0.3), masses, 2),
        1e-5 * np.sin(9 * points),
    )
    work = np.vdot(masses[:, None] * sums.gradient(points), shift)
    after, before = (masses @ sums.potential(points + sign * shift) / 2 for sign in (1, -1))
    assert (after - before) / 2 == pytest.approx(work, rel=1e-7)


@pytest.mark.parametrize("count", [40, 160])
@pytest.mark.parametrize("kernel", [kernels.Morse(1, 1, 0.5, 0.3), kernels.PowerLaw(2)], ids=repr)
def test_a_kernel_that_reaches_round_a_period_is_summed_on_a_grid(count, kernel):
    axis, periods = np.arange(count) / count, np.ones(2)
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    gridded = GriddedSum(MPI.COMM_SELF, kernel, points, np.ones(len(points)), periods)
    assert gridded.is_good
    masses = np.exp(np.sin(2 * np.pi * points @ [1, 2]) + np.cos(2 * np.pi * points[:, 0]))
    apart = distances(points[::97], points, periods)
    wanted = np.where(apart > 0, kernel.derivatives(apart)[0], 0) @ masses
    assert gridded(masses)[::97] == pytest.approx(wanted, abs=6 / count**2 * np.ptp(wanted))
