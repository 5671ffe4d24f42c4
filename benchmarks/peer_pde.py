"""py-pde models of the benchmark cases, on its compiled Euler stepper and Laplacian."""

import ctypes
import math
import platform
from collections.abc import Callable
from typing import Any

import numpy as np
import pde

from benchmarks import radial
from benchmarks.peer_cases import REFERENCES, GriddedBump, Solve
from benchmarks.radial import Array

type Rate = Callable[[Array, float], Array]

# How often the porous medium step is raised to the stability limit of the falling peak.
STAGES = 50


def prepare_pde(case: str, cells_per_side: int) -> Solve:
    """Set up and compile a case, and return its repeatable solve.

    Args:
        case: "bump" or "steep bump".
        cells_per_side: The resolution.

    Raises:
        ValueError: If there is no such case.
    """
    configure()
    if case not in REFERENCES:
        raise ValueError(f"py-pde has {list(REFERENCES)}, but no case {case!r}.")
    return _prepare_bump(GriddedBump(REFERENCES[case](), cells_per_side))


class PorousMedium(pde.PDEBase):
    """The equation ρ_t = Δρᵐ for a whole number m, with ρ = 0 outside the box."""

    def __init__(self, m: int) -> None:
        """Keep the exponent."""
        super().__init__()
        self.m = m

    def evolution_rate(self, state: pde.ScalarField, t: float = 0) -> pde.ScalarField:
        """Return the rate without compilation."""
        return (state**self.m).laplace({"virtual_point": 0})

    def make_evolution_rate(self, state: pde.ScalarField, backend: Any) -> Rate:
        """Return the rate for numba to compile."""
        laplace = backend.make_operator_no_bc(state.grid, "laplace")
        m, n = self.m, state.grid.shape[0]

        def rate(density: Array, t: float) -> Array:
            # Writing the power straight into the padded array saves the copy that the
            # operator with boundary conditions would make.
            power = np.zeros((n + 2, n + 2))
            for i in range(n):
                for j in range(n):
                    power[i + 1, j + 1] = density[i, j] ** m
            out = np.empty((n, n))
            laplace(power, out)
            return out

        return rate


def _prepare_bump(bump: GriddedBump) -> Solve:
    """Return the solve of a porous medium case at the largest stable steps."""
    m = round(bump.reference.m)
    initial = bump.initial_density()
    state = pde.ScalarField(_square(bump.reference.front, bump.cells_per_side), initial)
    stepper = compile_stepper(PorousMedium(m), state, dt=1.0)
    stage = radial.BUMP_END_TIME / STAGES

    def solve() -> Callable[[], float]:
        state.data[:] = initial
        for _ in range(STAGES):
            steps = math.ceil(stage * 4 * m * state.data.max() ** (m - 1) / bump.spacing**2)
            # py-pde compiles the step size in. But a step dt on ρ is a unit step on
            # dt^(1/(m−1)) ρ, so one stepper serves all sizes, with no error estimate to pay for.
            scale = (stage / steps) ** (1 / (m - 1))
            state.data *= scale
            stepper(state, 0.0, float(steps))
            state.data /= scale
        final = state.data.copy()
        return lambda: bump.error(final)

    return solve


def configure() -> None:
    """Set the whole process up for py-pde's best speed on one thread."""
    pde.config["backend.numba.multithreading"] = "never"
    _keep_freed_memory()


def _keep_freed_memory() -> None:
    """Stop glibc, for the whole process, from handing freed arrays back to the system.

    The stepper allocates temporaries in every step. On fine grids, faulting their pages in
    again each time takes several times as long as the arithmetic.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3  # The option numbers in malloc.h.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(trim_threshold, 2**30)
        mallopt(mmap_threshold, 2**25)


def _square(half_width: float, cells_per_side: int) -> pde.CartesianGrid:
    """Return a square grid centred on the origin."""
    return pde.CartesianGrid([(-half_width, half_width)] * 2, cells_per_side)


def compile_stepper(
    equation: pde.PDEBase, state: pde.ScalarField, dt: float
) -> Callable[[pde.ScalarField, float, float], float]:
    """Return a warm Euler stepper; `equation.solve` would compile anew on every call."""
    stepper = pde.EulerSolver(equation, backend="numba", adaptive=False).make_stepper(state, dt)
    stepper(state.copy(), 0.0, dt)
    return stepper
