"""With default settings, the right answer where a moving mesh alone would lock."""

import warnings

import numpy as np
import pytest
from hard_cases import (
    BARRIER_SHARES,
    aerofoil,
    barrier,
    blob,
    block,
    closed,
    corridor,
    grid,
    share,
    spread_blob,
    two_rooms,
    unevenness,
)
from invariants import checked_solve, l1_error, rates
from small_runs import drop

import lagfem as lf

pytestmark = pytest.mark.filterwarnings("error::lagfem.LagfemWarning")


def at_times(flow, times, **options):
    seen = lf.Recorder(times)
    checked_solve(flow, max(times), observers=[seen], **options)
    return seen.solutions


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "tolerance"), [(1, 0.01), (2, 0.02)])
@pytest.mark.parametrize("strength", BARRIER_SHARES)
def test_mass_crosses_a_barrier(dim, tolerance, strength):
    wanted, points = BARRIER_SHARES[strength], grid([-2, -1][:dim], [2, 1][:dim], [400, 100][:dim])
    solutions = at_times(barrier(strength, dim), list(wanted))
    shares = [share(each, points, points[:, 0] < 0) for each in solutions]
    assert shares == pytest.approx(list(wanted.values()), rel=tolerance)
    history = solutions[-1].history
    assert len(history["t"]) < 500
    assert history["cells"][0] <= 3000
    assert list(history["held"][[0, -1]]) == [0, 1]


def test_a_barrier_is_crossed_without_walls_too():
    points = grid([-3], [3], 3000)
    solution = checked_solve(barrier(0.1, boundary=lf.Free()), 1000)
    assert share(solution, points, points[:, 0] < 0) == pytest.approx(0.3273, rel=0.02)


def test_meshes_that_wear_out_one_after_another_count_as_locked():
    energy = lf.Entropy(0.1) + lf.Potential(lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 4)
    mesh = lf.meshes.interval(-2, 2, 100)
    flow = lf.WassersteinFlow(mesh, lambda x: np.exp(-8 * (x[0] - 1) ** 2), energy)
    with lf.Stepper(flow) as stepper:
        for _ in range(1000):
            if stepper.step(1000).t == 1000:
                break
        solution = stepper.solution
    points = grid([-3], [3], 3000)
    assert solution.t == 1000
    assert share(solution, points, points[:, 0] < 0) == pytest.approx(0.3273, rel=0.03)


def test_long_steps_do_not_drive_fronts_deep_into_each_other():
    def initial(x):
        return np.maximum(0.25 - (abs(x[0]) - 0.6) ** 2 - x[1] ** 2, 0)

    mesh = lf.meshes.support(initial, (-1.2, -0.6), (1.2, 0.6), 0.08)
    flow = lf.WassersteinFlow(mesh, initial, lf.PorousMedium(2) + lf.Potential(lambda x: x[0] ** 2))
    long, short = (lf.solve(flow, 0.6, steps=lf.FixedSteps(dt)) for dt in (0.1, 0.02))
    points = grid([-1.3, -1.3], [1.3, 1.3], [80, 80])
    assert l1_error(long, lambda x: short.density_at(x.T), points) < 0.02


def test_a_stiff_front_leaves_the_empty_cells_behind():
    def initial(x):
        return 0.95 * np.maximum(1 - (x[0] / 0.6) ** 2, 0) ** (1 / 11)

    def grown(mesh, **options):
        flow = lf.WassersteinFlow(
            mesh, initial, lf.PorousMedium(12), growth=lambda rho: 1 - 12 / 11 * rho**11, **options
        )
        return lf.solve(flow, 1)

    in_a_box = grown(lf.meshes.interval(-3, 3, 60), boundary=lf.Sliding())
    free = grown(lf.meshes.interval(-0.6, 0.6, 100), degree=2)
    assert l1_error(in_a_box, lambda x: free.density_at(x.T), grid([-3], [3], 1500)) < 3e-3


def test_a_mesh_at_rest_behind_a_barrier_is_not_called_steady():
    points = grid([-2], [2], 2000)
    solution = lf.solve(barrier(0.1), 1e7, steady_tol=1e-3)
    gibbs = np.exp(-((points[:, 0] ** 2 - 1) ** 2 + points[:, 0] / 4) / 0.1)
    assert solution.status == "steady"
    assert share(solution, points, points[:, 0] < 0) == pytest.approx(
        gibbs[:1000].sum() / gibbs.sum(), abs=2e-3
    )


