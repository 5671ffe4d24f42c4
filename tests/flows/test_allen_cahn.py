import numpy as np
import pytest
from hard_cases import grid
from invariants import assert_energy_law, random_steps, rates, unclipped_range
from scipy.integrate import solve_ivp

import lagfem as lf
from lagfem.base.parallel import all_rows

POINTS = np.linspace(-1, 1, 2001)
MOBILITIES = [None, lambda rho: 1 - rho**2]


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


@pytest.mark.slow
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
def test_a_circle_vanishes_on_time():
    history = lf.solve(circle(0.06, radius=0.3), 30).history
    assert list(history["held"][[0, -1]]) == [0, 1]
    gone = history["t"][(history["max_density"] < 0).argmax()]

    faces = np.linspace(0, 1, 201)
    radii = (faces[1:] + faces[:-1]) / 2

    def rate(_, u):
        flux = np.pad(faces[1:-1] * np.diff(u), 1)
        return (0.05 * 200) ** 2 * np.diff(flux) / radii + u - u**3

    start = np.tanh((0.3 - radii) / (np.sqrt(2) * 0.05))
    wanted = solve_ivp(rate, (0, 30), start, "LSODA", events=lambda _, u: u[0], rtol=1e-7).t_events[
        0
    ]
    assert gone == pytest.approx(wanted[0], rel=0.03)


def close_interfaces():
    mesh = lf.meshes.interval(-1, 1, 200)
    return lf.AllenCahnFlow(mesh, lambda x: np.tanh((0.2 - abs(x[0])) / (np.sqrt(2) * 0.05)), 0.05)


def test_two_close_interfaces_annihilate():
    assert lf.solve(close_interfaces(), 1e4).density_at(POINTS) == pytest.approx(-1, abs=1e-6)


def test_a_distant_wall_without_flux_draws_an_interface_in():
    flow = lf.AllenCahnFlow(
        lf.meshes.interval(-1, 1, 200),
        lambda x: np.tanh((x[0] - 0.65) / (np.sqrt(2) * 0.05)),
        0.05,
        boundary=lf.Sliding(),
    )
    assert lf.solve(flow, 1e8).density_at(POINTS) == pytest.approx(-1, abs=1e-6)


@pytest.mark.parametrize("options", [{"motion": "moving"}, {"remesh": False}])
@pytest.mark.parametrize(
    ("make", "reason"),
    [(close_interfaces, "about to vanish"), (lambda: fading(0.15), "has to change")],
)
def test_a_mesh_that_must_move_stops_where_it_cannot_follow(make, reason, options):
    flow = make()
    with pytest.raises(lf.SolverError, match=reason):
        lf.solve(flow, 1e4, **options)


def fading(epsilon):
    mesh = lf.meshes.interval(0, 1, 400)
    return lf.AllenCahnFlow(mesh, lambda x: np.sin(2 * np.pi * x[0]) + 0.001, epsilon)


@pytest.mark.parametrize(("epsilon", "peak"), [(0.1, 0.873), (0.15, 0.477)])
def test_an_extreme_fades(epsilon, peak):
    solution = lf.solve(fading(epsilon), 10)
    assert_energy_law(solution)
    assert solution.density_at((POINTS + 1) / 2).max() == pytest.approx(peak, rel=0.01)


def in_a_square(distance, epsilon, h):
    mesh = lf.meshes.rectangle([-1, -1], [1, 1], h)
    return lf.AllenCahnFlow(mesh, lambda x: np.tanh(distance(x) / (np.sqrt(2) * epsilon)), epsilon)


def test_two_bubbles_merge():
    solution = lf.solve(
        in_a_square(lambda x: 0.3 - np.hypot(abs(x[0]) - 0.33, x[1]), 0.04, 0.04), 20
    )
    assert (4 + solution.history["mass"][-1]) / 2 == pytest.approx(0.3749, rel=0.02)
    assert solution.density_at([[0, 0]]) == pytest.approx(0.998, abs=2e-3)


