"""What was written for a release keeps working, and what a release wrote keeps opening."""

import json
import shutil
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from programs import PROGRAMS
from record import probed, run_case

import lagfem as lf
from lagfem.cli import main

HERE = Path(__file__).parent
RELEASE = HERE / "0.1.0"
EXPECTED = json.loads((RELEASE / "expected.json").read_text())
COMM = MPI.COMM_WORLD


@pytest.fixture(params=["own mesh", "defaults"] if COMM.size == 1 else ["defaults"])
def tolerance(request, monkeypatch):
    """On the user's own mesh a result is the same. A mesh that is too coarse is corrected."""
    if request.param == "defaults":
        return 0.15
    monkeypatch.setattr("lagfem.remeshing.budget._GROWTH", 0)
    monkeypatch.setattr("lagfem.adaptivity.moving_watch._JUMPS", np.inf)
    return 1e-6


@pytest.mark.parametrize("program", PROGRAMS, ids=lambda program: program.__name__)
def test_program(program, tolerance):
    np.testing.assert_allclose(program(), EXPECTED["programs"][program.__name__], rtol=tolerance)


@pytest.mark.parametrize("name", EXPECTED["cases"])
def test_case_file(name, tolerance, monkeypatch):
    monkeypatch.setattr("lagfem.results.plots.plot_folder", lambda *_, **__: [])
    found = run_case(HERE / "cases" / f"{name}.toml")
    np.testing.assert_allclose(found, EXPECTED["cases"][name], rtol=tolerance)


def copied(name, folder):
    if COMM.rank == 0:
        shutil.copytree(RELEASE / name, folder / name)
    COMM.barrier()
    return folder / name


@pytest.mark.parallel
@pytest.mark.parametrize("name", EXPECTED["runs"])
def test_run_folder_opens_whole_and_resumes(name, tolerance, shared_path):
    folder, expected = copied(name, shared_path), EXPECTED["runs"][name]
    written = np.genfromtxt(RELEASE / name / "history.csv", delimiter=",", names=True)
    stored = lf.resume(folder)
    assert stored.status == "finished"
    assert (stored.history["remeshings"][-1] > 0) == name.startswith("remeshed")
    np.testing.assert_allclose(probed(stored), expected["stored"], rtol=1e-10)

    later = lf.resume(folder, 2 * stored.t)
    np.testing.assert_allclose(probed(later)[1], expected["later"][1], rtol=max(tolerance, 0.01))
    again = np.genfromtxt(folder / "history.csv", delimiter=",", names=True)
    for column in written.dtype.names:
        assert (again[column][: len(written)] == written[column]).all()
        assert (again[column] == later.history[column]).all()
    for frame in (RELEASE / name / "frames").iterdir():
        assert (folder / "frames" / frame.name).read_bytes() == frame.read_bytes()
    assert (folder / "series.pvd").read_text().count("<DataSet") == 3
    assert json.loads((folder / "summary.json").read_text())["case"] == {"name": name}


@pytest.mark.parametrize("name", ["line", "remeshed"])
def test_the_command_draws_and_resumes_a_run_folder(name, tmp_path):
    folder = copied(name, tmp_path)
    assert main(["plot", str(folder)]) == 0
    assert (folder / "animation.gif").stat().st_size > 1000
    assert main(["resume", str(folder), "--t-end", "0.2", "--quiet"]) == 0
    assert json.loads((folder / "summary.json").read_text())["t"] == 0.2
