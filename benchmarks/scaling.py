"""Steps on large meshes: time and memory for each cell, and the gain from a second rank."""

import resource
import subprocess
import sys
import time
from typing import Any

from mpi4py import MPI

import numpy as np

import lagfem as lf
from benchmarks import cases
from lagfem.meshes.mesh import MeshData, distribute
from lagfem.time.state import MAP

WARM_UP, TIMED = 5, 20


def size_for(cells: int) -> float:
    """Return the h that gives the unit disk about so many cells."""
    return 2.7 / cells**0.5


def save_disk(cells: int, path: str) -> int:
    """Mesh the disk, apart from the run, so that Gmsh's memory is not counted in it."""
    geometry = lf.meshes.disk(1, size_for(cells)).geometry
    np.savez(path, points=geometry.x[:, :2], cells=geometry.dofmaps[0])
    return len(geometry.dofmaps[0])


def steps(path: str, held: bool = False) -> dict[str, float] | None:
    """Step the bump with τ = h/4."""
    comm = MPI.COMM_WORLD
    lf.solve(lf.WassersteinFlow(lf.meshes.disk(1, 0.2), cases.bump(), lf.PorousMedium(2)), 0.01)
    idle = _peak_bytes()
    mesh = distribute(comm, MeshData(**np.load(path)) if comm.rank == 0 else None)
    cells = mesh.topology.index_map(2).size_global
    boundary = lf.Sliding() if held else lf.Free()
    flow = lf.WassersteinFlow(mesh, cases.bump(), lf.PorousMedium(2), boundary)
    control = lf.FixedSteps(size_for(cells) / 4)
    with lf.Stepper(flow, steps=control, motion="held" if held else "auto") as stepper:
        for _ in range(WARM_UP):
            stepper.step()
        start, iterations = time.perf_counter(), 0
        for _ in range(TIMED):
            stepper.step()
            iterations += stepper.snes.getLinearSolveIterations()
        seconds = (time.perf_counter() - start) / TIMED
    result = {
        "cells": cells,
        "seconds": seconds,
        "bytes": (_peak_bytes() - idle) / cells,
        "iterations": iterations / TIMED,
    }
    return result if comm.rank == 0 else None


def interaction_force(cells: int) -> dict[str, float]:
    """Time one evaluation of the Keller–Segel force."""
    energy = lf.Entropy() + lf.Interaction(lf.kernels.Logarithmic(1.0))
    side = round((cells / 2) ** 0.5)
    mesh = lf.meshes.rectangle((-2, -2), (2, 2), 4 / side, structured=True)
    flow = lf.WassersteinFlow(mesh, cases.gaussian(1), energy, lf.Sliding())
    system: Any = lf.ImplicitBDF2().system(flow.equation, flow.body, None)
    times = []
    for _ in range(3):
        system.energy.place(0.0, {MAP: flow.body.origin.copy()})
        start = time.perf_counter()
        system.energy.gradient()
        times.append(time.perf_counter() - start)
    return {"cells": flow.body.layout.cells, "seconds": min(times)}


def _peak_bytes() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _seconds_per_step(flow: Any, dt: float, **options: Any) -> dict[str, float] | None:
    with lf.Stepper(flow, steps=lf.FixedSteps(dt), remesh=False, **options) as stepper:
        for _ in range(3):
            stepper.step()
        start = time.perf_counter()
        cells = [stepper.step() for _ in range(5)][-1].history.last.cells
        result = {"cells": cells, "seconds": (time.perf_counter() - start) / 5}
    return result if MPI.COMM_WORLD.rank == 0 else None


def _square(cells: int) -> Any:
    return lf.meshes.rectangle((-1, -1), (1, 1), 2 / round((cells / 2) ** 0.5), structured=True)


def morse_steps(cells: int) -> dict[str, float] | None:
    """Time a step on a moving mesh with a kernel that has a cusp."""
    energy = lf.PorousMedium(2) + lf.Interaction(lf.kernels.Morse(1, 1, 0.5, 0.3))
    flow = lf.WassersteinFlow(_square(cells), cases.gaussian(1), energy, lf.Sliding())
    return _seconds_per_step(flow, 1e-3, motion="moving")


