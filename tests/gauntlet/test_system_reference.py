"""The gauntlet's reference for driven and coupled flows, against known answers."""

import math
from dataclasses import replace

import numpy as np
import pytest
from gauntlet.known_answers import assert_exact, squared
from scipy import interpolate, linalg, optimize, special

from benchmarks.gauntlet.problems import domains
from benchmarks.gauntlet.problems.data import Data, uniform
from benchmarks.gauntlet.problems.equations import Problem
from benchmarks.gauntlet.problems.formulas import formula
from benchmarks.gauntlet.problems.systems import CoupledField, Mobility, Species, System, Wall
from benchmarks.gauntlet.reference.ladder import solve

EMPTY = uniform(0.0)
ONE = formula(1.0)


def line(a, b, cells=16, **changes):
    return replace(domains.interval(a, b), cells_per_block=cells, **changes)


def square(a, b, cells=8, **changes):
    box = domains.from_blocks("box", np.ones((1, 1), bool))
    return replace(box, lower=(a, a), upper=(b, b), cells_per_block=cells, **changes)


def start(exact, is_smooth=True):
    return Data("", lambda x: exact(x, 0), 1.0, is_smooth)


def reference_of(domain, system, t_end, target=1e-3):
    if isinstance(system, Species):
        system = System({"rho": system})
    first = next(iter(system.species.values()))
    return solve(Problem(domain, first.data, system, t_end), target, budget=1e9)


def check(domain, system, exact, t_end, bound=1e-3):
    assert_exact(reference_of(domain, system, t_end, bound), lambda x: exact(x, t_end), bound)


def value(given, side=None):
    return Wall("Value", formula(given), side)


def test_growing_barenblatt():
    def exact(x, t):
        age = math.exp(t)
        return age ** (2 / 3) * np.maximum(0.1 - x[0] ** 2 / 12 * age ** (-2 / 3), 0)

    species = Species(start(exact, False), m=2.0, growth=ONE)
    check(domains.free_space(1, False), species, exact, 1)


def test_slab():
    def exact(x, t):
        k = np.pi * np.arange(1, 30)[:, None]
        return 1 - x[0] - (2 * np.sin(k * x[0]) * np.exp(-(k**2) * t) / k).sum(axis=0)

    check(line(0, 1), Species(EMPTY, 1.0, walls=(value(1, 0), value(0, 1))), exact, 0.05)


def test_slab_of_two_materials_with_a_robin_wall():
    def steady(x, t):
        return 1 - np.where(x[0] < 0.5, x[0], 0.5 + 10 * (x[0] - 0.5)) / 6.5

    mobility = Mobility(materials=formula(lambda x: np.where(x[0] < 0.5, 1, 0.1)))
    walls = (value(1, 0), Wall("Flux", formula(lambda rho: -rho), 1))
    reference = reference_of(line(0, 1, 8), Species(EMPTY, 1.0, mobility=mobility, walls=walls), 30)
    assert reference.distance(steady(reference.points.T, 30)) < 1e-5


def test_infiltration():
    species = Species(EMPTY, m=2.0, walls=(value(lambda t: t / 2, 0),))
    check(line(0, 2, 32), species, lambda x, t: np.maximum(t - x[0], 0) / 2, 1, 2e-3)


def test_moving_trap_in_a_rotating_drift():
    def exact(x, t):
        rate = -1 + 2j
        centre = (np.exp(rate * t) - 1 - rate * t) / rate**2
        variance = 0.1 + 0.1 * math.exp(-2 * t)
        return np.exp(-(np.abs(x[0] + 1j * x[1] - centre) ** 2) / (2 * variance)) / variance

    trap = formula(lambda x, t: ((x[0] - t) ** 2 + x[1] ** 2) / 2)
    species = Species(
        start(exact), 0.1, potential=trap, drift=formula(lambda x: [-2 * x[1], 2 * x[0]])
    )
    check(square(-2.4, 2.4, 16), species, exact, 0.5, 5e-3)


def test_a_matrix_and_a_tilt_between_given_values():
    matrix = np.array([[1.0, 0.4], [0.4, 0.5]])

    def exact(x, t):
        covariance = 0.1 * np.eye(2) + 2 * t * matrix
        offset = np.array(x) - t * (matrix @ [2, 1])[:, None]
        exponent = (offset * np.linalg.solve(covariance, offset)).sum(axis=0)
        return np.exp(-exponent / 2) / math.sqrt(np.linalg.det(covariance))

    species = Species(
        start(exact),
        1.0,
        potential=formula(lambda x: -2 * x[0] - x[1]),
        mobility=Mobility(matrix=matrix.tolist()),
        walls=(value(exact),),
    )
    check(square(-0.6, 0.6), species, exact, 0.1)


