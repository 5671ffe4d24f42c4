"""Spinodal decomposition as a plain DOLFINx script: mixed P1 elements and NonlinearProblem."""

from collections.abc import Callable, Sequence
from itertools import pairwise

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

from benchmarks import patterns

# One Newton iteration from the extrapolated state is as accurate as the step.
_OPTIONS = {
    "snes_type": "ksponly",
    "ksp_type": "preonly",
    "ksp_error_if_not_converged": True,
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
}
# The phases separate by about this time. From then on, steps grow in proportion to t.
_SEPARATED = 15.0


def prepare(cells: int, first_step: float, times: Sequence[float]) -> Callable[[], list[float]]:
    """Return a compiled solve by BDF2, for the energy at these times."""
    corners = [(0, 0), patterns.SPINODAL_SQUARE.lengths]
    square = mesh.create_rectangle(MPI.COMM_WORLD, corners, (cells, cells))
    linear = basix.ufl.element("Lagrange", "triangle", 1)
    space = fem.functionspace(square, basix.ufl.mixed_element([linear, linear]))
    state = fem.Function(space)
    target = fem.Function(space)
    rate = fem.Constant(square, 0.0)

    rho, mu = ufl.split(state)
    gradient_energy = patterns.SPINODAL_EPSILON**2 / 2 * ufl.grad(rho) ** 2
    # The rule of the vertices gives a truer energy on a given mesh than exact integrals do.
    dx = ufl.dx(scheme="vertex", degree=1)
    energy = (gradient_energy + patterns.spinodal_well(rho)) * dx
    # A step is a saddle point of this, so its matrix is symmetric.
    dissipation = patterns.SPINODAL_MOBILITY / (2 * rate) * ufl.grad(mu) ** 2
    saddle = energy - (mu * (rho - target[0]) + dissipation) * dx
    problem = NonlinearProblem(
        ufl.derivative(saddle, state),
        state,
        petsc_options_prefix="spinodal_",
        petsc_options=_OPTIONS,
    )
    energy_form = fem.form(energy)

    def solve() -> list[float]:
        state.x.array[:] = 0
        state.sub(0).interpolate(patterns.spinodal_initial)
        before = state.x.array.copy()
        last_step = np.inf  # This makes the first step Euler's.
        energies = []
        for start, end in pairwise([0, *times]):
            for step in _steps(start, end, first_step):
                last = state.x.array.copy()
                ratio = step / last_step
                rate.value = (1 + 2 * ratio) / (1 + ratio) / step
                target.x.array[:] = last + ratio**2 / (1 + 2 * ratio) * (last - before)
                state.x.array[:] = last + ratio * (last - before)
                problem.solve()
                before, last_step = last, step
            energies.append(float(fem.assemble_scalar(energy_form)))
        return energies

    return solve


def _steps(start: float, end: float, first_step: float) -> list[float]:
    steps: list[float] = []
    while (t := start + sum(steps)) < end:
        steps.append(first_step * max(1, t / _SEPARATED))
    return [step * (end - start) / sum(steps) for step in steps]
