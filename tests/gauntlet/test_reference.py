"""The gauntlet's reference for closed flows, against known answers."""

import math
from functools import partial

import numpy as np
import pytest
from gauntlet.known_answers import SMALL_BUDGET, assert_exact, problem_of, squared
from scipy import optimize, special

from benchmarks.gauntlet.problems import domains
from benchmarks.gauntlet.problems.equations import (
    INTERNAL_ENERGIES,
    AllenCahn,
    Wasserstein,
)
from benchmarks.gauntlet.problems.kernels import Kernel
from benchmarks.gauntlet.reference.grid import Grid
from benchmarks.gauntlet.reference.ladder import solve

HEAT = Wasserstein(entropy=1.0)


def reference_of(*arguments, **options):
    return solve(problem_of(*arguments, **options), budget=SMALL_BUDGET)


@pytest.mark.parametrize(("dim", "bound"), [(1, 2e-5), (2, 2e-5), (3, 2e-4)])
def test_heat_in_a_box(dim, bound):
    def exact(x, t=0.05):
        return 1 + np.cos(np.pi * x).prod(axis=0) * math.exp(-dim * np.pi**2 * t) / 2

    blocks = np.ones({1: 1, 2: (8, 8), 3: (6, 6, 6)}[dim], bool)
    domain = domains.interval() if dim == 1 else domains.from_blocks("box", blocks)
    assert_exact(reference_of(domain, partial(exact, t=0), HEAT, 0.05), exact, bound)


def test_heat_in_an_annulus():
    def radial(k, r):
        return special.jv(1, k * r) * special.yvp(1, k) - special.yv(1, k * r) * special.jvp(1, k)

    k = optimize.brentq(lambda k: radial(k, 0.4 + 1e-6) - radial(k, 0.4 - 1e-6), 1, 2)

    def exact(x, t=0.3):
        r = np.hypot(*x)
        return 1 + radial(k, r) * (0.6 * x[0] + 0.8 * x[1]) / r * math.exp(-(k**2) * t)

    assert_exact(reference_of(domains.annulus(0.4), partial(exact, t=0), HEAT, 0.3), exact, 2e-5)


@pytest.mark.parametrize(
    ("dim", "radial", "m", "bound"),
    [(1, False, 2, 2e-4), (2, False, 2, 2e-3), (2, True, 5, 2e-3), (3, True, 3, 1e-3)],
)
def test_barenblatt(dim, radial, m, bound):
    def exact(x, t=2):
        a = dim / (dim * (m - 1) + 2)
        cap = 0.1 - a * (m - 1) / (2 * m * dim) * squared(x) * (1 + t) ** (-2 * a / dim)
        return (1 + t) ** -a * np.maximum(cap, 0) ** (1 / (m - 1))

    domain, initial = domains.free_space(dim, radial), partial(exact, t=0)
    assert_exact(reference_of(domain, initial, Wasserstein(m=m), 2, smooth=False), exact, bound)


def test_ornstein_uhlenbeck_outgrows_the_first_box():
    def exact(x, t=1):
        variance = 1 - 0.9 * math.exp(-2 * t)
        return np.exp(-((x[0] - 0.5 * math.exp(-t)) ** 2) / (2 * variance)) / math.sqrt(variance)

    equation = Wasserstein(entropy=1.0, potential=lambda x: x[0] ** 2 / 2)
    reference = reference_of(domains.free_space(1, False), partial(exact, t=0), equation, 1)
    assert_exact(reference, exact, 2e-5)


def test_porous_medium_drifts_down_a_tilt():
    def exact(x, t=1):
        cap = 0.1 - (x[0] - t) ** 2 / 12 * (1 + t) ** (-2 / 3)
        return (1 + t) ** (-1 / 3) * np.maximum(cap, 0)

    equation, initial = Wasserstein(m=2, potential=lambda x: -x[0]), partial(exact, t=0)
    reference = reference_of(domains.free_space(1, False), initial, equation, 1, smooth=False)
    assert_exact(reference, exact, 2e-4)


def test_leak_over_a_barrier():
    equation = Wasserstein(entropy=0.1, potential=lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 4)
    reference = reference_of(
        domains.interval(-2, 2), lambda x: np.exp(-((x[0] - 1) ** 2) / 0.1), equation, 1000
    )
    masses = reference.weights * reference.values
    assert masses[reference.points[:, 0] < 0].sum() / masses.sum() == pytest.approx(
        0.3273, abs=2e-4
    )


@pytest.mark.parametrize("dim", [1, 2])
def test_keller_segel_second_moment(dim):
    strength, t_end, mass = 0.4, 0.05, math.pi ** (dim / 2)
    equation = Wasserstein(entropy=1.0, kernel=Kernel("log", strength))
    domain = domains.free_space(dim, False)
    reference = reference_of(domain, lambda x: np.exp(-squared(x)), equation, t_end)
    moment = reference.weights @ (reference.values * squared(reference.points.T))
    rate = (moment - dim * mass / 2) / t_end
    assert rate == pytest.approx(2 * dim * mass - strength * mass**2, rel=3e-3)


def test_heat_passes_round_a_corner_and_not_through_it():
    """A mode of the unit square, mirrored into an ell, decays as it does in the square."""

    def exact(x, t=0.05):
        return 2 + np.cos(np.pi * x).sum(axis=0) * math.exp(-(np.pi**2) * t) / 2

    blocks = np.ones((8, 8), bool)
    blocks[4:, 4:] = False
    reference = reference_of(domains.from_blocks("ell", blocks), partial(exact, t=0), HEAT, 0.05)
    assert reference.weights.sum() == pytest.approx(3)
    assert_exact(reference, exact, 2e-5)


def test_allen_cahn_parabola():
    reference = reference_of(
        domains.interval(), lambda x: 1 - x[0] ** 2, AllenCahn(0.01), 0.5, boundary="Pinned"
    )
    values = np.interp([0.5, 0.8, 0.95], reference.points[:, 0], reference.values)
    assert values == pytest.approx([0.88168, 0.53655, 0.15923], abs=5e-5)


def test_allen_cahn_circle_shrinks_by_curvature():
    def circle(x):
        return np.tanh((0.6 - np.sqrt(squared(x))) / (math.sqrt(2) * 0.05))

    reference = reference_of(domains.ball(2), circle, AllenCahn(0.05), 20)
    lost = reference.weights @ (circle(reference.points.T) - reference.values) / 2
    assert lost == pytest.approx(2 * math.pi * 0.05**2 * 20, rel=0.02)


@pytest.mark.parametrize("name", INTERNAL_ENERGIES)
def test_pressures_belong_to_their_energies(name):
    energy, pressure = INTERNAL_ENERGIES[name]
    u = np.linspace(0.1, 3, 7)
    assert pressure(u) == pytest.approx(u * energy(u + 1e-20j).imag / 1e-20 - energy(u))


def test_refining_is_exact_for_cubics_beside_a_hole():
    blocks = np.ones((4, 4), bool)
    blocks[1:3, 1] = False
    coarse, fine = (Grid(domains.from_blocks("", blocks), level) for level in (0, 1))
    cubic = lambda x: 1 + x[0] ** 3 - 2 * x[0] * x[1] ** 3  # noqa: E731
    assert coarse.refine(cubic(coarse.points)) == pytest.approx(cubic(fine.points))
