"""The command, from its arguments to its files and exit status."""

import csv
import json
import os
import signal
import subprocess
import sys
import time

from mpi4py import MPI

import meshio
import numpy as np
import pytest

import lagfem as lf
import lagfem.results.plots
from lagfem.base.parallel import on_root
from lagfem.cli import main
from lagfem.cli.cases import catalogue

COMM = MPI.COMM_WORLD
CASE = """
t_end = 0.04
[mesh]
shape = "disk"
radius = 1
h = 0.4
[flow]
kind = "wasserstein"
initial = "max(1 - r^2, 0)"
[[flow.energy]]
kind = "porous-medium"
m = 2
[steps]
kind = "fixed"
dt = 0.01
[output]
times = 2
"""
RUN = ["run", "case.toml", "--out", "out"]


@pytest.fixture
def folder(shared_path, monkeypatch):
    """The current folder, with a case in it."""
    monkeypatch.chdir(shared_path)
    write_case(shared_path, CASE)
    return shared_path


@pytest.fixture
def drawn(monkeypatch):
    """The requests for pictures, which are slow to draw."""
    calls = []

    def record(folder, *, animation):
        calls.append(animation)
        return []

    monkeypatch.setattr(lagfem.results.plots, "plot_folder", record)
    return calls


def write_case(folder, text):
    on_root(COMM, lambda: (folder / "case.toml").write_text(text))


def summary(folder):
    return on_root(COMM, lambda: json.loads((folder / "out" / "summary.json").read_text()))


def column(folder, name):
    text = on_root(COMM, (folder / "out" / "history.csv").read_text)
    return [float(row[name]) for row in csv.DictReader(text.splitlines())]


@pytest.mark.parallel(quick=True)
def test_run_and_resume_match_the_library(folder, drawn, capsys):
    assert main(RUN) == 0
    assert ("finished at t = 0.04" in capsys.readouterr().out) == (COMM.rank == 0)
    assert summary(folder)["status"] == "finished"
    assert summary(folder)["case"]["flow"]["boundary"] == "free"

    on_root(COMM, (folder / "case.toml").unlink)
    assert main(["resume", "out", "--t-end", "0.06", "--quiet"]) == 0
    assert capsys.readouterr() == ("", "")
    assert drawn == ([False, False] if COMM.rank == 0 else [])

    flow = lf.WassersteinFlow(
        lf.meshes.disk(1, 0.4),
        lambda x: np.maximum(1 - x[0] ** 2 - x[1] ** 2, 0),
        lf.PorousMedium(2),
    )
    solution = lf.solve(flow, 0.06, steps=lf.FixedSteps(0.01), progress=False)
    assert column(folder, "energy") == pytest.approx(solution.history["energy"], rel=1e-8)


@pytest.mark.slow
def test_pictures_and_animation(folder, capsys):
    assert main([*RUN, "--quiet"]) == 0
    assert capsys.readouterr() == ("", "")
    assert list(folder.glob("out/*.png"))
    assert not list(folder.glob("out/*.gif"))
    final = meshio.read(folder / "out" / "final.vtu")
    assert "density" in {*final.cell_data, *final.point_data}
    assert main(["plot", "out"]) == 0
    [animation] = folder.glob("out/*.gif")
    assert animation.name in capsys.readouterr().out


