"""Thin films: drops with a moving contact line, and films in a container."""

import numpy as np
import pytest
import ufl
from drops import actions, cap, dome, front_radii, pieces, radius, ripple, unit_ball
from invariants import balanced_solve, checked_solve, l1_error, scattered, unclipped_range

import lagfem as lf
from benchmarks.gauntlet.fronts.reference.sliding import sliding_drop

pytestmark = pytest.mark.filterwarnings("error::lagfem.LagfemWarning")

WETTING = lf.GradientEnergy() + lf.Cohesion(0.5)


def source_drop(dim, t):
    width = (1 + 8 * (dim + 2) * (dim + 4) * t) ** (1 / (dim + 4))
    return width, lambda x: (1 - (x[:dim] ** 2).sum(axis=0) / width**2).clip(0) ** 2 / width**dim


@pytest.mark.parametrize(
    ("dim", "h"),
    [
        pytest.param(1, 0.1, marks=pytest.mark.parallel(quick=True)),
        pytest.param(2, 0.25, marks=[pytest.mark.slow, pytest.mark.parallel]),
    ],
)
def test_the_source_drop(dim, h):
    flow = lf.WassersteinFlow(unit_ball(dim, h), source_drop(dim, 0)[1], lf.GradientEnergy())
    solution = checked_solve(flow, 0.2)
    width, exact = source_drop(dim, 0.2)
    assert front_radii(solution) == pytest.approx(width, rel=5e-3)
    assert l1_error(solution, exact, scattered([-2] * dim, [2] * dim)) < 5e-3