@pytest.mark.slow
def test_a_steep_circle_lives_its_whole_life_and_is_saved_as_it_is():
    seen = lf.Recorder([24.08, 66, 76])
    lf.solve(
        in_a_square(lambda x: 4 * (0.6 - np.hypot(x[0], x[1])), 0.05, 0.05), 76, observers=[seen]
    )
    third, late, gone = seen.solutions
    assert (third.density_at(grid([-1, -1], [1, 1], 300)) > 0).mean() * 4 == pytest.approx(
        0.759, rel=0.02
    )
    assert late.density_at([[0, 0]]) > 0 > gone.density_at([[0, 0]])
    frame = third.frame()
    centres = frame.points[frame.cells].mean(axis=1)
    assert frame.nodal_density == pytest.approx(third.density_at(frame.points), abs=0.02)
    assert frame.density == pytest.approx(third.density_at(centres), abs=0.05)


def test_a_ball_shrinks_at_the_exact_rate():
    def initial(x):
        return np.tanh((0.6 - np.linalg.norm(x, axis=0)) / (np.sqrt(2) * 0.08))

    octant = lf.meshes.rectangle([0, 0, 0], [1, 1, 1], 0.06)
    solution = lf.solve(lf.AllenCahnFlow(octant, initial, 0.08, boundary=lf.Sliding()), 4)
    radii = np.linspace(0, 0.9, 901)
    radius = radii[(solution.density_at(np.outer(radii, [1, 1, 1]) / np.sqrt(3)) < 0).argmax()]
    assert 0.6**2 - radius**2 == pytest.approx(4 * 0.08**2 * 4, rel=0.1)


@pytest.mark.parametrize("boundary", [lf.Pinned(), lf.Sliding()])
def test_noise_separates_as_on_a_fixed_grid(boundary):
    is_pinned, waves = isinstance(boundary, lf.Pinned), np.pi * np.arange(1, 30)
    sizes = np.random.default_rng(3).normal(0, 1e-3, len(waves))

    def noise(x):
        return sizes @ (np.sin if is_pinned else np.cos)(np.outer(waves, x[0]))

    def rate(_, u):
        padded = np.concatenate([[u[0]], u, [u[-1]]])
        padded[[0, -1]] *= -1 if is_pinned else 1
        return (0.02 * 500) ** 2 * np.diff(padded, 2) + u - u**3

    points = grid([0], [1], 500)
    wanted = solve_ivp(rate, (0, 12), noise(points.T), t_eval=[12], rtol=1e-6, atol=1e-9).y[:, 0]
    solution = lf.solve(
        lf.AllenCahnFlow(lf.meshes.interval(0, 1, 200), noise, 0.02, boundary=boundary), 12
    )
    assert_energy_law(solution)
    assert np.abs(solution.density_at(points) - wanted).mean() < 0.01 * np.abs(wanted).mean()


@pytest.mark.filterwarnings("ignore::lagfem.LagfemWarning")
def test_a_jump_on_tetrahedra_keeps_its_bounds_unaided():
    mesh = lf.meshes.rectangle([0, 0, 0], [1, 1, 1], 0.2)
    flow = lf.AllenCahnFlow(mesh, lambda x: np.sign(0.47 - x[0]), 0.2, boundary=lf.Sliding())
    with lf.Stepper(flow, steps=lf.FixedSteps(0.002), remesh=False) as stepper:
        for _ in range(3):
            stepper.step()
        system, found = stepper._attempts.system, stepper.flow.state.values
        # A value that only a bound held back would leave a residual there.
        drift = system.residual(found) / (system.step.rate * system.graph.volumes[:, None])
    assert system.graph.has_backward_edges
    assert np.abs(found).max() <= 1
    assert np.abs(drift[np.abs(found) == 1]).max(initial=0) < 1e-9


@pytest.mark.slow
def test_growing_circles_merge_and_shrinking_ones_keep_their_moving_mesh():
    def circles(x):
        return np.tanh((0.3 - np.hypot(abs(x[0]) - 0.65, x[1])) / (np.sqrt(2) * 0.05))

    def tilted(rho):
        return (rho**2 - 1) ** 2 / 4 + 0.3 * (rho**3 / 3 - rho)

    mesh = lf.meshes.disk(1.5, 0.08)
    assert not lf.solve(lf.AllenCahnFlow(mesh, circles, 0.05), 1).history["held"].any()
    mesh = lf.meshes.disk(1.5, 0.12)
    assert (
        lf.solve(lf.AllenCahnFlow(mesh, circles, 0.05, well=tilted), 30).density_at([[0, 0]]) > 0.9
    )
