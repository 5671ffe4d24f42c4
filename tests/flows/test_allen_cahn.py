import numpy as np
import pytest
from invariants import assert_energy_law, random_steps, rates, unclipped_range

import lagfem as lf
from lagfem.base.parallel import all_rows

POINTS = np.linspace(-1, 1, 2001)
MOBILITIES = [None, lambda rho: 1 - rho**2]
pytestmark = pytest.mark.filterwarnings("error:The initial data")


def parabola(cells, mobility=None):
    return lf.AllenCahnFlow(
        lf.meshes.interval(-1, 1, cells), lambda x: 1 - x[0] ** 2, 0.01, mobility
    )


def circle(h, radius=0.6):
    def initial(x):
        return np.tanh((radius - np.hypot(x[0], x[1])) / (np.sqrt(2) * 0.05))

    return lf.AllenCahnFlow(lf.meshes.disk(1, h), initial, 0.05)


def error(solution, reference):
    return np.sqrt(np.mean((solution.density_at(POINTS) - reference.density_at(POINTS)) ** 2))


def test_density_is_second_order_in_space():
    *runs, fine = (
        lf.solve(parabola(n), 0.5, steps=lf.FixedSteps(0.005)) for n in (16, 32, 64, 128, 1024)
    )
    assert rates([error(run, fine) for run in runs]).min() > 1.9
    assert fine.density_at([0.5, 0.8, 0.95]) == pytest.approx([0.88168, 0.53655, 0.15923], abs=3e-5)


@pytest.mark.filterwarnings("ignore:A step ratio")
@pytest.mark.parametrize(
    "scheme", [lf.ModifiedBDF2(), lf.ImplicitBDF2(), lf.ModifiedBDF2(log_det=0.1)]
)
@pytest.mark.parametrize("random", [False, True])
def test_second_order_in_time(scheme, random):
    flow, pattern = parabola(32), np.array(random_steps(0.5, 20, spread=(0.05, 1)).dts)

    def run(repeats):
        steps = np.tile(pattern, repeats) / repeats if random else [0.025 / repeats] * 20 * repeats
        return lf.solve(flow, 0.5, scheme=scheme, steps=lf.PrescribedSteps(steps))

    *runs, fine = map(run, (2, 4, 8, 64))
    assert rates([error(solution, fine) for solution in runs]).min() > 1.9


@pytest.mark.parallel
@pytest.mark.parametrize("mobility", MOBILITIES)
def test_energy_falls_and_bounds_hold(mobility):
    seen = lf.Recorder(5)
    solution = lf.solve(parabola(100, mobility), 20, observers=[seen])
    assert_energy_law(solution)
    for each in seen.solutions:
        least, greatest = unclipped_range(each)
        assert least >= 0
        assert greatest <= 1
        # Each node still has the value that it started with, and no node has passed another.
        start = each.flow_map.function_space.tabulate_dof_coordinates()[:, 0]
        start, now = all_rows(each.mesh.comm, np.column_stack([start, each.flow_map.x.array])).T
        assert (np.diff(now[np.argsort(start)]) >= 0).all()
        assert each.density_at(now) == pytest.approx(1 - start**2, abs=1e-7)
    if mobility is None:
        assert solution.history["energy"][-1] == pytest.approx(0.0094281, rel=1e-3)
    assert np.isnan(solution.density_at([1.5])).all()


def test_degenerate_mobility_follows_the_pointwise_equation():
    from scipy.integrate import solve_ivp

    # Away from the walls ϵ²ρ″ hardly matters, so each point follows ρ′ = ρ(1 − ρ²)².
    wanted = solve_ivp(lambda _, rho: rho * (1 - rho**2) ** 2, (0, 0.5), [0.75, 0.36], rtol=1e-9).y[
        :, -1
    ]
    solution = lf.solve(parabola(200, MOBILITIES[1]), 0.5)
    assert solution.density_at([0.5, 0.8]) == pytest.approx(wanted, abs=5e-4)