def electrolyte_steps(cells: int) -> dict[str, float] | None:
    """Time a step with two species and an elliptic field."""
    ions = {
        "p": lf.Species(1, lf.Entropy() + lf.Potential(lambda phi: phi)),
        "n": lf.Species(1, lf.Entropy() + lf.Potential(lambda phi: -phi)),
    }
    plates = lf.Value(lambda x: 2 * x[0])
    voltage = lf.Field(diffusion=0.02, reaction=lambda p, n: p - n, capacity=0, boundary=plates)
    return _seconds_per_step(lf.Mixture(_square(cells), ions, fields={"phi": voltage}), 1e-3)


def periodic_kernel_steps(cells: int) -> dict[str, float] | None:
    """Time a held step with a kernel that reaches round the period."""
    energy = lf.Entropy(0.05) + lf.Interaction(lf.kernels.Morse(1, 1, 0.5, 0.3))
    return _seconds_per_step(
        lf.WassersteinFlow(_square(cells), _ripples, energy, lf.Periodic()), 1e-2
    )


def cubic_steps(cells: int) -> dict[str, float] | None:
    """Time a held step of degree 3, with nonlinear diffusion and growth."""
    flow = lf.WassersteinFlow(
        _square(cells), _ripples, lf.PorousMedium(2), lf.Sliding(), 3, growth=lambda rho: 1 - rho
    )
    return _seconds_per_step(flow, 1e-4, motion="held")


def cahn_hilliard_steps(cells: int) -> dict[str, float] | None:
    """Time a step of degree 2."""
    flow = lf.CahnHilliardFlow(_square(cells), lambda x: _ripples(x) - 1, 0.05)
    return _seconds_per_step(flow, 2e-4)


def explicit_steps(cells: int) -> dict[str, float] | None:
    """Time the explicit steps of a drop in a box, which only the default control takes."""
    flow = lf.WassersteinFlow(_square(cells), cases.two_drops, lf.PorousMedium(2), lf.Sliding())
    with lf.Stepper(flow, motion="held", remesh=False) as stepper:
        for _ in range(WARM_UP):
            stepper.step()
        start = time.perf_counter()
        history = [stepper.step() for _ in range(TIMED)][-1].history
        result = {"cells": history.last.cells, "seconds": (time.perf_counter() - start) / TIMED}
    assert not history["newton_iterations"][-TIMED:].any(), "A step was implicit."
    return result if MPI.COMM_WORLD.rank == 0 else None


def _ripples(x: Any) -> Any:
    return 1 + 0.3 * np.cos(2 * np.pi * x[0]) * np.cos(3 * np.pi * x[1])


def import_seconds(module: str) -> float:
    """Return the least time that a fresh process takes to import a module."""
    imports = f"from mpi4py import MPI; import {module}"
    code = f"import time; t = time.perf_counter(); {imports}; print(time.perf_counter() - t)"
    command = [sys.executable, "-c", code]
    return min(float(subprocess.check_output(command)) for _ in range(WARM_UP))


def one_remeshing(cells: int) -> dict[str, float]:
    """Time the first remeshing as two drops meet, in the steps before it."""
    for h in (0.1, 1.9 / cells**0.5):  # The first run compiles.
        mesh, seconds = lf.meshes.support(cases.two_drops, (-1.2, -0.6), (1.2, 0.6), h), []
        with lf.Stepper(lf.WassersteinFlow(mesh, cases.two_drops, lf.PorousMedium(2))) as stepper:
            while not stepper.solution.history.last.remeshings:
                start = time.perf_counter()
                stepper.step(1.0)
                seconds.append(time.perf_counter() - start)
            count = stepper.solution.history["cells"][0]
    step = float(np.mean(seconds[-11:-1]))
    return {"cells": int(count), "seconds": seconds[-1] - step, "steps": seconds[-1] / step - 1}
