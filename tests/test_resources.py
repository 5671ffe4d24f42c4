"""Sweeps of many runs: communicators, memory and compilation."""

import gc
import os
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import ffcx.compiler
import psutil
import pytest
import ufl
from small_runs import COMM, cap, line

import lagfem as lf
from lagfem.fem import jit


def spare_communicators():
    """Count them, up to the limit of MPICH, by taking them."""
    taken = []
    try:
        while len(taken) < 2048:
            taken.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in taken:
        comm.Free()
    return len(taken)


def small_solve(number, folder):
    """Solve on a new mesh. Three runs in ten end in an error."""
    mesh = lf.meshes.rectangle((-0.5, -0.5), (0.5, 0.5), 0.34 + number * 1e-5)
    flow = lf.WassersteinFlow(mesh, cap, lf.PorousMedium(2 + number / 500))
    error, arguments = {
        1: (ZeroDivisionError, {"observers": [lambda solution: solution.t and 1 / 0]}),
        2: (lf.InputError, {"petsc_options": {"ksp_type": "cgg"}}),
        3: (lf.SolverError, {"petsc_options": {"snes_max_it": 0}}),
    }.get(number % 10, ((), {}))
    if number % 50 == 0:
        arguments = {"out": folder, "overwrite": True}
    try:
        solution = lf.solve(flow, 2e-3, steps=lf.FixedSteps(1e-3), **arguments)
    except error:
        return
    assert not error
    assert solution.density_at([[0, 0]])[0] > 0
    if "out" in arguments:
        lf.resume(folder, 3e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*estimated error")
def test_500_solves_use_up_neither_communicators_nor_memory(shared_path):
    assert gc.isenabled()
    process, memory, spare, files = psutil.Process(), [], [], []
    for number in range(500):
        small_solve(number, shared_path)
        if number % 50 == 49:
            memory.append(process.memory_info().rss)
            spare.append(spare_communicators())
            files.append(process.num_fds())
    assert min(spare) >= spare[0] - 20, spare
    assert max(files) <= files[0], files
    assert memory[-1] - memory[1] < 4e6, memory


@pytest.mark.parallel
@pytest.mark.parametrize("number", range(4))
def test_a_mesh_is_released_without_the_garbage_collector(shared_path, number):
    small_solve(number, shared_path)
    gc.collect()
    gc.disable()
    try:
        before = spare_communicators()
        small_solve(number, shared_path)
        assert spare_communicators() == before
    finally:
        gc.enable()


def run_with_numbers(a):
    """Run with all numbers depending on `a`. UFL drops a factor of exactly 1 from a formula."""
    energy = (
        lf.PorousMedium(1 + a)
        + lf.Potential(lambda x: a * (x[0] - 0.1 * a) ** 2)
        + lf.InternalEnergy(lambda rho: 0.1 * a * rho**2 + ufl.exp(0.2 * a * rho))
        + lf.Interaction(lf.kernels.Logarithmic(0.05 * a))
    )
    flow = lf.WassersteinFlow(lf.meshes.interval(-1, 1, int(10 * a)), cap, energy)
    return lf.solve(flow, 0.01 * a, steps=lf.FixedSteps(0.002 * a**2)).history["energy"][-1]


def refuse_to_compile(*_, **__):
    raise AssertionError("a form was compiled")


def test_other_numbers_compile_nothing(monkeypatch):
    first = run_with_numbers(1.2)
    monkeypatch.setattr(ffcx.compiler, "compile_ufl_objects", refuse_to_compile)
    second = run_with_numbers(2.7)
    assert abs(second - first) > 0.1

    script = """
import sys
from test_resources import ffcx, refuse_to_compile, run_with_numbers
from numba.core import event

ffcx.compiler.compile_ufl_objects = refuse_to_compile
with event.install_recorder("numba:compile") as compiled:
    print(run_with_numbers(2.7))
assert not compiled.buffer, compiled.buffer
"""
    # Another seed would show a dependence on the order of a set.
    result = subprocess.run(
        [sys.executable, "-c", script],
        cwd=Path(__file__).parent,
        env={**os.environ, "PYTHONHASHSEED": "17"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    assert float(result.stdout) == pytest.approx(second, rel=1e-12)


@pytest.mark.parametrize("lost", [".so", ".c", ".c.cached"])
def test_a_partly_deleted_cache_is_rebuilt(tmp_path, lost):
    space = line().body.layout.space
    form = ufl.TestFunction(space)[0] * ufl.dx
    options = {"cache_dir": tmp_path, "cffi_extra_compile_args": ["-O0"]}
    jit.compile_forms(COMM, [form], options)
    [path] = tmp_path.glob(f"lagfem/*{lost}")
    path.unlink()
    jit.compile_forms(COMM, [form], options)
    assert path.exists()
