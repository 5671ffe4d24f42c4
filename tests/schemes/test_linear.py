"""The linear scheme: its order, its cost and the limit of its stability."""

import numpy as np
import pytest

import lagfem as lf
from lagfem.schemes.moving.stabiliser import Stabiliser
from lagfem.time.state import MAP

LINE = np.linspace(-0.99, 0.99, 397)


def wave(x):
    return 1 + 0.5 * np.cos(np.pi * x[0]) * np.cos(np.pi * x[1])


def on_line(cells, energy, degree=1):
    return lf.WassersteinFlow(lf.meshes.interval(-1, 1, cells), wave, energy, lf.Pinned(), degree)


def on_square(cells, energy):
    mesh = lf.meshes.rectangle((-1, -1), (1, 1), 2 / cells, structured=True)
    return lf.WassersteinFlow(mesh, wave, energy, lf.Sliding())


def linear(flow, t_end, count, viscosity=None):
    steps = lf.FixedSteps(t_end / count) if isinstance(count, int) else count
    return lf.solve(flow, t_end, scheme=lf.LinearBDF2(viscosity), steps=steps, remesh=False)


def gap(first, second):
    local = np.abs(first.flow_map.x.array - second.flow_map.x.array).max(initial=0)
    return max(first.mesh.comm.allgather(local))


