"""A smooth flow gets a higher degree, and an error that an instability magnifies is seen."""

import warnings

import numpy as np
import pytest
from invariants import l1_error, scattered

import lagfem as lf
from benchmarks import patterns
from benchmarks.hard.pattern_flows import coarsening_flow, spots_flow

SQUARE = scattered([0, 0], [1, 1], 5000)
slow = pytest.mark.slow


def degree_of(solution):
    return solution.flow_map.function_space.ufl_element().degree


def solve(flow, t_end, **options):
    """Return the solution, and whether there was a warning of a coarse mesh."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = lf.solve(flow, t_end, progress=False, **options)
    return solution, any("too coarse" in str(each.message) for each in caught)


def spots_error(solution):
    return l1_error(solution["u"], patterns.spots_reference(), SQUARE)


@slow
@pytest.mark.parametrize("h", [0.03, 0.04, 0.05])
def test_spots_are_right_by_default(h):
    solution, is_warned = solve(spots_flow(1, h), patterns.SPOTS_END)
    assert spots_error(solution) < 0.03
    assert not is_warned


@slow
@pytest.mark.parametrize(
    ("h", "options"), [(0.07, {}), (0.09, {}), (0.12, {}), (0.04, {"remesh": False})]
)
def test_spots_on_a_coarse_mesh_are_right_or_warned(h, options):
    solution, is_warned = solve(spots_flow(1, h), patterns.SPOTS_END, **options)
    assert is_warned or spots_error(solution) < 0.03


@slow
def test_coarsening_reaches_an_accuracy_by_its_degree():
    solution, _ = solve(coarsening_flow(1, 0.1), patterns.COARSENING_END, accuracy=1e-3)
    exact = patterns.coarsening_reference()(SQUARE.T)
    assert degree_of(solution) > 2
    assert np.abs(solution.density_at(SQUARE) - exact).sum() < 1e-3 * np.abs(exact).sum()


@slow
@pytest.mark.parallel
def test_a_kink_of_burgers_and_huxley_reaches_its_accuracy():
    steepness = (1 + 17**0.5) / 4
    speed = steepness - 0.6 / steepness

    def kink(x, t):
        return 1 / (1 + np.exp(steepness * (x[0] - speed * t)))

    flow = lf.WassersteinFlow(
        lf.meshes.interval(-10, 15, 25),
        lambda x: kink(x, 0),
        lf.Entropy(),
        lf.Value(lambda x, t: kink(x, t)),
        drift=lambda rho: rho / 2,
        growth=lambda rho: 2 * (1 - rho) * (rho - 0.3),
    )
    solution, _ = solve(flow, 5, accuracy=1e-4)
    x = np.linspace(-10, 15, 1001)
    assert degree_of(solution) > 1
    assert np.abs(solution.density_at(x) - kink([x], 5)).max() < 2e-4


def ripples(cells, **terms):
    def exact(x, t):
        return 1 + 0.9 * np.exp(-0.02 * (6 * np.pi) ** 2 * t) * np.cos(6 * np.pi * x[0])

    mesh = lf.meshes.interval(0, 1, cells)
    flow = lf.WassersteinFlow(mesh, lambda x: exact(x, 0), lf.Entropy(0.02), lf.Sliding(), **terms)
    return flow, lambda x: exact(x, 0.05)


@pytest.mark.parallel(quick=True)
@pytest.mark.parametrize("motion", ["moving", "held"])
def test_a_smooth_flow_gets_a_higher_degree_before_more_cells(motion):
    flow, exact = ripples(18)
    solution, is_warned = solve(flow, 0.05, motion=motion)
    assert "raise" in [event.action for event in solution.events]
    assert degree_of(solution) > 1
    assert not is_warned
    assert l1_error(solution, exact, scattered([0], [1], 2000)) < 0.015


@pytest.mark.parametrize("motion", ["moving", "held"])
def test_without_remeshing_the_degree_is_kept(motion):
    solution, _ = solve(ripples(18)[0], 0.05, motion=motion, remesh=False)
    assert degree_of(solution) == 1


@slow
def test_a_pulled_front_is_right_or_warned_and_its_tail_gets_cells():
    def invasion(cells):
        walls = {"left": lf.Value(1), "right": lf.Sliding()}
        mesh = lf.meshes.interval(0, 40, cells)
        return lf.WassersteinFlow(mesh, 0, lf.Entropy(0.1), walls, growth=lambda rho: 1 - rho)

    fine, _ = solve(invasion(3000), 30, steps=lf.ErrorControl(1e-4), remesh=False)
    points, errors = scattered([0], [40], 2000), {}
    for cells in (60, 100, 200):
        solution, is_warned = solve(invasion(cells), 30)
        errors[cells] = l1_error(solution, lambda x: fine.density_at(x.T), points)
        assert is_warned or errors[cells] < 0.03
    assert errors[100] < 0.035
