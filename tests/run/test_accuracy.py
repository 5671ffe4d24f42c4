"""Ask for an accuracy, and get it."""

from mpi4py import MPI

import numpy as np
import pytest
from clumps import clumps, on_a_grid
from hard_cases import (
    blob,
    closed,
    corner_collapse,
    grid,
    spike,
    spread_blob,
    spread_spike,
    square_block,
)
from invariants import l1_error, scattered
from scipy.special import j0, jn_zeros
from small_runs import cap, history_in, line, summary_in

import lagfem as lf
from benchmarks import cases, radial
from lagfem.base.parallel import on_root
from lagfem.cli import main
from lagfem.run.accuracy import Trial, distance

pytestmark = pytest.mark.filterwarnings("error::lagfem.LagfemWarning")


def assert_known(solution, error, accuracy):
    assert error < 2 * accuracy
    assert solution.error_estimate <= accuracy
    assert error / 3 < solution.error_estimate < 3 * error


@pytest.mark.slow
@pytest.mark.parametrize("accuracy", [1e-2, 1e-3])
def test_a_spike_from_four_cells(accuracy):
    solution = lf.solve(spike(4), 1, accuracy=accuracy)
    assert_known(
        solution, l1_error(solution, spread_spike(1), grid([0], [2 * np.pi], 5000)), accuracy
    )


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "accuracy"), [(1, 1e-2), (1, 1e-3), (2, 1e-3)])
def test_a_free_front_from_a_coarse_disk(degree, accuracy):
    flow = lf.WassersteinFlow(
        lf.meshes.disk(1, 0.7), cases.bump(), lf.PorousMedium(2), degree=degree
    )
    solution = lf.solve(flow, radial.BUMP_END_TIME, accuracy=accuracy)
    assert not solution.history["held"].any()
    assert_known(solution, radial.l1_error(solution.density_at, radial.bump()), accuracy)


@pytest.mark.parametrize(
    ("dim", "accuracy"), [(2, 1e-3), pytest.param(3, 5e-2, marks=pytest.mark.slow)]
)
def test_a_held_mesh_from_the_fewest_cells(dim, accuracy):
    solution = lf.solve(blob(dim, 1), 0.02, accuracy=accuracy, motion="held")
    assert_known(
        solution, l1_error(solution, spread_blob(0.02), grid([0] * dim, [1] * dim, 29)), accuracy
    )


@pytest.mark.parallel
def test_a_curved_wall_from_a_file_keeps_its_curve(shared_path):
    def heat(x, t=0.0):
        wave = jn_zeros(1, 1)[0]
        return 1 + j0(wave * np.hypot(x[0], x[1])) * np.exp(-(wave**2) * t)

    with lf.Stepper(closed(lf.meshes.disk(1, 0.3), 1.0, lf.Entropy())) as stepper:
        stepper.solution.save(shared_path / "disk.vtu")
    flow = closed(lf.meshes.read(shared_path / "disk.vtu"), heat, lf.Entropy())
    solution, points = (
        lf.solve(flow, 0.03, accuracy=2e-3),
        scattered([-0.7, -0.7], [0.7, 0.7], 2000),
    )
    assert l1_error(solution, lambda x: heat(x, 0.03), points) < 2e-3
    assert solution.history["mass"][-1] == pytest.approx(np.pi, rel=2e-3)


@pytest.mark.slow
def test_a_collapse_into_a_corner():
    solution = lf.solve(corner_collapse(0.25), 1, max_density=1e5, accuracy=1e-2)
    assert solution.status == "blow-up"
    assert solution.t == pytest.approx(0.05, rel=0.05)


@pytest.mark.slow
def test_a_square_block():
    solution = lf.solve(square_block(0.1), 0.3, accuracy=1e-2)
    assert solution.density_at([[0, 0]]) == pytest.approx(0.8526, rel=0.003)


@pytest.mark.slow
def test_clumps():
    points, wanted = on_a_grid(144, 0.5)
    solution = lf.solve(clumps(0.14), 0.5, accuracy=1e-2)
    assert_known(solution, l1_error(solution, lambda _: wanted, points), 1e-2)