def test_barenblatt_is_stretched_by_a_matrix():
    matrix = np.array([[1.0, 0.5], [0.5, 0.6]])

    def exact(x, t):
        distance = (x * np.linalg.solve(matrix, x)).sum(axis=0)
        return np.maximum(0.1 - distance / 18 * (1 + t) ** (-1 / 3), 0) ** 0.5 / (1 + t) ** (1 / 3)

    species = Species(start(exact, False), m=3.0, mobility=Mobility(matrix=matrix.tolist()))
    check(square(-2, 2, 16), species, exact, 3, 2e-2)


def test_a_short_late_flux_into_a_ball_is_not_stepped_over():
    pulse = Wall("Flux", formula(lambda t: 1.0 * (0.8 < t < 0.81)))
    system = System({"rho": Species(EMPTY, 1.0, walls=(pulse,))}, switches=(0.8, 0.81))
    reference = reference_of(replace(domains.ball(3), cells_per_block=8), system, 1)
    assert reference.weights @ reference.values == pytest.approx(0.04 * math.pi, rel=1e-3)


def test_kuramoto():
    def steady(x, t):
        order = optimize.brentq(lambda r: special.i1(4 * r) / special.i0(4 * r) - r, 0.1, 1)
        return np.exp(4 * order * np.cos(x[0] - 0.5)) / (2 * np.pi * special.i0(4 * order))

    data = start(lambda x, t: (1 + np.cos(x[0] - 0.5) / 2) / (2 * np.pi))
    species = Species(data, 0.25, kernels={"rho": lambda r: -np.cos(r)})
    check(line(0, 2 * np.pi, periodic=(0,)), species, steady, 30)


def test_saturation_fills_the_bottom_and_no_more():
    """Above the full part lies a Gibbs state, whose mass fixes the height of that part."""
    height = optimize.brentq(lambda a: a + (1 - math.exp(-5 * (1 - a))) / 5 - 0.5, 0, 1)
    tilt, mobility = formula(lambda x: 5 * x[0]), Mobility(limit=1.0)
    reference = reference_of(
        line(0, 1), Species(uniform(0.5), 1.0, None, tilt, mobility=mobility), 5
    )
    assert reference.distance(np.minimum(np.exp(5 * (height - reference.points[:, 0])), 1)) < 5e-3


def test_turing_rates_with_cross_diffusion():
    # The linearisation at u = v = 1, for the mode cos πx.
    matrix = np.array([[2, -3], [4, -3]]) - np.pi**2 * np.array([[0.05, 0.02], [0, 1]])
    size = 1e-2

    def exact(x, t):
        return 1 + size * np.outer(linalg.expm(t * matrix)[:, 0], np.cos(np.pi * x[0]))

    u = Species(
        start(lambda x, t: exact(x, t)[0]),
        0.05,
        potential=formula(lambda v: 0.02 * v),
        growth=formula(lambda u, v: 2 * (u - 1) - 3 * (v - 1)),
    )
    v = Species(uniform(1.0), 1.0, source=formula(lambda u, rho: 4 * (u - 1) - 3 * (rho - 1)))
    reference = reference_of(line(0, 1), System({"u": u, "v": v}), 0.5, 1e-6)
    mode = np.cos(np.pi * reference.points[:, 0])
    amplitudes = 2 * reference.values @ (reference.weights * mode) / size
    assert amplitudes == pytest.approx(linalg.expm(0.5 * matrix)[:, 0], rel=1e-3)


def test_electrolyte():
    ions = {
        "p": Species(uniform(1.0), 1.0, potential=formula(lambda phi: phi)),
        "n": Species(uniform(1.0), 1.0, potential=formula(lambda phi: -phi)),
    }
    walls = (value(lambda x: 2 * x[0]),)
    phi = CoupledField(EMPTY, formula(0.02), formula(lambda p, n: p - n), 0.0, walls)
    reference = reference_of(line(-1, 1, 32), System(ions, {"phi": phi}), 0.2)
    p = interpolate.CubicSpline(reference.points[:, 0], reference.values[0])
    assert p([-0.95, 0, 0.95]) == pytest.approx([2.452, 0.9704, 0.3115], rel=2e-3)


@pytest.mark.parametrize(
    ("capacity", "expected"), [(0.0, [3.868, 7.296, 1.224]), (1.0, [3.384, 4.361, 1.644])]
)
def test_chemotaxis(capacity, expected):
    data = start(lambda x, t: 1 + 20 * np.exp(-squared(x - 0.3) / 0.02))
    cells = Species(data, 1.0, potential=formula(lambda c: -4 * c))
    c = CoupledField(EMPTY, ONE, formula(lambda rho, c: rho - c), capacity)
    reference = reference_of(square(0, 1), System({"rho": cells}, {"c": c}), 0.1, 2e-3)
    axis = np.unique(reference.points[:, 0])
    rho = interpolate.RectBivariateSpline(axis, axis, reference.values[0].reshape(len(axis), -1))
    assert rho.ev([0.3, 0.1, 0.7], [0.3, 0.1, 0.6]) == pytest.approx(expected, rel=3e-3)
