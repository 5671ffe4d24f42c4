"""Pair sums against plain NumPy sums and finite differences."""

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lagfem.base.errors import InputError
from lagfem.kernels import Gaussian, Logarithmic, Morse, PowerLaw, Radial
from lagfem.terms.interaction import direct, logarithmic, tabulated
from lagfem.terms.interaction.pair_sum import PairSum

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
KERNELS = {
    "log": Logarithmic(0.7),
    "quadratic": PowerLaw(2, 3),
    "log and quadratic": PowerLaw(2) - Logarithmic(1),
    "singular": PowerLaw(-0.9),
    "quartic": PowerLaw(4),
    "gaussian": Gaussian(-1, 0.1),
    "morse": Morse(1, 1, 2, 0.5),
    "mixed": Logarithmic(1) + PowerLaw(2) + Radial(lambda r: np.tanh(3 * r)),
}


def cloud(count, dim, *, decades=0, seed=0):
    """Return masses, some of them zero, points that crowd towards 0, and a direction."""
    random = np.random.default_rng(seed)
    masses = random.random(count) * (random.random(count) > 0.1)
    points = random.normal(size=(count, dim)) * 10 ** (-decades * random.random((count, 1)))
    return masses, points, random.normal(size=(count, dim))


def plain_sums(kernel, masses, points, direction):
    """Return the potential, gradient and product, each with the sum of its terms' sizes."""
    d, e = points[:, None] - points, direction[:, None] - direction
    r = np.linalg.norm(d, axis=2)
    np.fill_diagonal(r, 1)
    value, first, second = np.array(kernel.derivatives(r)) * masses * (1 - np.eye(len(masses)))
    unit = d / r[..., None]
    along = (unit * e).sum(axis=2, keepdims=True) * unit
    product = second[..., None] * along + (first / r)[..., None] * (e - along)
    stiffness = (abs(second) + abs(first / r)) * np.linalg.norm(e, axis=2)
    return [
        (value.sum(axis=1), abs(value).sum(axis=1)),
        ((first[..., None] * unit).sum(axis=1), abs(first).sum(axis=1, keepdims=True)),
        (product.sum(axis=1), stiffness.sum(axis=1, keepdims=True)),
    ]


def compare(kernel, masses, points, direction, *, comm=SELF, own=slice(None)):
    sums = PairSum(comm, kernel, masses[own], points.shape[1], direct=True)
    results = [
        sums.potential(points[own]),
        sums.gradient(points[own]),
        sums.hessian_product(points[own], direction[own]),
    ]
    tolerances = [1e-10, 1e-9, 1e-6]
    if kernel.split()[2] is None:
        tolerances = [2e-14] * 3
    expected = plain_sums(kernel, masses, points, direction)
    for result, (exact, size), tolerance in zip(results, expected, tolerances, strict=True):
        assert result.shape == exact[own].shape
        # An outlier feels only the tail of a short kernel, which has no digits of its own.
        allowed = tolerance * (size[own] + 1e-2 * np.median(size))
        assert (abs(result - exact[own]) <= allowed).all()


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("name", KERNELS)
def test_matches_the_plain_sum(name, dim):
    compare(KERNELS[name], *cloud(direct.TILE + 37, dim))


@pytest.mark.parametrize("seed", range(24))
def test_random_kernels_at_any_scale_with_ten_decades_of_distance(seed):
    random = np.random.default_rng(seed)
    length = 10 ** random.uniform(-6, 6)
    kernel = [
        Logarithmic(random.normal()),
        PowerLaw(random.uniform(-0.9, 6), random.normal()),
        Gaussian(random.normal(), length * 10 ** random.uniform(-4, 2)),
        Morse(random.random(), length, random.random(), length * random.random()),
    ][seed % 4]
    masses, points, direction = cloud(random.integers(20, 150), seed % 3 + 1, decades=10, seed=seed)
    compare(kernel, masses, length * points, direction)


@pytest.mark.parametrize("name", ["log and quadratic", "morse"])
def test_far_from_the_origin(name):
    masses, points, direction = cloud(100, 2)
    compare(KERNELS[name], masses, points + 1e8, direction)


@pytest.mark.parametrize("name", KERNELS)
def test_gradient_and_product_are_derivatives_of_what_is_reported(name):
    masses, points, direction = cloud(12, 2)
    sums = PairSum(SELF, KERNELS[name], masses, 2)
    steps = 1e-3 * np.array([-3, -2, -1, 1, 2, 3])
    weights = np.array([-1, 9, -45, 45, -9, 1]) / 60e-3
    direction /= 4
    potentials, gradients = zip(
        *((sums.potential(y), sums.gradient(y)) for y in (points + h * direction for h in steps)),
        strict=True,
    )
    powers = masses[:, None] * sums.gradient(points) * direction
    assert abs(weights @ potentials @ masses / 2 - powers.sum()) < 1e-10 * abs(powers).sum()
    product = sums.hessian_product(points, direction)
    assert_allclose(np.tensordot(weights, gradients, 1), product, atol=1e-8 * abs(product).max())


