"""The folder of a run, as other programs see it."""

import numpy as np
import pytest
import pyvista
from small_runs import COMM, cap, contents, drop, frames_in, history_in, line, summary_in

import lagfem as lf
from lagfem.base.parallel import on_root

pytestmark = pytest.mark.parallel


def measured(grid):
    """Return the mass and the radius."""
    mass = grid["density"] @ grid.compute_cell_sizes()["Area"]
    return mass, np.linalg.norm(grid.points, axis=1).max()


@pytest.mark.parametrize("recovered", [False, True])
def test_pyvista_finds_the_mesh_moved_and_the_mass_unchanged(shared_path, recovered):
    solution = lf.solve(drop(), 0.2, output_times=[0.05, 0.1], out=shared_path, recovered=recovered)
    reader, found = pyvista.get_reader(shared_path / "series.pvd"), []
    assert reader.time_values == [0, 0.05, 0.1, 0.2]
    for t in reader.time_values:
        reader.set_active_time_value(t)
        found.append(measured(reader.read()[0]))
    masses, radii = np.transpose(found)
    assert masses == pytest.approx(solution.history["mass"][0], rel=1e-12)
    assert radii == pytest.approx((1 + 16 * np.array(reader.time_values)) ** 0.25, rel=0.05)
    assert measured(pyvista.read(shared_path / "final.vtu")) == pytest.approx(found[-1])


def test_the_history_grows_during_the_run_and_loses_no_digit(shared_path):
    def look(solution):
        assert list(np.atleast_1d(history_in(shared_path)["t"])) == list(solution.history["t"])
        assert summary_in(shared_path)["status"] == "running"

    solution = lf.solve(line(), 0.05, out=shared_path, observers=[look])
    stored = history_in(shared_path)
    assert stored.dtype.names == tuple(solution.history)
    for name, column in solution.history.items():
        assert list(stored[name]) == list(column)


def test_the_summary(shared_path):
    case = {"title": "é", "sizes": np.arange(2), "file": shared_path}
    solution = lf.solve(line(), 0.05, steps=lf.FixedSteps(0.01), out=shared_path, case=case)
    summary = summary_in(shared_path)
    assert (summary["status"], summary["t"], summary["steps"]) == ("finished", 0.05, 5)
    assert summary["case"] == {"title": "é", "sizes": [0, 1], "file": str(shared_path)}
    assert summary["settings"]["steps"] == {"kind": "FixedSteps", "dt": 0.01}
    assert summary["last"]["energy"] == solution.history["energy"][-1]
    assert summary["ranks"] == COMM.size
    assert {"lagfem", "dolfinx", "petsc", "python"} <= set(summary["versions"])
    assert 0 < summary["timings"]["output_seconds"] < summary["timings"]["total_seconds"]


def test_an_earlier_run_is_replaced_only_on_request_and_by_good_input(shared_path):
    lf.solve(line(), 0.1, output_times=4, out=shared_path)
    on_root(COMM, lambda: [(shared_path / name).touch() for name in ("notes.txt", "mesh.png")])
    before = contents(shared_path)
    for arguments, message in [
        ({}, "holds an earlier run"),
        ({"overwrite": "no"}, "overwrite must be"),
        ({"overwrite": True, "petsc_options": {"ksp_type": "cgg"}}, "cgg"),
        ({"overwrite": True, "max_density": 0.1}, "max_density"),
    ]:
        with pytest.raises(lf.InputError, match=message):
            lf.solve(line(), 0.05, out=shared_path, **arguments)
    assert contents(shared_path) == before

    lf.solve(line(), 0.05, out=shared_path, overwrite=True)
    assert [frame.t for frame in frames_in(shared_path)] == [0, 0.05]
    assert len(list(shared_path.glob("frames/*.pvtu"))) == 2
    assert history_in(shared_path)["t"].max() == 0.05
    assert (shared_path / "notes.txt").exists()
    assert not (shared_path / "mesh.png").exists()


@pytest.mark.parametrize("name", ["history.csv", "final.vtu", "frames/000003_0.vtu"])
def test_a_part_of_a_run_counts_as_a_run(shared_path, name):
    on_root(COMM, lambda: [(shared_path / "frames").mkdir(), (shared_path / name).touch()])
    with pytest.raises(lf.InputError, match="holds an earlier run"):
        lf.solve(line(), 0.01, out=shared_path)


def test_a_new_run_removes_nothing_of_the_users(shared_path):
    on_root(COMM, (shared_path / "mesh.png").touch)
    lf.solve(line(), 0.01, out=shared_path)
    assert (shared_path / "mesh.png").exists()


def test_a_folder_in_use_keeps_a_second_run_out(shared_path):
    def intrude(_):
        with pytest.raises(lf.InputError, match="Another run"):
            lf.resume(shared_path)
        with pytest.raises(lf.InputError, match="Another run"):
            lf.solve(line(), 1.0, out=shared_path, overwrite=True)

    intrude.times = [0.005]
    lf.solve(line(), 0.01, out=shared_path, observers=[intrude])
    assert lf.resume(shared_path).t == 0.01


def test_a_failed_run_leaves_its_last_good_state_and_says_why(shared_path):
    def tent(x):
        return cap([4 * np.abs(x[0]) - 2.2, x[1], x[2]])

    mesh = lf.meshes.support(tent, -1, 1, 0.05)
    flow = lf.WassersteinFlow(mesh, tent, lf.PorousMedium(2))
    with pytest.raises(lf.SolverError) as caught:
        lf.solve(flow, 1.0, remesh=False, out=shared_path)
    summary = summary_in(shared_path)
    assert (summary["status"], summary["message"]) == ("failed", str(caught.value))
    assert 0 < summary["t"] == caught.value.solution.t == history_in(shared_path)["t"][-1]
    assert (shared_path / "final.vtu").exists()


def test_the_folder_stays_when_the_working_directory_changes(shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)
    lf.solve(
        line(), 0.01, out="a b/é", observers=[lambda _: monkeypatch.chdir(shared_path / "a b")]
    )
    assert summary_in(shared_path / "a b" / "é")["status"] == "finished"
