"""A FiPy model of the porous medium cases, with one linear solve per second-order step."""

import math
import os
from collections.abc import Callable

import numpy as np

from benchmarks import radial
from benchmarks.peer_cases import REFERENCES, GriddedBump, Solve

# FiPy picks its solvers on import. PETSc's are no faster on these grids, and loading them
# would count against FiPy's start-up time and memory.
os.environ.setdefault("FIPY_SOLVERS", "scipy")

import fipy

# Steps per cell along a side. With fewer, the front outruns the extrapolated diffusivity;
# with more, the error of the grid dominates and the extra steps buy nothing.
STEPS_PER_CELL = {"bump": 0.36, "steep bump": 2.0}


def prepare_fipy(case: str, cells_per_side: int) -> Solve:
    """Set up and warm a case, and return its repeatable solve.

    Args:
        case: "bump" or "steep bump".
        cells_per_side: The resolution.

    Raises:
        ValueError: If there is no such case.
    """
    if case not in REFERENCES:
        raise ValueError(f"FiPy has {list(REFERENCES)}, but no case {case!r}.")
    bump = GriddedBump(REFERENCES[case](), cells_per_side)
    m, initial = bump.reference.m, bump.initial_density().ravel()
    steps = math.ceil(STEPS_PER_CELL[case] * cells_per_side)
    half_step = radial.BUMP_END_TIME / steps / 2

    mesh = fipy.Grid2D(nx=cells_per_side, ny=cells_per_side, dx=bump.spacing, dy=bump.spacing)
    unknown = fipy.CellVariable(mesh=mesh, value=initial)
    diffusivity = fipy.CellVariable(mesh=mesh, value=initial)
    # A harmonic mean would vanish at the front and pin it.
    equation = fipy.TransientTerm() == fipy.DiffusionTerm(diffusivity.arithmeticFaceValue)
    solver = fipy.LinearPCGSolver(tolerance=1e-5, precon=None)
    equation.solve(unknown, dt=half_step, solver=solver)  # Fills FiPy's caches of the geometry.

    def solve() -> Callable[[], float]:
        previous = density = initial
        for _ in range(steps):
            # The implicit midpoint rule is a backward Euler half step, continued in a straight
            # line. Extrapolating the diffusivity keeps it second order without sweeps.
            diffusivity.value = m * np.maximum(1.5 * density - 0.5 * previous, 0) ** (m - 1)
            unknown.value = density
            equation.solve(unknown, dt=half_step, solver=solver)
            previous, density = density, 2 * unknown.value - density
        return lambda: bump.error(density)

    return solve
