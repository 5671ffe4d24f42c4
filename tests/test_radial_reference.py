"""The radial reference solver, against itself, exact solutions and known figures."""

import numpy as np
import pytest
from scipy.integrate import quad

from benchmarks import radial


def in_the_plane(profile):
    return lambda points: profile(np.linalg.norm(points, axis=1))


@pytest.mark.parametrize("case", [radial.bump, radial.steep_bump])
def test_profile_is_converged(case):
    assert radial.l1_error(in_the_plane(case()), case(degree=72)) < 1e-10


def test_bump_matches_known_figures():
    profile = radial.bump()
    assert profile(0.0) == pytest.approx(0.378921, abs=5e-7)
    assert profile.front == pytest.approx(1.4750, abs=5e-5)


@pytest.mark.parametrize("case", [radial.bump, radial.steep_bump])
def test_mass_is_conserved(case):
    # Collocation does not conserve mass by construction, so this checks the equation.
    from_start, _ = quad(lambda r: 2 * np.pi * r * radial.bump_initial_density(r, case().m), 0, 1)
    assert case().mass == pytest.approx(from_start, rel=1e-9)


@pytest.mark.parametrize("m", [2, 3, 5])
def test_barenblatt_is_reproduced(m):
    t, alpha = 2.0, 1 / m
    k = alpha * (m - 1) / (4 * m)
    profile = radial.porous_medium(m, lambda s: np.full_like(s, 0.1), np.sqrt(0.1 / k), t)

    front = np.sqrt(0.1 / k * (1 + t) ** alpha)
    r = np.linspace(0, 1.5 * front, 101)
    exact = np.maximum(0.1 - k * r**2 / (1 + t) ** alpha, 0) ** (1 / (m - 1)) / (1 + t) ** alpha
    assert profile.front == pytest.approx(front, rel=1e-9)
    np.testing.assert_allclose(profile(r), exact, rtol=1e-8)


@pytest.mark.parametrize(
    ("t", "amplitude", "peak", "rounding"),
    [
        (0.0, 5 * np.pi, 5 * np.pi, 1e-12),
        (0.05, 5 * np.pi, 31.22, 5e-3),
        (0.1, 5 * np.pi, 84.07, 5e-3),
        (0.15, 5 * np.pi, 689, 0.5),
        (0.2, 1.0, 0.6113, 5e-5),
    ],
)
def test_keller_segel_matches_known_figures(t, amplitude, peak, rounding):
    assert radial.keller_segel_peak(t, amplitude=amplitude) == pytest.approx(peak, abs=rounding)


def test_keller_segel_is_converged():
    finer = radial.keller_segel_peak(0.15, degree=96)
    assert radial.keller_segel_peak(0.15) == pytest.approx(finer, rel=1e-8)


@pytest.mark.parametrize(("t", "message"), [(0.2, "blow-up"), (-0.1, "negative")])
def test_keller_segel_refuses_times_without_a_solution(t, message):
    with pytest.raises(ValueError, match=message):
        radial.keller_segel_peak(t)


@pytest.mark.parametrize("case", [radial.bump, radial.steep_bump])
def test_l1_error_measures_an_error_that_is_not_radial(case):
    def tilted(points):
        cosine = points[:, 0] / np.linalg.norm(points, axis=1)
        return in_the_plane(case())(points) * (1 + 0.01 * cosine)

    assert radial.l1_error(tilted, case()) == pytest.approx(0.02 / np.pi, rel=1e-4)


@pytest.mark.parametrize("stretch", [0.99, 0.9999, 1.0001, 1.01])
def test_l1_error_sees_a_misplaced_front(stretch):
    profile = radial.steep_bump()

    def stretched(r):
        return profile(r / stretch)

    def integrand(r):
        return 2 * np.pi * r * abs(stretched(r) - profile(r))

    inner, outer = sorted([profile.front, stretch * profile.front])
    exact = (quad(integrand, 0, inner)[0] + quad(integrand, inner, outer)[0]) / profile.mass
    assert radial.l1_error(in_the_plane(stretched), profile) == pytest.approx(exact, rel=0.02)