@pytest.mark.parametrize(("m", "wanted"), [(1, {2: 0.340}), (2, {2: 0.115, 8: 0.329})])
def test_mass_passes_a_corridor(m, wanted):
    points = grid([-1.5, -0.5], [1.5, 0.5], [300, 100])
    shares = [
        share(each, points, points[:, 0] > 0) for each in at_times(corridor(m, 0.06), list(wanted))
    ]
    assert shares == pytest.approx(list(wanted.values()), rel=0.015)


def test_a_passage_one_cell_wide_lets_mass_through():
    solution = checked_solve(corridor(1, 0.2, width=0.1), 200)
    assert unevenness(solution, grid([-1.5, -0.5], [1.5, 0.5], 30)) < 1e-3


@pytest.mark.slow
@pytest.mark.parallel
def test_two_rooms_in_3d_even_out(shared_path):
    points = grid([0, 0, 0], [3, 1, 1], [48, 16, 16])
    early, late = at_times(two_rooms(0.15, shared_path), [2, 200])
    assert share(early, points, points[:, 0] < 1.5) == pytest.approx(0.593, rel=0.01)
    assert unevenness(late, points) < 1e-3


@pytest.mark.parametrize(
    ("make", "h", "t_end"), [(block, 0.2, 20), (block, 0.1, 20), (aerofoil, 0.06, 8)]
)
def test_heat_evens_out_round_an_obstacle(make, h, t_end):
    assert unevenness(checked_solve(make(h), t_end), grid([0, 0], [2, 1], 60)) < 1e-3


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_blob_spreads_in_a_box(dim):
    points = grid([0] * dim, [1] * dim, 23)
    early, late = at_times(blob(dim, 0.1), [0.05, 0.3])
    assert l1_error(early, spread_blob(0.05), points) < 0.03
    assert l1_error(late, spread_blob(0.3), points) < 1e-3


@pytest.mark.parametrize(
    ("dim", "sizes"), [(2, [0.1, 0.025]), pytest.param(3, [0.1, 0.05], marks=pytest.mark.slow)]
)
def test_the_error_of_that_blob_falls_at_second_order(dim, sizes):
    options = {"steps": lf.ErrorControl(1e-4), "motion": "held", "remesh": False}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The mesh is too coarse")
        runs = [lf.solve(blob(dim, h), 0.05, **options) for h in sizes]
    errors = [l1_error(run, spread_blob(0.05), grid([0] * dim, [1] * dim, 23)) for run in runs]
    coarse, fine = (run.history["cells"][0] for run in runs)
    assert rates(errors, (fine / coarse) ** (1 / dim)) > 1.7


def test_a_pressure_that_saturates_makes_no_false_peak():
    energy = lf.InternalEnergy(lambda c: np.where(c < 1, c * np.log(c) - c * c / 2, -0.5 + 0 * c))
    flow = closed(
        lf.meshes.interval(-1, 1, 200), lambda x: 0.1 + 1.4 * np.exp(-(x[0] ** 2) / 0.04), energy
    )
    assert checked_solve(flow, 0.05).history["max_density"].max() < 1.5 * 1.005


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_heat_at_a_high_degree_fills_its_interval(degree):
    flow = closed(
        lf.meshes.interval(-2, 2, 200),
        lambda x: np.exp(-((x[0] - 1) ** 2) / 0.1),
        lf.Entropy(),
        degree,
    )

    def exact(x):
        images = np.add.outer([1, 3], 8 * np.arange(-2, 3)).reshape(-1, 1)
        return np.sqrt(0.1 / 4.1) * np.exp(-((x[0] - images) ** 2) / 4.1).sum(axis=0)

    assert l1_error(checked_solve(flow, 1), exact, grid([-2], [2], 500)) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("degree", [2, 3, 4])
