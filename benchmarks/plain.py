"""The P1 bump as one would first write it: the same forms under NonlinearProblem with MUMPS."""

import time

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem

import lagfem as lf
from benchmarks import cases, radial
from benchmarks.radial import Array

H, STEPS = 0.0156, 50


def compare() -> dict[str, float]:
    """Return the time for a step of each, and each one's distance from a run with finer steps."""
    mesh = lf.meshes.disk(1, H)
    flow = lf.WassersteinFlow(mesh, cases.bump(), lf.PorousMedium(2))

    def ours(count: int) -> tuple[float, Array]:
        steps, start = lf.FixedSteps(radial.BUMP_END_TIME / count), time.perf_counter()
        solution = lf.solve(flow, radial.BUMP_END_TIME, steps=steps, progress=False)
        return (time.perf_counter() - start) / count, solution.flow_map.x.array

    fine = ours(8 * STEPS)[1]
    seconds, result = min((ours(STEPS) for _ in range(3)), key=lambda run: run[0])
    plain_seconds, plain_result = _plain(mesh)
    return {
        "cells": flow.body.layout.cells,
        "seconds": seconds,
        "error": float(np.sqrt(np.mean((result - fine) ** 2))),
        "plain_seconds": plain_seconds,
        "plain_error": float(np.sqrt(np.mean((plain_result - fine) ** 2))),
    }


def _plain(mesh: lf.meshes.mesh.Mesh) -> tuple[float, Array]:
    space = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    x, target, rate = fem.Function(space), fem.Function(space), fem.Constant(mesh, 0.0)
    x.interpolate(lambda points: points[:2])
    s = ufl.dot(ufl.SpatialCoordinate(mesh), ufl.SpatialCoordinate(mesh))
    initial, dx = (1 - s) * (1 + 2 * s) / 2, ufl.dx(degree=4)
    objective = initial**2 / ufl.det(ufl.grad(x)) * dx
    objective += rate / 2 * initial * ufl.dot(x - target, x - target) * dx
    # One iteration from the extrapolated map is as accurate as the step, so stop there.
    options = {
        "snes_rtol": 1e-2,
        "snes_linesearch_type": "basic",
        "snes_error_if_not_converged": True,
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
    }
    problem = NonlinearProblem(
        ufl.derivative(objective, x), x, petsc_options_prefix="plain_", petsc_options=options
    )
    dt, before, start = radial.BUMP_END_TIME / STEPS, x.x.array.copy(), time.perf_counter()
    for step in range(STEPS):
        last = x.x.array.copy()
        rate.value = (1.5 if step else 1) / dt
        target.x.array[:] = last + (last - before) / 3
        x.x.array[:] = 2 * last - before
        problem.solve()
        before = last
    return (time.perf_counter() - start) / STEPS, x.x.array