@pytest.mark.parallel
def test_an_earlier_run_is_replaced_only_on_request_and_by_a_good_case(folder, drawn, capsys):
    assert main(RUN) == 0
    for text, extra in [(CASE, []), (CASE.replace("max(1 - r^2, 0)", "-1"), ["--overwrite"])]:
        write_case(folder, text.replace("0.04", "0.02"))
        assert main(RUN + extra) == 2
        assert summary(folder)["t"] == 0.04
    assert ("overwrite" in capsys.readouterr().err) == (COMM.rank == 0)
    write_case(folder, CASE.replace("0.04", "0.02"))
    assert main([*RUN, "--overwrite"]) == 0
    assert column(folder, "t") == pytest.approx([0, 0.01, 0.02])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("radius", "radios", "Did you mean 'radius'"),
        ("h = 0.4", "h = 1e-9", "cells"),
        ("m = 2", "m = 1", "greater than 1"),
        ("max(1 - r^2, 0)", "x", "negative"),
        ("max(1 - r^2, 0)", "log(x)", "finite"),
        ("max(1 - r^2, 0)", "open('made', 'w')", "'open' is unknown"),
        ("[[flow", 'boundary = { 7 = "free" }\n[[flow', "7"),
        ('shape = "disk"\nradius = 1\nh = 0.4', 'file = "absent.msh"', "absent.msh"),
    ],
    ids=range(8),
)
def test_bad_input_leaves_one_message_and_nothing_else(folder, capsys, old, new, message):
    write_case(folder, CASE.replace(old, new))
    assert main(RUN) == 2
    out, err = capsys.readouterr()
    assert out == ""
    if COMM.rank == 0:
        assert err.startswith("lagfem: error: case.toml: ")
        assert message in err
        assert "Traceback" not in err
    else:
        assert err == ""
    assert os.listdir(folder) == ["case.toml"]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("run case.toml", "--out"),
        ("run case.toml --out=", "empty"),
        ("run case.toml --out case.toml", "case.toml"),
        ("run case.toml --out case.toml/out", "case.toml"),
        ("run absent.toml --out out", "absent.toml"),
        ("resume out -t_end 3", "Did you mean --t-end"),
        ("run case.toml --out out -ksp_type cgg", "KSP type cgg"),
        ("resume out -snes_rtol tight", "PETSc refuses"),
        ("resume absent", "absent"),
        ("plot absent", "absent"),
        ("plot out -snes_monitor", "unrecognized"),
        ("example porous", "Did you mean 'porous-medium'"),
    ],
)
def test_bad_arguments(folder, capsys, line, message):
    assert main(line.split()) == 2
    assert (message in capsys.readouterr().err) == (COMM.rank == 0)
    assert os.listdir(folder) == ["case.toml"]


def test_petsc_options_reach_the_solver(folder, drawn, capfd):
    write_case(folder, CASE + "[petsc]\nsnes_monitor = true\nsnes_max_it = 7\nksp_view = false")
    assert main([*RUN, "-snes_view", "-snes_max_it", "33", "-snes_divergence_tolerance", "-3"]) == 0
    out = capfd.readouterr().out
    assert "SNES Function norm" in out
    assert "maximum iterations=33" in out
    assert sorted(os.listdir(folder)) == ["case.toml", "out"]


@pytest.mark.parallel
def test_a_failed_run_keeps_its_last_good_state(folder, drawn, capsys):
    assert main([*RUN, "-snes_max_it", "0"]) == 1
    assert ("last good state" in capsys.readouterr().err) == (COMM.rank == 0)
    assert summary(folder)["status"] != "finished"
    assert drawn == ([False] if COMM.rank == 0 else [])


@pytest.mark.parallel
def test_a_failure_to_draw_is_a_warning(folder, monkeypatch, capsys):
    monkeypatch.setattr(lagfem.results.plots, "plot_folder", lambda *_, **__: 1 / 0)
    assert main(RUN) == 0
    assert ("warning" in capsys.readouterr().err) == (COMM.rank == 0)


@pytest.mark.slow
def test_sigterm_leaves_a_run_that_resumes(folder, drawn):
    write_case(folder, CASE.replace("0.04", "1e4"))
    history = folder / "out" / "history.csv"
    command = [sys.executable, "-m", "lagfem", *RUN, "--quiet"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            while not history.exists() or history.read_text().count("\n") < 4:
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.02)
            process.send_signal(signal.SIGTERM)
            message = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 1
    assert "lagfem resume out" in message
    assert len(message.splitlines()) == 1
    assert summary(folder)["status"] == "interrupted"
    assert not list(folder.glob("out/*.png"))
    assert main(["resume", "out", "--t-end", str(summary(folder)["t"] + 0.02)]) == 0
    assert summary(folder)["status"] == "finished"


@pytest.mark.parallel
def test_examples_are_listed_and_written_but_never_overwritten(folder, capsys):
    assert main(["example"]) == 0
    assert ("keller-segel" in capsys.readouterr().out) == (COMM.rank == 0)
    assert main(["example", "allen-cahn"]) == 0
    path = folder / "allen-cahn.toml"
    assert on_root(COMM, path.read_text) == catalogue.examples()["allen-cahn"]
    on_root(COMM, lambda: path.write_text("mine"))
    assert main(["example", "allen-cahn"]) == 2
    assert path.read_text() == "mine"


def test_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out.startswith("lagfem 0.")
