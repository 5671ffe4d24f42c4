"""What was written for a release keeps working, and what a release wrote keeps opening.

A result is named by its release, its kind and itself, as in `0.1.0/cases/ball`.
"""

import json
import shutil
from itertools import pairwise
from pathlib import Path

from mpi4py import MPI

import cb2d8c8.programs
import numpy as np
import programs
import pytest
from moves import MOVES
from record import probed, run_case
from truths import TRUTHS

import lagfem as lf
from lagfem.cli import main

HERE = Path(__file__).parent
PROGRAMS = {"0.1.0": programs, "cb2d8c8": cb2d8c8.programs}
CASES = {"0.1.0": HERE / "cases", "cb2d8c8": HERE / "cb2d8c8" / "cases"}
EXPECTED = {each: json.loads((HERE / each / "expected.json").read_text()) for each in PROGRAMS}
RTOL = 1e-6
COMM = MPI.COMM_WORLD


def results(kind):
    """Return the mark that runs a test for each recorded result of this kind."""
    pairs = [(release, name) for release in EXPECTED for name in EXPECTED[release][kind]]
    return pytest.mark.parametrize(("release", "name"), pairs)


def without_the_raw_density(probes):
    # It jumps between cells, so round-off in a remeshing can change it at a point.
    return probes[1:]


def versions(result):
    """Return the numbers of a result as they were recorded, and after each move."""
    release, kind, name = result.split("/")
    recorded = EXPECTED[release][kind][name]
    if kind == "runs":
        recorded = without_the_raw_density(recorded["later"])
    moved = [move.numbers for move in MOVES if move.name == result]
    return [np.ravel(numbers) for numbers in (recorded, *moved)]


def assert_unmoved(result, found):
    numbers = np.ravel(found)
    digits = ", ".join(f"{number:.9g}" for number in numbers)
    message = f'If this is meant, add to moves.py: Move("{result}", reason, [{digits}])'
    np.testing.assert_allclose(numbers, versions(result)[-1], rtol=RTOL, err_msg=message)


def error(numbers, truth):
    """Return the mean relative error of those numbers that have a true value."""
    return np.nanmean(np.abs(numbers / truth - 1))


@results("programs")
def test_program(release, name):
    assert_unmoved(f"{release}/programs/{name}", getattr(PROGRAMS[release], name)())


@results("cases")
def test_case_file(release, name, monkeypatch):
    # The pictures take longer than the runs, and the last test draws them.
    monkeypatch.setattr("lagfem.results.plots.plot_folder", lambda *_, **__: [])
    assert_unmoved(f"{release}/cases/{name}", run_case(CASES[release] / f"{name}.toml"))


@pytest.mark.parametrize("result", sorted({move.name for move in MOVES}))
def test_a_result_moves_only_towards_the_truth(result):
    truth = np.array(TRUTHS[result]())
    unknown = np.isnan(truth)
    for before, after in pairwise(versions(result)):
        assert error(after, truth) < error(before, truth)
        np.testing.assert_allclose(after[unknown], before[unknown], rtol=RTOL)


@pytest.mark.parametrize("result", sorted(TRUTHS.keys() - {move.name for move in MOVES}))
def test_a_result_that_has_not_moved_is_near_the_truth(result):
    """A wrong entry of `TRUTHS` would let a result move the wrong way."""
    assert error(versions(result)[0], np.array(TRUTHS[result]())) < 0.03


def copied(release, name, folder):
    if COMM.rank == 0:
        shutil.copytree(HERE / release / name, folder / name)
    COMM.barrier()
    return folder / name


def history_in(folder):
    return np.genfromtxt(folder / "history.csv", delimiter=",", names=True, deletechars="")


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.parallel(quick=True)
@results("runs")
def test_run_folder_opens_whole_and_resumes(release, name, shared_path):
    original, folder = HERE / release / name, copied(release, name, shared_path)
    written = history_in(original)
    stored = lf.resume(folder)
    assert stored.status == "finished"
    assert stored.error_estimate == summary_in(original).get("error_estimate")
    for column in written.dtype.names:
        assert (stored.history[column] == written[column]).all()
    wanted = EXPECTED[release]["runs"][name]["stored"]
    np.testing.assert_allclose(probed(stored), wanted, rtol=1e-10)

    later = lf.resume(folder, 2 * stored.t)
    assert_unmoved(f"{release}/runs/{name}", without_the_raw_density(probed(later)))
    again = history_in(folder)
    for column in written.dtype.names:
        assert (again[column][: len(written)] == written[column]).all()
        assert (again[column] == later.history[column]).all()
    for frame in (original / "frames").iterdir():
        assert (folder / "frames" / frame.name).read_bytes() == frame.read_bytes()
    assert (folder / "series.pvd").read_text().count("<DataSet") == 3
    assert summary_in(folder)["case"] == {"name": name}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "name", "animation"),
    [
        ("0.1.0", "line", "animation.gif"),
        ("0.1.0", "remeshed", "animation.gif"),
        ("cb2d8c8", "mixture", "unknown-c.gif"),
    ],
)
def test_the_command_draws_and_resumes_a_run_folder(release, name, animation, tmp_path):
    folder = copied(release, name, tmp_path)
    assert main(["plot", str(folder)]) == 0
    assert (folder / animation).stat().st_size > 1000
    assert main(["resume", str(folder), "--t-end", "0.2", "--quiet"]) == 0
    assert summary_in(folder)["t"] == 0.2


@pytest.mark.parametrize("name", ["tumour", "electrolyte"])
def test_the_command_writes_an_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["example", name]) == 0
    assert "[flow]" in (tmp_path / f"{name}.toml").read_text()
