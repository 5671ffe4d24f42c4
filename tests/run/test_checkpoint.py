"""Checkpoints: a resumed run is the unbroken run, and a bad file is refused."""

import errno
import hashlib
import json
import os
import shutil
from contextlib import nullcontext
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
from dolfinx import fem
from PIL import Image
from small_runs import (
    COMM,
    assert_same_files,
    cap,
    contents,
    drop,
    frames_in,
    history_in,
    interrupted,
    line,
    summary_in,
)

import lagfem as lf
from lagfem.base.parallel import on_root
from lagfem.results.plots import animate
from lagfem.results.series import read_series
from lagfem.run import checkpoint

FIXTURES = Path(__file__).parent / "fixtures"


def walled(comm):
    return lf.WassersteinFlow(
        lf.meshes.disk(1, 0.6, comm=comm),
        lambda x: 1 + 0.3 * x[0] + 0.2 * x[1] ** 2,
        lf.PorousMedium(2) + lf.Potential(lambda x: 0.7 * x[0] * x[1]),
        lf.Sliding(),
        degree=3,
    )


def interacting(comm):
    kernel = lf.kernels.Logarithmic(0.2) + lf.kernels.Radial(lambda r: -np.exp(-(r**2)))
    energy = lf.PorousMedium(2) + lf.Interaction(kernel)
    return lf.WassersteinFlow(lf.meshes.disk(1, 0.4, comm=comm), cap, energy)


def breathing(comm):
    """Its Jacobian depends on the time at which it was assembled."""
    energy = lf.PorousMedium(2) + lf.Potential(lambda x, t: (1 + 20 * t) * x[0] ** 2)
    return lf.WassersteinFlow(lf.meshes.disk(1, 0.4, comm=comm), cap, energy)


def phases(comm):
    mesh = lf.meshes.interval(-1, 1, 24, comm=comm)
    return lf.AllenCahnFlow(mesh, lambda x: np.tanh(3 * (x[0] - 0.2)), 0.2, mobility=1.5)


def ball(comm):
    return lf.WassersteinFlow(lf.meshes.ball(1, 0.6, comm=comm), cap, lf.PorousMedium(2))


def two_drops(comm):
    def initial(x):
        return sum(np.maximum(0.25 - (x[0] - c) ** 2 - x[1] ** 2, 0) for c in (-0.6, 0.6))

    mesh = lf.meshes.support(initial, (-1.2, -0.6), (1.2, 0.6), 0.17, comm=comm)
    return lf.WassersteinFlow(mesh, initial, lf.PorousMedium(2))


