"""Signals and kills, sent to real processes."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from small_runs import COMM, assert_same_files, drop, frames_in, history_in, summary_in

import lagfem as lf
from lagfem.run import checkpoint

pytestmark = pytest.mark.slow

MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
COMMAND = [sys.executable, "-m", "lagfem", "run", "case.toml", "--out", "out", "--quiet"]
CASE = """
t_end = 1e4
max_cells = 1
mesh = { shape = "disk", radius = 1, h = 0.4 }
steps = { kind = "fixed", dt = 0.001 }
[flow]
kind = "wasserstein"
initial = "max(1 - r^2, 0)"
energy = [{ kind = "porous-medium", m = 2 }]
"""
JOB = """
from pathlib import Path
import lagfem as lf
from small_runs import drop

if Path("out/checkpoint.npz").exists():
    lf.resume("out")
else:
    steps = lf.ErrorControl(dt_max=0.005)
    lf.solve(drop(), 1.0, steps=steps, output_times=20, checkpoint_seconds=0.02, out="out")
"""


@contextmanager
def started(command, folder, **variables):
    """Start a process in a group of its own, and leave none of its children behind."""
    path = os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    environment = {**os.environ, "PYTHONPATH": path, **variables}
    with subprocess.Popen(
        command,
        cwd=folder,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                for member in [*psutil.Process(process.pid).children(recursive=True), process]:
                    with suppress(psutil.NoSuchProcess):
                        member.kill()


def wait_until(condition, process):
    while not condition():
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.002)


def rows(folder):
    path = folder / "out" / "history.csv"
    return path.read_text().count("\n") - 1 if path.exists() else 0


def unfinished(cache):
    return [path for path in cache.glob("lagfem/*.c") if not path.with_suffix(".c.cached").exists()]


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda n: n.name)
def test_a_signal_ends_the_run_with_a_checkpoint(tmp_path, number, ranks):
    (tmp_path / "case.toml").write_text(CASE)
    out, launcher = tmp_path / "out", [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    with started([*launcher, *COMMAND], tmp_path) as process:
        wait_until(lambda: rows(tmp_path) > 3, process)
        os.killpg(process.pid, number)
        message = process.communicate(timeout=60)[0]
    assert process.returncode == 1, message
    assert message.count("lagfem resume out") == 1
    assert "Traceback" not in message
    summary = summary_in(out)
    assert (summary["status"], summary["ranks"]) == ("interrupted", ranks)
    stored = checkpoint.read(out / "checkpoint.npz", COMM)
    assert stored.run.state.t == summary["t"] == history_in(out)["t"][-1]

    t_end = (summary["steps"] + 10) * 0.001
    lf.resume(out, t_end)
    whole = lf.solve(drop(), t_end, steps=lf.FixedSteps(0.001), max_cells=1)
    assert history_in(out)["energy"] == pytest.approx(whole.history["energy"], rel=1e-8)


def test_ctrl_c_that_also_ends_the_compiler_is_not_blamed_on_it(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    compiler = tmp_path / "slow.py"
    compiler.write_text("import time\nopen(__file__ + '.running', 'w')\ntime.sleep(60)\n")
    variables = {"XDG_CACHE_HOME": str(tmp_path), "CC": f"'{sys.executable}' '{compiler}'"}
    with started(COMMAND, tmp_path, **variables) as process:
        wait_until((tmp_path / "slow.py.running").exists, process)
        os.killpg(process.pid, signal.SIGINT)
        message = process.communicate(timeout=60)[0]
    assert process.returncode == 1
    assert "lagfem: error: The run was interrupted" in message
    assert "needs a C compiler" not in message


def test_a_run_survives_ten_kills(tmp_path):
    whole, out, cache = tmp_path / "whole", tmp_path / "out", tmp_path / "cache"
    lf.solve(drop(), 1.0, steps=lf.ErrorControl(dt_max=0.005), output_times=20, out=whole)
    random = np.random.default_rng(7)
    command, variables = [sys.executable, "-c", JOB], {"XDG_CACHE_HOME": str(cache)}

    def kill(condition, longest):
        with started(command, tmp_path, **variables) as process:
            wait_until(condition, process)
            time.sleep(random.uniform(0, longest))
            os.killpg(process.pid, signal.SIGKILL)
            assert process.wait() == -signal.SIGKILL
        if (out / "series.pvd").exists():
            frames_in(out)

    left_a_marker = False
    # The job compiles two modules: the energy and the step.
    for module in (1, 2):
        kill(lambda module=module: len(list(cache.glob("lagfem/*.c"))) >= module, 0.15)
        left_a_marker |= bool(unfinished(cache))
    assert left_a_marker
    for target in np.sort(random.integers(1, 120, 8)):
        # The rows of the process before must not be taken for this one's.
        least = max(target, rows(tmp_path) + 1)
        kill(lambda least=least: rows(tmp_path) >= least, 0.01)
    assert summary_in(out)["status"] == "running"

    with started(command, tmp_path, **variables) as process:
        message = process.communicate(timeout=120)[0]
    assert process.returncode == 0, message
    assert_same_files(out, whole, 1e-10)
    assert {p.relative_to(out) for p in out.rglob("*")} == {
        p.relative_to(whole) for p in whole.rglob("*")
    }


def test_an_observer_that_raises_while_the_others_communicate_does_not_hang(tmp_path):
    script = """
import lagfem as lf
from small_runs import COMM, line

def observer(solution):
    if COMM.rank == 1:
        raise KeyError("mine")
    COMM.barrier()

lf.run.observers._PATIENCE = 0.2
lf.solve(line(), 0.1, observers=[observer])
"""
    with started([MPIRUN, "-n", "2", sys.executable, "-c", script], tmp_path) as process:
        message = process.communicate(timeout=60)[0]
    assert process.returncode != 0
    assert "KeyError: 'mine'" in message
