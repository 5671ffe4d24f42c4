"""Smooth flows on a held mesh of a degree above 1."""

from mpi4py import MPI

import numpy as np
import pytest
from hard_cases import BARRIER_SHARES, grid, share
from invariants import assert_balance, checked_solve, l1_error, rates, scattered, volume_and_mass
from manufactured import Manufactured
from scipy import special
from small_runs import assert_same_files, interrupted

import lagfem as lf

HELD = {"motion": "held", "remesh": False, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore:.*estimated error")
slow = pytest.mark.slow


def degree_of(solution):
    return solution.flow_map.function_space.ufl_element().degree


def actions(solution):
    return [event.action for event in solution.events]


@pytest.mark.parametrize(
    ("dim", "degree", "counts"),
    [
        pytest.param(1, 2, (16, 32, 64), marks=pytest.mark.parallel(quick=True)),
        (1, 3, (8, 16, 32)),
        (1, 4, (4, 8, 16)),
        pytest.param(2, 2, (8, 16, 32), marks=slow),
        pytest.param(2, 3, (6, 12, 24), marks=[slow, pytest.mark.parallel]),
        pytest.param(2, 4, (6, 12), marks=slow),
        pytest.param(3, 2, (5, 10), marks=slow),
    ],
)
def test_the_order_in_space_is_one_above_the_degree_with_every_term(dim, degree, counts):
    # The solution is linear in the time, so that steps make no error.
    known, points, errors = Manufactured(dim), scattered([0] * dim, [1] * dim, 2000), []
    for cells in counts:
        solution = lf.solve(known.flow(cells, degree), 0.1, steps=lf.FixedSteps(0.025), **HELD)
        assert degree_of(solution) == degree
        assert_balance(solution.history)
        errors.append(known.errors(solution, points))
    # What Newton's method leaves hides any smaller error.
    is_seen = np.array(errors[1:]) > 2e-9
    assert rates(errors)[is_seen].min() > degree + 0.75


def test_bdf2_is_of_second_order_in_time_with_every_term():
    known = Manufactured(1, lambda t: 0.3 + 0.4 * np.sin(9 * t), lambda t: 3.6 * np.cos(9 * t))
    flow, points = known.flow(32, 4), scattered([0], [1], 500)
    pattern = np.array([2, 3, 2, 1.5, 1.5]) / 40
    steps = (lf.PrescribedSteps(np.tile(pattern, n) / n) for n in (4, 8, 16))
    errors = [known.errors(lf.solve(flow, 0.25, steps=each, **HELD), points) for each in steps]
    assert rates(errors).min() > 1.85


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [2, 3])
def test_a_curved_wall_keeps_the_order(degree):
    root = special.jnp_zeros(0, 1)[0]

    def exact(x, t):
        return 1 + np.exp(-(root**2) * t) * special.j0(root * np.hypot(x[0], x[1]))

    points, errors = scattered([-0.7, -0.7], [0.7, 0.7], 2000), []
    for h in (0.4, 0.2):
        mesh = lf.meshes.disk(1, h)
        flow = lf.WassersteinFlow(mesh, lambda x: exact(x, 0), lf.Entropy(), lf.Sliding(), degree)
        solution = checked_solve(
            flow, 0.05, steps=lf.ErrorControl(1e-6), motion="held", remesh=False
        )
        errors.append(l1_error(solution, lambda x: exact(x, 0.05), points))
    assert rates(errors).min() > degree + 0.5


@pytest.mark.parallel(quick=True)
def test_a_wave_passes_periodic_sides():
    def exact(x, t):
        phase = 2 * np.pi * (x[0] - t + x[1] - t / 2)
        return 1 + 0.5 * np.exp(-0.08 * np.pi**2 * t) * np.sin(phase)

    mesh = lf.meshes.rectangle((0, 0), (1, 1), 1 / 8, structured=True)
    flow = lf.WassersteinFlow(
        mesh, lambda x: exact(x, 0), lf.Entropy(0.01), lf.Periodic(), 3, drift=[1, 0.5]
    )
    solution = lf.solve(flow, 0.3, steps=lf.ErrorControl(1e-4), **HELD)
    assert degree_of(solution) == 3
    assert np.ptp(solution.history["mass"]) < 1e-13
    assert l1_error(solution, lambda x: exact(x, 0.3), scattered([0, 0], [1, 1], 2000)) < 5e-4