@pytest.mark.parametrize("mobility", [None, lambda rho: rho], ids=["Hele-Shaw", "slip"])
@pytest.mark.parametrize("dim", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_drop_comes_to_rest_as_a_cap(dim, mobility):
    solution = checked_solve(cap(dim, 0.15 * dim, mobility), np.inf)
    mass = 4 / 3 + 0.4 * 4 / 15 if dim == 1 else np.pi / 2 + 0.4 * np.pi / 12
    exact = np.sqrt(1.5 * mass) if dim == 1 else (4 * mass / np.pi) ** (1 / 3)
    assert solution.status == "steady"
    centre = np.zeros(dim)
    centre[0] = solution.integral(lambda x, rho: x[0] * rho) / mass
    assert np.linalg.norm(solution.front() - centre, axis=1) == pytest.approx(exact, rel=1e-3)
    assert solution.density_at([centre]) == pytest.approx(exact / 2, rel=1e-3)


def sliding(mobility, cells):
    """The drop at t = 1, and its distance from that of a spectral solver."""
    flow = lf.WassersteinFlow(
        lf.meshes.interval(-1, 1, cells),
        dome,
        WETTING + lf.Potential(lambda x: -x[0]),
        mobility=mobility,
    )
    solution = checked_solve(flow, 1)
    known = sliding_drop(lambda x: 1 - x**2, 1, pull=1, cohesion=0.5, mobility=mobility, terms=40)
    error = l1_error(solution, lambda x: known.densities_at(x[0])[0], scattered([-2], [3]))
    return solution, known, error


@pytest.mark.slow
@pytest.mark.parametrize(
    "mobility", [None, lambda rho: rho, lambda rho: rho**2 + 0.1 * rho], ids=["1", "ρ", "ρ² + βρ"]
)
def test_a_drop_slides_down_a_slope(mobility):
    solution, known, error = sliding(mobility, 30)
    assert solution.front().ravel() == pytest.approx(known.edges, rel=0.01)
    assert error < 0.01


@pytest.mark.slow
def test_a_slip_length_far_below_the_cells_is_refined_towards_and_told_of():
    with pytest.warns(lf.LagfemWarning, match="too coarse"):
        solution, _, error = sliding(lambda rho: rho**2 + 1e-3 * rho, 20)
    assert "refine" in actions(solution)
    assert error < 0.02


@pytest.mark.parametrize(
    "dim", [1, pytest.param(2, marks=[pytest.mark.slow, pytest.mark.parallel])]
)
def test_drops_merge(dim):
    def initial(x):
        return dome(x, -1.1) + dome(x, 1.1)

    mesh = lf.meshes.support(initial, [-3, -2][:dim], [3, 2][:dim], 0.15 * dim)
    solution = checked_solve(lf.WassersteinFlow(mesh, initial, WETTING), 30)
    exact = 2.0 if dim == 1 else 4 ** (1 / 3)
    assert "runs into itself" in solution.events[1].reason
    assert front_radii(solution) == pytest.approx(exact, rel=5e-3)


def draining(mesh, **arguments):
    hill = lf.Potential(lambda x: 5 * ufl.exp(-ufl.dot(x, x)))
    return lf.WassersteinFlow(
        mesh, lambda x: dome(x, width=3) * (0.5 + 0.1 * radius(x) ** 2), WETTING + hill, **arguments
    )


@pytest.mark.slow
def test_a_drop_that_ruptures_gets_a_hole_on_any_mesh():
    lines = (lf.meshes.interval(0, 3, cells) for cells in (200, 20))
    fine, coarse = (lf.solve(draining(each, symmetry="cylindrical"), 0.5) for each in lines)
    inner, outer = front_radii(fine)
    assert 0.5 < inner < 1
    assert front_radii(coarse) == pytest.approx([inner, outer], rel=5e-3)
    plane = checked_solve(draining(lf.meshes.disk(3, 0.5)), 0.5)
    radii = front_radii(plane)
    assert radii == pytest.approx(np.where(radii < 2, inner, outer), rel=0.03)
    assert pieces(plane) == 1


@pytest.mark.parametrize(
    ("mesh", "arguments"),
    [
        pytest.param(
            lambda: lf.meshes.interval(0, 2, 20), {}, marks=pytest.mark.parallel(quick=True)
        ),
        (lambda: lf.meshes.interval(0, 2, 20), {"boundary": lf.Periodic()}),
        pytest.param(
            lambda: lf.meshes.rectangle((0, 0), (1, 0.5), 0.12), {}, marks=pytest.mark.slow
        ),
    ],
)
def test_a_ripple_decays_at_its_rate(mesh, arguments):
    flow = ripple(mesh(), **arguments)
    solution = checked_solve(flow, 0.1)
    size = solution.integral(1)
    amplitude = 2 * solution.integral(lambda x, rho: rho * np.cos(np.pi * x[0])) / size
    assert np.log(0.005 / amplitude) / 0.1 == pytest.approx(0.5**3 * np.pi**4, rel=0.01)
    assert "hold" in actions(solution)
    assert solution.names == []


@pytest.mark.parallel
def test_a_drop_in_a_container_is_held_and_stays_non_negative():
    mesh = lf.meshes.interval(-2, 2, 100)
    flow = lf.WassersteinFlow(mesh, source_drop(1, 0)[1], lf.GradientEnergy(), lf.Sliding())
    solution = checked_solve(flow, 0.05)
    assert l1_error(solution, source_drop(1, 0.05)[1], scattered([-2], [2])) < 0.01


@pytest.mark.slow
def test_a_film_that_touches_down_stays_non_negative():
    """The data of Bertozzi, Brenner, Dupont and Kadanoff, which reaches zero in a finite time."""
    flow = lf.WassersteinFlow(
        lf.meshes.interval(0, 1, 50),
        lambda x: 0.8 - np.cos(np.pi * x[0]) + 0.25 * np.cos(2 * np.pi * x[0]),
        lf.GradientEnergy(),
        lf.Sliding(),
        mobility=lambda rho: rho**-0.5,
    )
    least = []
    balanced_solve(flow, 2e-3, observers=[lambda each: least.append(unclipped_range(each)[0])])
    assert 0 <= min(least) < 1e-3


def test_a_film_dewets_at_the_rate_of_its_disjoining_pressure():
    def disjoining(rho):
        return 0.01 * (0.1**6 / (8 * rho**8) - 1 / (2 * rho**2))

    flow = lf.WassersteinFlow(
        lf.meshes.interval(0, 2 * np.pi, 20),
        lambda x: 0.5 + 1e-3 * np.cos(x[0] / 2),
        lf.GradientEnergy() + lf.InternalEnergy(disjoining),
        lf.Sliding(),
        mobility=lambda rho: rho**2,
    )
    solution = checked_solve(flow, 200)
    curvature = 0.01 * (9 * 0.1**6 / 0.5**10 - 3 / 0.5**4)
    rate = np.log((solution.density_at([0])[0] - 0.5) / 1e-3) / 200
    assert rate == pytest.approx(-(0.5**3) * 0.25 * (0.25 + curvature), rel=0.02)


def disjoining_pressure(h, precursor=0.2):
    return ((precursor / h) ** 2 - (precursor / h) ** 3) / h


def dewetting(cells, precursor, strength):
    return lf.WassersteinFlow(
        lf.meshes.interval(0, 1, cells),
        initial=lambda x: 1 + 0.3 * np.cos(np.pi * x[0]),
        energy=lf.GradientEnergy(0.005)
        + lf.Potential(lambda x, rho: strength * disjoining_pressure(rho, precursor)),
        boundary=lf.Sliding(),
    )


@pytest.mark.slow
def test_contact_lines_on_a_thin_precursor_film_get_finer_cells_or_a_warning():
    """They would stick to the nodes, though the cells show the film well."""
    points = np.linspace(0, 1, 1000)[:, None]
    fine, adapted = (lf.solve(dewetting(n, 0.05, 10), 6).density_at(points) for n in (1000, 60))
    assert np.abs(adapted - fine).mean() < 0.03
    with pytest.warns(lf.LagfemWarning, match="too coarse"):
        stuck = lf.solve(dewetting(60, 0.05, 10), 6, remesh=False).density_at(points)
    assert np.abs(stuck - fine).mean() > 0.03


@pytest.mark.slow
def test_the_many_short_steps_of_a_rupture_do_not_count_as_stuck():
    solution = lf.solve(dewetting(4000, 0.02, 50), 6)
    heights = solution.density_at(np.linspace(0, 1, 100)[:, None])
    assert heights.min() == pytest.approx(0.02, rel=0.01)


@pytest.mark.parametrize(
    "disjoining",
    [
        lf.InternalEnergy(lambda h: (0.2 / h) ** 3 / 3 - (0.2 / h) ** 2 / 2),
        lf.Potential(lambda x, rho: disjoining_pressure(rho)),
    ],
    ids=["energy", "potential"],
)
def test_a_drop_on_a_precursor_film_rests_in_the_same_shape_with_any_mobility(disjoining):
    """Its two pressures cancel, and on few cells any misfit of them would drive a false flow."""
    heights = []
    for mobility in (None, lambda rho: rho**2):
        flow = lf.WassersteinFlow(
            lf.meshes.interval(0, 1, 16),
            initial=lambda x: 1 + 0.7 * np.cos(np.pi * x[0]),
            energy=lf.GradientEnergy(0.005) + disjoining,
            boundary=lf.Sliding(),
            mobility=mobility,
            degree=3,
        )
        solution = lf.solve(flow, t_end=1e4, remesh=False)
        heights.append(solution.density_at(np.linspace(0, 1, 50)[:, None]))
    assert heights[0].min() == pytest.approx(0.2, rel=0.1)
    assert heights[1] == pytest.approx(heights[0], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_slope_may_be_stated_within_the_disjoining_pressure_of_a_periodic_film():
    def patterned(x, rho):
        return (1 + 0.3 * np.sin(2 * np.pi * x[0])) * disjoining_pressure(rho)

    def heights(potentials, cells, degree):
        flow = lf.WassersteinFlow(
            lf.meshes.interval(0, 1, cells),
            initial=lambda x: 1 + 0.7 * np.cos(2 * np.pi * x[0]),
            energy=lf.GradientEnergy(0.002) + potentials,
            boundary=lf.Periodic(),
            mobility=lambda rho: rho**2,
            degree=degree,
        )
        return lf.solve(flow, t_end=2, remesh=False).density_at(np.linspace(0, 1, 50)[:, None])

    apart = lf.Potential(patterned) + lf.Potential(lambda x: -0.3 * x[0])
    together = lf.Potential(lambda x, rho: patterned(x, rho) - 0.3 * x[0])
    assert heights(together, 32, 3) == pytest.approx(heights(apart, 1000, 1), abs=5e-3)


@pytest.mark.parallel(quick=True)
@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"mobility": lambda rho: rho**2}, "no slip"), ({"initial": 1}, "must vanish")],
)
def test_a_contact_line_that_cannot_move_is_refused(arguments, message):
    with pytest.raises(lf.InputError, match=message):
        lf.WassersteinFlow(unit_ball(1, 0.1), **{"initial": dome, "energy": WETTING} | arguments)
