"""Remeshing that keeps sound cells, and carries the pressure at the order of the map."""

from mpi4py import MPI

import numpy as np
import pytest
from invariants import checked_solve, l1_error, rates, scattered

import lagfem as lf
from benchmarks import cases, layouts
from benchmarks.hard.porous_grid import Problem
from lagfem.flows.flow import Flow
from lagfem.meshes.simplices import quality
from lagfem.remeshing import changes
from lagfem.remeshing.budget import Budget
from lagfem.results.solution import Status

COMM = MPI.COMM_WORLD


def dome(m):
    def density(x):
        pressure = (1 - x[0] ** 2 - x[1] ** 2).clip(0) * (2 + np.sin(2 * x[0] + x[1]))
        return pressure ** (1 / (m - 1))

    return density


def on_support(
    initial,
    m,
    h,
    degree,
):
    mesh = lf.meshes.support(initial, [-1.5, -1.5], [3, 1.5], h)
    return lf.WassersteinFlow(mesh, initial, lf.PorousMedium(m), degree=degree)


def with_a_bystander(x):
    return cases.two_drops(x) + np.maximum(0.64 - (x[0] - 2.15) ** 2 - (x[1] - 0.65) ** 2, 0) / 4


@pytest.mark.parametrize(("degree", "order"), [(2, 2.5), (3, 3.1)])
def test_a_new_mesh_keeps_the_order_of_the_map(degree, order):
    errors = []
    for h in (0.2, 0.1):
        flow = lf.WassersteinFlow(lf.meshes.disk(1, h), dome(2), lf.PorousMedium(2), degree=degree)
        state = changes.move(flow.equation, flow.state, Budget(False, None, 0, 1, 2))
        assert not np.array_equal(state.x, flow.state.x)
        assert state.body.masses.sum() == pytest.approx(flow.body.masses.sum(), rel=1e-13)
        solution = lf.Solution(Flow(flow.equation, state), Status.RUNNING)
        errors.append(l1_error(solution, dome(2), scattered([-1, -1], [1, 1])))
    assert rates(errors)[0] > order


@pytest.mark.parametrize(("degree", "h"), [(1, 0.05), (3, 0.2)])
def test_a_steep_front_stays_steep(degree, h):
    flow = lf.WassersteinFlow(lf.meshes.disk(1, h), dome(5), lf.PorousMedium(5), degree=degree)
    state = changes.move(flow.equation, flow.state, Budget(False, None, 0, 1, 2))
    solution = lf.Solution(Flow(flow.equation, state), Status.RUNNING)
    angles = np.linspace(0, 6, 50)
    points = 0.99 * np.stack([np.cos(angles), np.sin(angles)])
    found = solution.density_at(points.T, recovered=False)
    assert found == pytest.approx(dome(5)(points), rel=0.04)


@pytest.mark.parallel
@pytest.mark.parametrize(("degree", "h"), [(1, 0.04), (3, 0.2)])
def test_a_merger_leaves_the_cells_of_another_drop_alone(degree, h):
    flow, points = on_support(with_a_bystander, 2, h, degree), scattered([1.8, 0.3], [2.5, 1], 200)

    def bystanders(state):
        corners = state.x[state.body.layout.cell_nodes]
        return COMM.allreduce(int((corners[:, 0, 0] > 1.25).sum()))

    with lf.Stepper(flow, steps=lf.FixedSteps(0.004)) as stepper:
        while not (solution := stepper.step()).history["remeshings"][-1]:
            pass
    assert bystanders(solution.flow.state) == bystanders(flow.state)
    # The bystander spreads as Barenblatt's solution, which curved cells hold all but exactly.
    stretch = (1 + 4 * solution.t) ** 0.25
    exact = (0.64 - (((points - [2.15, 0.65]) / stretch) ** 2).sum(axis=1)) / 4 / stretch**2
    assert solution.density_at(points, recovered=False) == pytest.approx(
        exact, rel=2e-3 if degree == 1 else 1e-4
    )


@pytest.mark.slow
def test_steep_drops_merge_as_on_a_fine_grid_and_the_steps_stay_long():
    problem = Problem(5, lambda x: cases.two_drops(x) ** 0.25, (-1.45, -0.85), (1.45, 0.85), 0.5)
    solution = checked_solve(on_support(problem.initial, 5, 0.2, 3), problem.t_end)
    points, density = problem.centres(400)[0].reshape(2, -1).T, problem.prepare(400)().ravel()
    assert l1_error(solution, lambda _: density[::7], points[::7]) < 2e-3
    assert layouts.overlap(solution) < 1e-12
    dt, changed = solution.history["dt"], np.flatnonzero(np.diff(solution.history["remeshings"]))
    assert len(changed) and (dt[np.minimum(changed + 2, len(dt) - 1)] > dt[changed] / 5).all()


def test_small_cells_at_necks_stay_within_max_cells():
    flow = on_support(lambda x: cases.two_drops(x) ** 0.25, 5, 0.15, 3)
    solution = checked_solve(flow, 0.3, max_cells=190)
    assert solution.history["remeshings"][-1] > 0
    assert solution.history["cells"].max() <= 190


def test_a_drop_in_a_sharp_wedge_is_remeshed_though_no_cell_can_be_good_there():
    mesh = lf.meshes.polygon([(0, 0), (1, -0.025), (1, 0.025)], 0.02)
    flow = lf.WassersteinFlow(
        mesh, lambda x: (0.6 - x[0]).clip(0), lf.PorousMedium(2), lf.Sliding()
    )
    body = changes.move(flow.equation, flow.state, Budget(False, None, 0, 1, 2)).body
    assert quality(body.layout.corners()).min() < 0.1
    assert body.origin[:, 0].min() == pytest.approx(0, abs=1e-3)
    assert body.masses.sum() == pytest.approx(flow.body.masses.sum(), rel=1e-13)


def test_specks_that_need_more_cells_than_the_budget_get_hardly_more():
    def specks(x):
        return ((np.sin(8 * np.pi * x[0]) * np.sin(8 * np.pi * x[1])) ** 2 - 0.8).clip(0)

    mesh = lf.meshes.rectangle((0, 0), (1, 1), 1 / 12, structured=True)
    flow = lf.WassersteinFlow(mesh, specks, lf.PorousMedium(2), lf.Sliding())
    body = changes.move(flow.equation, flow.state, Budget(False, None, 0, 1, 2)).body
    assert body.layout.cells < 1.1 * flow.body.layout.cells
    assert body.masses.sum() == pytest.approx(flow.body.masses.sum(), rel=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_random_curved_drops_merge_against_walls_and_each_other(seed):
    initial = cases.random_drops(seed)
    mesh = lf.meshes.support(initial, [-1, -1], [1, 1], 0.12)
    boundary = {"default": lf.Sliding(), "front": lf.Free()}
    flow = lf.WassersteinFlow(mesh, initial, lf.PorousMedium(2), boundary, 2)
    assert layouts.overlap(checked_solve(flow, 0.3)) < 1e-12