CASES = {
    "error control": (drop, 0.1, {}),
    "fixed steps": (drop, 0.1, {"steps": lf.FixedSteps(0.007)}),
    "prescribed steps": (drop, 0.1, {"steps": lf.PrescribedSteps([0.00575, 0.00675] * 8)}),
    "trajectory control": (drop, 0.1, {"steps": lf.TrajectoryControl(1, 4e-3, 0.02, 1.2)}),
    "energy control": (drop, 0.1, {"steps": lf.EnergyControl(1, 4e-3, 0.02, 1.2)}),
    "linear scheme": (line, 0.01, {"steps": lf.FixedSteps(5e-4), "scheme": lf.LinearBDF2()}),
    "degree 3 with walls": (walled, 0.05, {}),
    "interaction": (interacting, 0.1, {}),
    "a potential of the time": (breathing, 0.1, {}),
    "Allen-Cahn": (phases, 0.3, {}),
    "1D": (line, 0.1, {}),
    "3D": (ball, 0.05, {"max_cells": 1}),
    "remeshing": (two_drops, 0.1, {}),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", CASES)
def test_a_resumed_run_matches_an_unbroken_one(shared_path, name):
    make, t_end, arguments = CASES[name]
    flow, arguments = make(COMM), {"output_times": 4, **arguments}
    whole = lf.solve(flow, t_end, out=shared_path / "whole", **arguments)
    steps = len(whole.history["t"]) - 1
    # Each of the first few stops has a shorter BDF2 history than the next.
    for after in [0, 1, 2, steps // 2, steps - 1] if name == "error control" else [steps // 2]:
        folder = shared_path / str(after)
        interrupted(flow, t_end, after, out=folder, **arguments)
        resumed = lf.resume(folder)
        assert (resumed.status, resumed.t) == ("finished", t_end)
        assert_same_files(folder, shared_path / "whole", 1e-10)
        assert resumed.history["energy"] == pytest.approx(whole.history["energy"], rel=1e-10)


@pytest.mark.parallel(quick=True)
@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("name", CASES)
def test_a_run_goes_on_with_one_more_rank(shared_path, name):
    make, t_end, arguments = CASES[name]
    arguments = {"output_times": 4, **arguments}
    fewer = COMM.Split(0 if COMM.rank < COMM.size - 1 else MPI.UNDEFINED)
    if fewer:
        flow = make(fewer)
        whole = lf.solve(flow, t_end, out=shared_path / "whole", **arguments)
        after = len(whole.history["t"]) // 2
        interrupted(flow, t_end, after, out=shared_path / "broken", **arguments)
        fewer.Free()
    COMM.barrier()
    lf.resume(shared_path / "broken")
    assert_same_files(shared_path / "broken", shared_path / "whole", 1e-8)
    assert summary_in(shared_path / "broken")["ranks"] == COMM.size


@pytest.mark.parallel
@pytest.mark.parametrize("steps", [lf.ErrorControl(), lf.FixedSteps(0.01)], ids=repr)
def test_a_finished_run_goes_on_to_a_later_end(shared_path, steps):
    lf.solve(drop(), 0.25, steps=steps, output_times=4, out=shared_path / "whole")
    lf.solve(drop(), 0.125, steps=steps, output_times=2, out=shared_path / "parts")
    assert lf.resume(shared_path / "parts", 0.25).t == 0.25
    assert_same_files(shared_path / "parts", shared_path / "whole", 1e-10)
    for t_end in (None, 0.25 * (1 + 1e-15), 0.25 * (1 - 1e-15)):
        assert lf.resume(shared_path / "parts", t_end).status == "finished"
        assert_same_files(shared_path / "parts", shared_path / "whole", 1e-10)


@pytest.mark.parallel
def test_a_run_resumes_before_at_and_after_a_remeshing(shared_path):
    flow, arguments = two_drops(COMM), {"output_times": 4, "max_cells": 1}
    whole = lf.solve(flow, 0.1, out=shared_path / "whole", **arguments)
    assert whole.history["remeshings"][-1] > 0
    row = int(np.argmax(whole.history["remeshings"] > 0))
    assert 0.05 < whole.history["t"][row] < 0.09
    for after in (row - 1, row, row + 2):
        folder = shared_path / str(after)
        interrupted(flow, 0.1, after, out=folder, **arguments)
        lf.resume(folder)
        assert_same_files(folder, shared_path / "whole", 1e-10)

    def look():
        reader = pyvista.get_reader(folder / "series.pvd")
        masses, bodies = [], []
        for t in reader.time_values:
            reader.set_active_time_value(t)
            grid = reader.read()[0].compute_cell_sizes()
            masses.append(grid["density"] @ grid["Area"])
            bodies.append(len(grid.clean().split_bodies()))
        animate(read_series(folder), folder / "animation.gif")
        with Image.open(folder / "animation.gif") as animation:
            return masses, bodies, animation.n_frames

    masses, bodies, pictures = on_root(COMM, look)
    assert masses == pytest.approx([whole.history["mass"][0]] * 5, rel=1e-10)
    assert (bodies[0], bodies[-1], pictures) == (2, 1, 5)


@pytest.mark.parallel
def test_rows_and_frames_after_the_checkpoint_are_not_doubled(shared_path):
    folder, kept = shared_path / "run", shared_path / "kept.npz"

    def keep(solution):
        if len(solution.history["t"]) == 5:
            on_root(COMM, lambda: shutil.copy(folder / "checkpoint.npz", kept))

    def cut_short():
        kept.replace(folder / "checkpoint.npz")
        with (folder / "history.csv").open("a") as file:
            file.write("0.2,0.0")

    lf.solve(drop(), 0.1, output_times=5, out=folder, observers=[keep], checkpoint_seconds=0)
    on_root(COMM, lambda: shutil.copytree(folder, shared_path / "whole"))
    on_root(COMM, cut_short)
    seen = lf.Recorder()
    lf.resume(folder, observers=[seen])
    assert [solution.t for solution in seen.solutions] == list(history_in(folder)["t"][4:])
    assert_same_files(folder, shared_path / "whole", 1e-10)


@pytest.mark.parallel
def test_a_new_end_is_in_the_checkpoint_from_the_first_step_on(shared_path):
    def look(_):
        assert checkpoint.read(shared_path / "checkpoint.npz", COMM).settings.t_end == 0.02

    lf.solve(line(), 0.01, out=shared_path)
    lf.resume(shared_path, 0.02, observers=[look])


@pytest.mark.parallel
def test_a_constant_changed_just_before_the_checkpoint(shared_path):
    def run(solve, folder, *after):
        mesh = lf.meshes.interval(-1, 1, 16)
        strength = fem.Constant(mesh, 1.0)
        energy = lf.PorousMedium(2) + lf.Potential(lambda x: strength * x[0] ** 2)

        def raise_it(solution):
            strength.value = 1.0 if len(solution.history["t"]) < 5 else 9.0

        flow = lf.WassersteinFlow(mesh, cap, energy)
        solve(flow, 0.1, *after, observers=[raise_it], out=shared_path / folder)

    run(lf.solve, "whole")
    run(interrupted, "broken", 4)
    lf.resume(shared_path / "broken")
    assert_same_files(shared_path / "broken", shared_path / "whole", 1e-10)


@pytest.mark.parallel
def test_bad_arguments_leave_the_run_as_it_was(shared_path):
    with pytest.raises(lf.InputError, match=r"no .*checkpoint\.npz"):
        lf.resume(shared_path)
    lf.solve(line(), 0.1, out=shared_path)
    before = contents(shared_path)
    for arguments, message in [
        ({"t_end": 0.05}, "already at t = 0.1"),
        ({"t_end": "1"}, "t_end"),
        ({"steps": 0.01}, "steps"),
        ({"petsc_options": "-ksp_view"}, "petsc_options"),
        ({"petsc_options": {"ksp_type": "cgg"}}, "cgg"),
    ]:
        with pytest.raises(lf.InputError, match=message):
            lf.resume(shared_path, **arguments)
    assert contents(shared_path) == before


@pytest.mark.parallel
def test_options_that_cannot_take_a_step_are_not_kept(shared_path):
    lf.solve(line(), 0.1, out=shared_path)
    with pytest.raises(lf.SolverError):
        lf.resume(shared_path, 0.2, petsc_options={"snes_max_it": 0})
    assert lf.resume(shared_path).t == 0.2
    assert [frame.t for frame in frames_in(shared_path)] == [0, 0.1, 0.2]


@pytest.mark.parallel
def test_a_failed_write_leaves_the_previous_checkpoint_whole(shared_path, monkeypatch):
    folder, before = shared_path / "broken", {}
    write_bytes = Path.write_bytes

    def write_half(path, data):
        if "checkpoint" not in path.name:
            return write_bytes(path, data)
        write_bytes(path, data[: len(data) // 2])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def fill_the_disk(solution):
        if len(solution.history["t"]) == 5:
            before.update(contents(folder))
            monkeypatch.setattr(Path, "write_bytes", write_half)

    with pytest.raises(lf.LagfemError, match="No space left"):
        lf.solve(drop(), 0.1, out=folder, checkpoint_seconds=0, observers=[fill_the_disk])
    monkeypatch.undo()
    assert contents(folder) == before
    lf.resume(folder)
    lf.solve(drop(), 0.1, out=shared_path / "whole")
    assert_same_files(folder, shared_path / "whole", 1e-10)


@pytest.mark.parallel
def test_a_damaged_checkpoint_is_refused_by_name(shared_path):
    lf.solve(line(), 0.01, out=shared_path)
    path, before = shared_path / "checkpoint.npz", contents(shared_path)
    whole = before.pop(path)
    offsets = [*range(40), *range(40, len(whole), 23), *range(len(whole) - 140, len(whole))]
    damaged = [b"not an archive", whole + b"\n", *(whole[:n] for n in offsets[::4])]
    damaged += [whole[:n] + bytes([whole[n] ^ 1 << n % 8]) + whole[n + 1 :] for n in offsets]
    for data in damaged:
        on_root(COMM, lambda data=data: path.write_bytes(data))
        with pytest.raises(lf.InputError, match=r"checkpoint\.npz is damaged"):
            lf.resume(shared_path)
    on_root(COMM, path.unlink)
    assert contents(shared_path) == before


@pytest.mark.parallel
def test_a_newer_checkpoint_is_refused_by_name(shared_path):
    header = json.dumps({"format": "lagfem checkpoint", "version": checkpoint.VERSION + 1})
    array = np.frombuffer(header.encode(), dtype=np.uint8)
    on_root(COMM, lambda: np.savez(shared_path / "checkpoint.npz", header=array))
    with pytest.raises(lf.InputError, match=r"checkpoint\.npz has format version .* newer lagfem"):
        lf.resume(shared_path)


def test_a_kept_jacobian_keeps_its_own_time(shared_path):
    with lf.Stepper(drop(), steps=lf.FixedSteps(1e-3)) as stepper:
        for _ in range(4):
            stepper.step()
        assembled = stepper.flow.state.linearisation.step.t
    assert assembled < stepper.t
    interrupted(drop(), 0.1, 4, steps=lf.FixedSteps(1e-3), out=shared_path)
    stored = checkpoint.read(shared_path / "checkpoint.npz", COMM).run.state
    assert stored.linearisation.step.t == assembled


def test_the_format_is_open_and_documented(tmp_path):
    interrupted(drop(), 0.1, 4, out=tmp_path)
    data = (tmp_path / "checkpoint.npz").read_bytes()
    assert hashlib.sha256(data[:-64]).hexdigest().encode() == data[-64:]
    with np.load(tmp_path / "checkpoint.npz", allow_pickle=False) as file:
        arrays = dict(file)
    header = json.loads(arrays["header"].tobytes())
    nested = [name for key in ("material", "profile", "past", "settings") for name in header[key]]
    page = (Path(__file__).parents[2] / "docs" / "files.md").read_text()
    names = [*arrays, *header, *nested, *header["columns"], *summary_in(tmp_path)]
    assert [name for name in names if f"`{name}`" not in page] == []
    assert f"format, version {checkpoint.VERSION}" in page


@pytest.mark.parallel
def test_a_checkpoint_of_version_1_still_resumes(shared_path):
    """Never make this file anew: it stands for the checkpoints that users have.

    It is that of `interrupted(flow, 0.5, 8, out=...)`, for `drop` on a mesh with h = 0.25.
    """
    on_root(COMM, lambda: shutil.copy(FIXTURES / "version-1.npz", shared_path / "checkpoint.npz"))
    with pytest.warns(lf.LagfemWarning, match="frames") if COMM.rank == 0 else nullcontext():
        solution = lf.resume(shared_path)
    assert (solution.status, solution.t) == ("finished", 0.5)
    history = solution.history
    assert history["t"][0] == 0
    assert np.diff(history["t"]) == pytest.approx(history["dt"][1:])
    assert history["mass"] == pytest.approx(history["mass"][0], rel=1e-12)
    assert history["mass"][0] == pytest.approx(np.pi / 2, rel=0.01)
    # Barenblatt's solution keeps its shape, with the radius (1 + 16 t)^(1/4).
    radius = (1 + 16 * 0.5) ** 0.25
    spread = history["second_moment"][-1] / history["second_moment"][0]
    assert spread == pytest.approx(radius**2, rel=0.02)
    points = np.array([[0, 0], [0.8, 0.3], [-0.5, -1.1], [2, 0]])
    exact = np.maximum(1 - (points**2).sum(axis=1) / radius**2, 0) / radius**2
    assert solution.density_at(points) == pytest.approx(exact, abs=0.015)