def test_a_drop_at_a_high_degree_falls_to_the_floor(degree):
    energy = lf.PorousMedium(2) + lf.Potential(lambda x: 10 * x[0])
    flow = closed(
        lf.meshes.interval(0, 3, 200),
        lambda x: np.maximum(1 - 4 * (x[0] - 2) ** 2, 0),
        energy,
        degree,
    )
    height = np.sqrt(10 * 2 / 3)
    error = l1_error(
        checked_solve(flow, 1), lambda x: np.maximum(height - 5 * x[0], 0), grid([0], [3], 900)
    )
    assert error < 2e-3


@pytest.mark.slow
def test_fronts_meet_in_a_container_in_3d():
    def drops(x):
        return np.maximum(0.16 - (abs(x[0]) - 0.5) ** 2 - x[1] ** 2 - x[2] ** 2, 0)

    mesh = lf.meshes.rectangle([-1, -0.5, -0.5], [1, 0.5, 0.5], 0.2)
    solution = checked_solve(closed(mesh, drops, lf.PorousMedium(2)), 300)
    assert unevenness(solution, grid([-1, -0.5, -0.5], [1, 0.5, 0.5], 10)) < 1e-3


@pytest.mark.slow
def test_a_held_mesh_moves_again_to_follow_a_blow_up():
    # The corner of the notch holds the mesh from the start, far from the peak.
    outline = [(-5, -5), (5, -5), (5, 5), (0.5, 5), (0, 2.2), (-0.5, 5), (-5, 5)]
    mesh = lf.meshes.polygon(outline, lambda x: 0.06 + 0.12 * np.hypot(x[0], x[1]))
    energy = lf.Entropy() + lf.Interaction(lf.kernels.Logarithmic(1 / (2 * np.pi)))
    flow = closed(mesh, lambda x: 5 * np.pi * np.exp(-(x[0] ** 2) - x[1] ** 2), energy)
    solution = checked_solve(flow, 1, max_density=1e5)
    assert list(solution.history["held"][[0, -1]]) == [1, 0]
    assert solution.status == "blow-up"
    assert solution.t == pytest.approx(0.1686, rel=0.03)


@pytest.mark.parametrize(
    "make",
    [
        drop,
        lambda: closed(
            lf.meshes.rectangle([0, 0], [1, 1], 0.05),
            lambda x: 1 + np.cos(np.pi * x[0]) * np.cos(np.pi * x[1]) / 2,
            lf.Entropy(),
        ),
        lambda: closed(
            lf.meshes.interval(0, 1, 30), lambda x: 1 + np.cos(np.pi * x[0]) / 2, lf.Entropy()
        ),
        lambda: lf.WassersteinFlow(
            lf.meshes.interval(-6, 8, 100),
            lambda x: np.exp(-((x[0] - 1) ** 2)),
            lf.Entropy() + lf.Potential(lambda x: x[0] ** 2 / 2),
        ),
    ],
)
def test_the_mesh_moves_wherever_that_is_right(make):
    assert not lf.solve(make(), 0.5).history["held"].any()


@pytest.mark.parametrize(
    ("make", "t_end", "options"),
    [
        (lambda: barrier(0.06), 1e6, {"motion": "moving"}),
        (lambda: barrier(0.06), 1e6, {"remesh": False}),
        (lambda: block(0.2), 20, {"motion": "moving", "max_cells": 60}),
        (lambda: block(0.2), 20, {"remesh": False}),
    ],
)
def test_a_mesh_that_must_move_and_locks_says_so(make, t_end, options):
    flow = make()
    with (
        warnings.catch_warnings(),
        pytest.raises(lf.SolverError, match="mesh has locked") as caught,
    ):
        warnings.simplefilter("ignore")
        lf.solve(flow, t_end, steady_tol=1e-4, **options)
    assert not caught.value.solution.history["held"].any()


@pytest.mark.parallel
def test_a_held_mesh_refuses_material_on_a_free_boundary():
    flow = drop()
    with pytest.raises(lf.InputError, match="material on the free boundary"):
        lf.solve(flow, 1, motion="held")
    with pytest.raises(lf.InputError, match="motion must be"):
        lf.solve(flow, 1, motion="fixed")


def test_the_progress_line_names_the_kind_of_mesh(capfd):
    lf.solve(barrier(0.1), 100, progress=True)
    first, *_, last = capfd.readouterr().err.splitlines()
    assert "moving" in first
    assert "held" in last