@pytest.mark.parallel
def test_observers_and_the_folder_see_only_the_final_run(shared_path, capfd):
    seen = lf.Recorder()
    solution = lf.solve(
        line(), 0.1, accuracy=1e-3, observers=[seen], out=shared_path, output_times=2, progress=True
    )
    assert [each.t for each in seen.solutions] == list(solution.history["t"])
    assert (history_in(shared_path)["cells"] == solution.history["cells"]).all()
    assert solution.flow_map.function_space.dofmap.index_map.size_global > 17
    assert summary_in(shared_path)["error_estimate"] == solution.error_estimate <= 1e-3
    stages = on_root(
        MPI.COMM_WORLD, lambda: {text[:7].strip() for text in capfd.readouterr().err.splitlines()}
    )
    assert {"trial 1", "trial 2", "final"} <= stages

    alone = lf.solve(line(MPI.COMM_SELF), 0.1, accuracy=1e-3, output_times=2)
    assert alone.history["energy"] == pytest.approx(solution.history["energy"], rel=1e-8)
    assert alone.error_estimate == pytest.approx(solution.error_estimate, rel=1e-3)
    assert lf.resume(shared_path).error_estimate == solution.error_estimate
    assert lf.resume(shared_path, 0.2).error_estimate is None


@pytest.mark.parametrize("max_cells", [16, 100])
def test_max_cells_gives_the_best_result_and_a_warning(max_cells, tmp_path):
    # No higher degree helps a drop in a meshed vacuum.
    flow = lf.WassersteinFlow(lf.meshes.interval(-2, 2, 16), cap, lf.PorousMedium(2))
    with pytest.warns(lf.LagfemWarning, match="not reached within max_cells") as caught:
        solution = lf.solve(flow, 0.1, accuracy=1e-5, max_cells=max_cells, out=tmp_path)
    assert summary_in(tmp_path)["warnings"] == [str(each.message) for each in caught]
    assert len(caught) == 1
    assert max_cells / 2 < solution.history["cells"].max() <= max_cells
    if max_cells == 16:
        assert solution.error_estimate is None and "unknown" in str(caught[0].message)
    else:
        assert 1e-5 < solution.error_estimate < 0.05


def test_a_steady_trial_is_compared_with_a_finished_one_by_its_density():
    def trial(t_end, cells, **options):
        flow = closed(lf.meshes.interval(0, 1, cells), lambda x: 1 + x[0], lf.Entropy())
        return Trial(flow, None, cells, [lf.solve(flow, t_end, **options)])

    steady, finished, early = trial(50, 20, steady_tol=1e-5), trial(50, 30), trial(0.01, 30)
    assert (steady.status, finished.status) == ("steady", "finished")
    assert steady.solutions[-1].t < 25
    assert distance(steady, finished) < 1e-5
    # Near to 1 + x, which is 1/6 from the steady 3/2.
    assert distance(early, steady) == pytest.approx(0.155, abs=0.01)


def test_from_a_case_file(tmp_path):
    (tmp_path / "case.toml").write_text(
        "t_end = 0.1\naccuracy = 1e-3\nmax_cells = 500\n"
        '[mesh]\nshape = "interval"\na = -1\nb = 1\ncells = 3\n'
        '[flow]\nkind = "wasserstein"\ninitial = "1 - x^2"\n'
        '[[flow.energy]]\nkind = "porous-medium"\nm = 2\n'
    )
    assert (
        main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path / "run"), "--quiet"]) == 0
    )
    assert summary_in(tmp_path / "run")["error_estimate"] < 1e-3


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"accuracy": 0}, "accuracy"),
        ({"accuracy": 2}, "relative error"),
        ({"accuracy": "high"}, "accuracy"),
        ({"accuracy": 1e-3, "steps": lf.FixedSteps(0.01)}, "chooses the steps"),
        ({"max_cells": 0}, "max_cells"),
        ({"max_cells": 2.5}, "max_cells"),
    ],
)
def test_bad_requests_are_refused(options, cause):
    flow = line()
    with pytest.raises(lf.InputError, match=cause):
        lf.solve(flow, 0.1, **options)