@pytest.mark.parametrize("mobility", MOBILITIES)
def test_saturated_regions(mobility):
    mesh = lf.meshes.interval(-1, 1, 201)
    solution = lf.solve(
        lf.AllenCahnFlow(mesh, lambda x: np.clip(4 * x[0] - 0.5, -1, 1), 0.05, mobility), 30
    )
    assert_energy_law(solution)
    exact = np.tanh((POINTS - 0.125) / (np.sqrt(2) * 0.05))
    assert np.abs(solution.density_at(POINTS) - exact).mean() < 0.01


def test_own_well_moves_a_front_at_the_exact_speed():
    # With G′ = ρ(ρ − a)(ρ − 1), a front travels at √2 ϵ M (1/2 − a).
    a, width = 0.3, np.sqrt(2) * 0.05

    def well(rho):
        return rho**4 / 4 - (1 + a) * rho**3 / 3 + a * rho**2 / 2

    mesh = lf.meshes.interval(-1, 1, 200)
    flow = lf.AllenCahnFlow(mesh, lambda x: 1 / (1 + np.exp(x[0] / width)), 0.05, 2.0, well=well)
    mass = lf.solve(flow, 5).history["mass"]
    assert (mass[-1] - mass[0]) / 5 == pytest.approx(2 * width * (0.5 - a), rel=0.01)


@pytest.mark.parallel
@pytest.mark.parametrize("h", [0.2, 0.08])
def test_circle_shrinks_at_the_exact_rate(h):
    solution = lf.solve(circle(h), 20)
    mass = solution.history["mass"]
    assert (mass[0] - mass[-1]) / 2 / 20 == pytest.approx(2 * np.pi * 0.05**2, rel=0.02)


@pytest.mark.parallel
def test_a_vanishing_circle_stops_the_run():
    with pytest.raises(lf.SolverError, match="about to vanish") as caught:
        lf.solve(circle(0.1, radius=0.3), 30)
    assert 10 < caught.value.solution.t < 0.3**2 / (2 * 0.05**2)


def test_two_close_interfaces_stop_the_run():
    mesh = lf.meshes.interval(-1, 1, 200)
    flow = lf.AllenCahnFlow(mesh, lambda x: np.tanh((0.15 - abs(x[0])) / (np.sqrt(2) * 0.05)), 0.05)
    with pytest.raises(lf.SolverError, match="about to vanish"):
        lf.solve(flow, 1000)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "initial",
    [
        lambda x: 0.5 * np.cos(np.pi * x[0]),
        lambda x: 0.5 * x[0],
        lambda x: x[0] + 0.3 * np.sin(4 * np.pi * x[0]),
    ],
)
def test_warns_of_data_that_it_cannot_follow(initial):
    with pytest.raises(lf.LagfemWarning, match="not near a well"):
        lf.AllenCahnFlow(lf.meshes.interval(-1, 1, 100), initial, 0.02)


def two_circles(gap):
    return lambda x: np.tanh(
        (0.3 - np.hypot(abs(x[0]) - 0.3 - gap / 2, x[1])) / (np.sqrt(2) * 0.05)
    )


def test_warns_of_a_saddle_between_two_circles():
    with pytest.raises(lf.LagfemWarning, match="saddle"):
        lf.AllenCahnFlow(lf.meshes.disk(1.2, 0.06), two_circles(0.12), 0.05)


@pytest.mark.parallel
def test_growing_circles_stop_before_they_merge_and_shrinking_ones_go_on():
    mesh = lf.meshes.disk(1.3, 0.08)
    assert lf.solve(lf.AllenCahnFlow(mesh, two_circles(0.4), 0.05), 5).status == "finished"

    def tilted(rho):
        return (rho**2 - 1) ** 2 / 4 + 0.3 * (rho**3 / 3 - rho)

    with pytest.raises(lf.SolverError, match="merge") as caught:
        lf.solve(lf.AllenCahnFlow(mesh, two_circles(0.4), 0.05, well=tilted), 30)
    assert caught.value.solution.density_at([[0, 0]]) < -0.9