def test_the_logarithm_has_full_precision():
    s = np.concatenate([np.geomspace(1e-300, 1e300, 999), np.linspace(0.5, 2, 999)])
    assert_allclose([logarithmic._log_of_root(each) for each in s], np.log(s) / 2, rtol=1e-15)


def test_the_table_follows_a_cloud_that_shrinks_and_grows():
    masses, points, direction = cloud(30, 2)
    sums = PairSum(SELF, PowerLaw(-1), masses, 2)
    for scale in (1, 1e-9, 1e9):
        exact = plain_sums(PowerLaw(-1), masses, scale * points, direction)[0][0]
        assert_allclose(sums.potential(scale * points), exact, rtol=1e-11)


@pytest.mark.parametrize(
    "function",
    [
        lambda r: r + np.exp(-(((r - 1.3) / 1e-3) ** 2)),
        lambda r: np.maximum(1.3 - r, 0) ** 4,
        lambda r: 1 - np.exp(-(r**2)),
        lambda r: np.sin(r) / r,
        lambda r: np.cos(40 * r),
    ],
)
def test_awkward_functions_are_resolved(function):
    compare(Radial(function), *cloud(200, 1))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda r: np.where(r < 1, 1.0, 0.0), "resolved near r = 1"),
        (lambda r: abs(r - 1.3), "resolved near r = 1.3"),
        (lambda r: r + np.exp(-(((r - 1.3) / 2e-5) ** 2)), r"resolved near r = 1\.(3|29)"),
        (lambda r: np.sqrt(2 - r), "not finite"),
    ],
)
def test_what_cannot_be_resolved_is_refused_on_all_ranks(function, message):
    masses, points, _ = cloud(20, 2, seed=WORLD.rank)
    with pytest.raises(InputError, match=message):
        PairSum(WORLD, Radial(function), masses, 2).potential(points)


@pytest.mark.parametrize(
    ("kernel", "value", "stiffness"),
    [
        (Gaussian(2, 0.5), 2, -8),
        (Morse(1, 1, 3, 0.5), 2, 0),
        (PowerLaw(1), 0, 0),
        (PowerLaw(2), 0, 1),
        (Radial(lambda r: r**2 * np.log(r)), 0, 0),
    ],
)
def test_coincident_points_under_a_bounded_kernel(kernel, value, stiffness):
    sums, points = PairSum(SELF, kernel, np.ones(2), 2), np.ones((2, 2))
    potential, gradient = sums.potential(points), sums.gradient(points)
    assert_allclose(potential, value, atol=1e-100)
    assert not gradient.any()
    product = sums.hessian_product(points, np.array([[1.0, 0], [0, 0]]))
    assert_allclose(product, [[stiffness, 0], [-stiffness, 0]])


@pytest.mark.parametrize("name", ["log", "singular"])
@pytest.mark.parametrize("count", [100, 9000])
@pytest.mark.parametrize("place", [0.0, np.nan, np.inf])
def test_an_infinite_sum_never_looks_finite(name, count, place):
    masses, points, direction = cloud(count, 2)
    points[:2] = place
    sums = PairSum(SELF, KERNELS[name], masses + 1, 2)
    for result in (
        sums.potential(points),
        sums.gradient(points),
        sums.hessian_product(points, direction),
    ):
        assert not np.isfinite(result[:2]).any()


@pytest.mark.parallel(quick=True)
@pytest.mark.parametrize("empty", [None, 0, -1])
@pytest.mark.parametrize("name", ["log and quadratic", "mixed"])
def test_points_spread_over_the_ranks(name, empty):
    count, holders = 600, list(range(WORLD.size))
    if empty is not None and WORLD.size > 1:
        holders.pop(empty)
    owners = np.random.default_rng(1).choice(holders, count)
    data = cloud(count, 2, decades=4)
    compare(KERNELS[name], *data, comm=WORLD, own=owners == WORLD.rank)


@pytest.mark.parallel
@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_few_points(count):
    own = np.arange(count) % WORLD.size == WORLD.rank
    _, points, direction = cloud(count, 2)
    compare(KERNELS["log"], np.ones(count), points, direction, comm=WORLD, own=own)


@pytest.mark.parallel
def test_bad_input_is_refused_on_all_ranks():
    with pytest.raises(InputError, match="masses"):
        PairSum(WORLD, KERNELS["log"], np.array([np.nan if WORLD.rank == 0 else 1]), 2)
    with pytest.raises(InputError, match="shape"):
        PairSum(WORLD, KERNELS["log"], np.ones(2), 2).potential(np.ones((2 + (WORLD.rank == 0), 2)))


def test_nothing_is_compiled_twice():
    for dim, kernel in zip([1, 2, 3, 2], list(KERNELS.values())[::2], strict=True):
        compare(kernel, *cloud(5, dim))
    compare(KERNELS["log"], *cloud(1, 1))
    assert len(tabulated._pairs.signatures) == 1
    assert len(logarithmic._potential.signatures) <= len([1, 2, 3])