@pytest.mark.parametrize("pair", [(1.0, 1.0), (0.9, 1.1)], ids=["fixed", "alternating"])
def test_second_order_in_time(pair):
    flow = on_line(8, lf.Entropy())
    reference = linear(flow, 0.05, 512, viscosity=0.5)
    steps = (lf.PrescribedSteps(np.tile(pair, n // 2) * 0.05 / n) for n in (8, 16, 32, 64))
    errors = [gap(linear(flow, 0.05, each, viscosity=0.5), reference) for each in steps]
    assert (-np.diff(np.log2(errors))).min() >= 1.9


def test_second_order_in_time_with_the_stabiliser_at_work():
    # With τ ∝ h², θ is the same in each run. Each is compared with short steps on its own mesh.
    errors, stabilised = [], []
    for cells, count in ((48, 16), (68, 32), (96, 64)):
        flow = on_line(cells, lf.Entropy())
        errors.append(gap(linear(flow, 0.05, count), linear(flow, 0.05, 16 * count)))
        stabiliser = Stabiliser(flow.body, flow.equation.rho.diffusivity, 0.0)
        stabiliser.begin(flow.state.step(0.05 / count, 0.05 / count, lambda now: now[MAP]))
        stabilised.append(stabiliser._root.shape[0] / cells)
    assert min(stabilised) == 1
    assert (-np.diff(np.log2(errors))).min() >= 1.9


def test_the_stabiliser_stays_within_the_second_order_error():
    # It fades as steps shorten, which changes the error's constant, so halvings show no one rate.
    flow, counts = on_line(48, lf.Entropy()), np.array([8, 16, 32, 64, 128])
    reference = linear(flow, 0.05, 1024)
    errors = [gap(linear(flow, 0.05, int(n)), reference) for n in counts]
    *stabilised, plain = errors * counts**2
    assert max(stabilised) < 1.1 * plain


@pytest.mark.parallel
def test_agrees_with_the_implicit_scheme_but_for_the_lumped_mass():
    energy = lf.PorousMedium(2) + lf.Interaction(lf.kernels.Logarithmic(0.2))
    gaps = []
    for cells in (16, 32):
        flow = on_square(cells, energy)
        implicit = lf.solve(flow, 0.02, steps=lf.FixedSteps(0.001), remesh=False)
        gaps.append(gap(linear(flow, 0.02, 20), implicit))
    assert gaps[1] < min(gaps[0] / 2, 2e-3)


def test_agrees_with_the_implicit_scheme_at_degree_two():
    flow = on_line(6, lf.Entropy(), degree=2)
    implicit = lf.solve(flow, 0.05, steps=lf.FixedSteps(5e-4), remesh=False)
    assert gap(linear(flow, 0.05, 100), implicit) < 1e-5


def test_one_linear_solve_for_each_step():
    solves = []
    flow, steps = on_square(8, lf.PorousMedium(2)), lf.FixedSteps(0.005)
    with lf.Stepper(flow, scheme=lf.LinearBDF2(), steps=steps, remesh=False) as stepper:
        stepper.snes.getKSP().setMonitor(lambda _, iteration, __: solves.append(iteration == 0))
        for _ in range(8):
            history = stepper.step().history
    assert sum(solves) == 8
    assert list(history["newton_iterations"][1:]) == [1] * 8


@pytest.mark.filterwarnings("error::lagfem.LagfemWarning")
def test_stable_on_the_grid_and_steps_of_the_papers_barenblatt_run():
    # Without the stabiliser, cells oscillate visibly before t = 0.7.
    flow = lf.WassersteinFlow(
        lf.meshes.rectangle((-2, -2), (2, 2), 4 / 64, structured=True),
        lambda x: np.maximum(0.1 - (x[0] ** 2 + x[1] ** 2) / 16, 0),
        lf.PorousMedium(2),
        lf.Pinned(),
    )
    solution = linear(flow, 0.8, 80, viscosity=0.5)
    assert solution.density_at([(0, 0)])[0] == pytest.approx(0.1 / np.sqrt(1.8), rel=2e-3)
    assert (np.diff(solution.history["energy"]) < 0).all()


FLOWS = {
    "porous medium": lambda: on_line(60, lf.PorousMedium(2)),
    "steep porous medium": lambda: on_line(60, lf.PorousMedium(5)),
    "heat": lambda: on_line(60, lf.Entropy()),
    "degree 2": lambda: on_line(8, lf.Entropy(), degree=2),
    "drift": lambda: on_line(60, lf.Entropy() + lf.Potential(lambda x: 2 * x[0] ** 2)),
    "attraction": lambda: on_line(60, lf.Entropy() + lf.Interaction(lf.kernels.Logarithmic(0.3))),
    "2D": lambda: on_square(16, lf.PorousMedium(3)),
}


@pytest.mark.parametrize("name", FLOWS)
@pytest.mark.filterwarnings("ignore:LinearBDF2 may be unstable")
def test_long_steps_end_with_the_remedy_or_with_the_right_density(name):
    flow = FLOWS[name]()
    points = np.column_stack([LINE, np.sin(40 * LINE)])[:, : 2 if name == "2D" else 1]
    # The raw density jumps between cells, so a point near an edge would compare two cells.
    wanted = lf.solve(flow, 0.1, remesh=False).density_at(points, recovered=True)
    failed = []
    for count in (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64):
        try:
            density = linear(flow, 0.1, count).density_at(points, recovered=True)
        except lf.SolverError as error:
            assert "smaller steps" in str(error) and "ImplicitBDF2" in str(error)
            assert error.solution.status == "failed"
            failed.append(count)
        else:
            assert np.abs(density - wanted).max() < 0.01 * wanted.max(), count
    assert failed[:5] == [2, 3, 4, 6, 8]


@pytest.mark.parametrize("count", [1, 2, 3, 4])
@pytest.mark.filterwarnings("ignore:LinearBDF2 may be unstable")
def test_a_step_that_overshoots_a_well_is_reported(count):
    mesh = lf.meshes.interval(-1, 1, 20)
    flow = lf.WassersteinFlow(mesh, wave, lf.Potential(lambda x: 5 * x[0] ** 2), lf.Free())
    with pytest.raises(lf.SolverError, match="smaller steps"):
        linear(flow, 0.3, count)


def test_error_control_finds_stable_steps():
    flow = on_line(60, lf.PorousMedium(2))
    wanted = lf.solve(flow, 0.1, remesh=False).density_at(LINE)
    assert linear(flow, 0.1, lf.ErrorControl()).density_at(LINE) == pytest.approx(wanted, rel=3e-3)