@pytest.mark.parallel(quick=True)
def test_a_density_that_would_turn_negative_goes_on_with_the_edge_scheme():
    def flow(cells, degree):
        mesh = lf.meshes.interval(0, 1, cells)
        sink = {"source": lambda x: -4 * x[0]}
        return lf.WassersteinFlow(mesh, 1, lf.Entropy(0.01), lf.Sliding(), degree, **sink)

    points, least = np.linspace(0, 1, 401), []
    watch = [lambda each: least.append(each.density_at(points).min())]
    solution = lf.solve(flow(50, 3), 0.5, observers=watch, progress=False)
    (lowering,) = (event for event in solution.events if event.action == "lower")
    assert 0.2 < lowering.t < 0.35
    assert min(least) >= 0
    assert_balance(solution.history)
    assert volume_and_mass(solution)[1] == pytest.approx(solution.history["mass"][-1], rel=1e-10)
    fine = lf.solve(flow(400, 1), 0.5, progress=False)
    assert l1_error(solution, lambda x: fine.density_at(x.T), points[:, None]) < 0.01


@pytest.mark.parametrize(("cells", "degree"), [(40, 2), (20, 4), (60, 3)])
def test_a_barrier_keeps_its_rate_at_any_degree(cells, degree):
    flow = lf.WassersteinFlow(
        lf.meshes.interval(-2, 2, cells),
        lambda x: np.exp(-((x[0] - 1) ** 2) / 0.1),
        lf.Entropy(0.06) + lf.Potential(lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 4),
        lf.Sliding(),
        degree,
    )
    solution, points = lf.solve(flow, 2e5, motion="held", progress=False), grid([-2], [2], 2000)
    crossed = share(solution, points, points[:, 0] < 0)
    assert crossed == pytest.approx(BARRIER_SHARES[0.06][2e5], rel=0.03)


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [2, 4])
def test_an_allen_cahn_field_stays_within_its_bounds(degree):
    def circle(x):
        return np.tanh((0.3 - np.hypot(x[0] - 0.5, x[1] - 0.5)) / (0.03 * 2**0.5))

    mesh = lf.meshes.rectangle((0, 0), (1, 1), 0.025 * degree)
    flow = lf.AllenCahnFlow(mesh, circle, 0.03, boundary=lf.Sliding(), degree=degree)
    solution = lf.solve(flow, 20, **HELD)
    values = solution.density_at(grid([0, 0], [1, 1], 150))
    assert degree_of(solution) == degree
    assert np.abs(values).max() <= 1
    assert np.abs(solution.density.x.array).max() <= 1
    assert np.diff(solution.history["energy"]).max() < 0
    # A circle loses the area 2πϵ² per time.
    assert (values > 0).mean() == pytest.approx(np.pi * (0.09 - 2 * 0.03**2 * 20), rel=0.03)


def predation(comm=MPI.COMM_WORLD):
    prey = lf.Species(
        lambda x: 1 + x[0] * x[1], lf.Entropy(0.1), growth=lambda rho, hunters: 2 - rho - hunters
    )
    hunters = lf.Species(
        0.5, lf.Entropy(0.2) + lf.Potential(lambda prey: -0.1 * prey), growth=lambda prey: prey - 1
    )
    mesh = lf.meshes.rectangle((0, 0), (1, 1), 0.25, comm=comm)
    return lf.Mixture(mesh, {"prey": prey, "hunters": hunters}, degree=2)


@pytest.mark.parallel(quick=True)
def test_a_resumed_run_equals_one_that_never_stopped(shared_path):
    options = {"output_times": 3, "progress": False}
    whole = lf.solve(predation(), 1, out=shared_path / "whole", **options)
    interrupted(predation(), 1, 12, out=shared_path / "parts", **options)
    assert degree_of(whole) == degree_of(lf.resume(shared_path / "parts", progress=False)) == 2
    assert_same_files(shared_path / "parts", shared_path / "whole", 1e-6)


@pytest.mark.parallel
def test_all_ranks_together_get_what_one_gets():
    points = grid([0, 0], [1, 1], 9)
    together, alone = (
        lf.solve(predation(comm), 1, progress=False).field_at("hunters", points)
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert together == pytest.approx(alone, rel=1e-6)


@pytest.mark.parametrize("degree", [0, 5, 1.5, "2"])
def test_a_bad_degree_is_refused(degree):
    mesh = lf.meshes.interval(0, 1, 4)
    with pytest.raises(lf.InputError, match="degree"):
        lf.Mixture(mesh, {"a": lf.Species(1, lf.Entropy())}, degree=degree)
    with pytest.raises(lf.InputError, match="degree"):
        lf.AllenCahnFlow(mesh, lambda x: x[0], 0.1, degree=degree)
