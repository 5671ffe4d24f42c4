"""With default settings, a run is right or says that it is not."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
from clumps import clumps, on_a_grid
from hard_cases import closed, corner_collapse, grid, spike, spread_spike, square_block
from invariants import checked_solve, l1_error, scattered
from small_runs import assert_same_files, interrupted, summary_in

import lagfem as lf
from lagfem.base.parallel import on_root

WORLD = MPI.COMM_WORLD


def with_warnings(flow, t_end, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = lf.solve(flow, t_end, **options)
    return solution, on_root(WORLD, lambda: [str(each.message) for each in caught])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cells", [pytest.param(100, marks=pytest.mark.slow), 150, 400])
def test_a_spike_keeps_its_mass_and_spreads_as_it_should(cells):
    solution = checked_solve(spike(cells), 1)
    assert solution.history["mass"][-1] == pytest.approx(1, rel=1e-4)
    assert l1_error(solution, spread_spike(1), grid([0], [2 * np.pi], 4000)) < 0.01
    assert solution.history["cells"].max() <= 4 * cells
    assert solution.error_estimate is None


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_a_collapse_into_a_corner_is_on_time():
    solution = lf.solve(corner_collapse(0.14), 1, max_density=1e5)
    assert solution.status == "blow-up"
    assert solution.t == pytest.approx(0.05, rel=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_square_block_spreads_as_it_should():
    assert lf.solve(square_block(0.1), 0.3).density_at([[0, 0]]) == pytest.approx(0.8526, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("h", [0.3, 0.14])
def test_clumps_are_right_or_warned_of(h):
    (solution, said), (points, wanted) = with_warnings(clumps(h), 0.5), on_a_grid(128, 0.5)
    assert len(said) == 1 or (not said and l1_error(solution, lambda _: wanted, points) < 0.025)
    assert (
        solution.history["cells"][0]
        < solution.history["cells"].max()
        <= 4 * solution.history["cells"][0]
    )


def narrowing(comm=WORLD, h=0.25):
    energy = lf.Entropy(0.1) + lf.Potential(lambda x: 5 * ((x[0] - 0.3) ** 2 + x[1] ** 2))
    return closed(lf.meshes.disk(1, h, comm=comm), 1.0, energy)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("options", [{"remesh": False, "motion": "held"}, {"max_cells": 170}])
def test_one_warning_says_where_when_and_what_to_do(options, shared_path):
    solution, said = with_warnings(narrowing(), 2, output_times=4, out=shared_path, **options)
    assert len(said) == 1
    assert "t = 0.5" in said[0]
    assert "Refine the mesh there" in said[0]
    place = np.array(said[0].split("near (")[1].split(")")[0].split(","), dtype=float)
    assert np.linalg.norm(place - [0.3, 0]) < 0.3
    assert solution.history["cells"].max() <= options.get("max_cells", solution.history["cells"][0])
    lf.resume(shared_path, 3)
    assert summary_in(shared_path)["warnings"] == said


@pytest.mark.slow
def test_a_blow_up_on_too_few_cells_is_warned_of():
    solution, said = with_warnings(corner_collapse(0.3), 1, max_density=1e4, remesh=False)
    assert abs(solution.t / 0.05 - 1) > 0.05
    assert any("too coarse" in text for text in said)


@pytest.mark.parallel(quick=True)
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
@pytest.mark.parametrize("motion", ["held", "moving"])
def test_ranks_refine_alike_and_keep_the_mass(motion):
    # This ends before the first remeshing, whose cells may hang on round-off.
    shared, alone = (
        checked_solve(narrowing(comm, 0.2), 0.048, motion=motion, steps=lf.FixedSteps(0.004))
        for comm in (WORLD, MPI.COMM_SELF)
    )
    assert {"raise", "refine"} & {event.action for event in alone.events}
    assert (shared.history["cells"] == alone.history["cells"]).all()
    points = scattered([-0.7, -0.7], [0.7, 0.7], 200)
    assert shared.density_at(points) == pytest.approx(alone.density_at(points), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
@pytest.mark.parametrize("offset", [-1, 0, 2])
def test_a_run_resumes_across_a_refinement(offset, shared_path):
    options = {"motion": "held", "output_times": 2}
    cells = lf.solve(narrowing(), 0.2, out=shared_path / "whole", **options).history["cells"]
    row = int(np.argmax(cells > cells[0]))
    interrupted(narrowing(), 0.2, row + offset, out=shared_path / "parts", **options)
    lf.resume(shared_path / "parts")
    assert_same_files(shared_path / "parts", shared_path / "whole", 1e-7)


def test_results_are_recovered_from_the_first_step():
    seen, points = lf.Recorder(), scattered([-0.5, -0.5], [0.5, 0.5], 50)
    lf.solve(narrowing(h=0.1), 0.01, observers=[seen], motion="moving", max_cells=2500)
    for each in seen.solutions[1], seen.solutions[-1]:
        assert (each.density_at(points) == each.density_at(points, recovered=True)).all()
        assert (each.density_at(points) != each.density_at(points, recovered=False)).any()
        assert (each.frame().density == each.frame(True).density).all()


def test_another_stepper_goes_on_from_an_earlier_flow_on_the_mesh_it_asks_for():
    with lf.Stepper(narrowing(h=0.1), steps=lf.FixedSteps(0.001)) as stepper:
        stepper.step()
        early, second = stepper.flow, stepper.step()
        stepper.step()
    for motion in ("auto", "held"):
        with lf.Stepper(early, steps=lf.FixedSteps(0.001), motion=motion) as other:
            history = other.step().history
        assert list(history["held"]) == [0, 0, motion == "held"]
        assert history["second_moment"][-1] == pytest.approx(
            second.history["second_moment"][-1], rel=0.01
        )


def test_a_steady_state_on_too_few_cells_is_warned_of():
    solution, said = with_warnings(narrowing(), 1e9, steady_tol=1e-4, motion="held", remesh=False)
    assert solution.status == "steady"
    assert ["too coarse" in text for text in said] == [True]


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_a_run_whose_every_step_is_an_output_is_still_refined():
    cells = lf.solve(narrowing(), 0.1, steps=lf.FixedSteps(0.005), output_times=20).history["cells"]
    assert cells[-1] > cells[0]


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
@pytest.mark.parametrize("max_cells", [600, 5000])
@pytest.mark.parametrize("motion", ["auto", "held"])
def test_cutting_cells_at_a_curved_wall_does_not_dilute(motion, max_cells):
    angles = 2 * np.pi * np.arange(14) / 14
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    mesh = lf.meshes.polygon(0.5 * circle, 0.25, holes=[0.1 * circle])
    flow = lf.WassersteinFlow(
        mesh, lambda x: 1 - 0.8 * np.sin(3 * np.pi * x[0]), lf.Entropy(), lf.Sliding()
    )
    solution = lf.solve(flow, 5, motion=motion, max_cells=max_cells, progress=False)
    # The lesser budget has no room for a higher degree, and so gets more cells.
    assert ("refine" if max_cells == 600 else "raise") in [each.action for each in solution.events]
    assert solution.density_at([[0.3, 0.0]])[0] == pytest.approx(1, abs=3e-3)
