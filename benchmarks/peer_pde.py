"""py-pde models of the benchmark cases, on its compiled Euler stepper and Laplacian."""

import ctypes
import math
import platform
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pde
from scipy import fft

from benchmarks import radial
from benchmarks.peer_cases import REFERENCES, GriddedBump, Solve
from benchmarks.radial import Array

type Rate = Callable[[Array, float], Array]

KELLER_SEGEL_END_TIME = 0.15

# Mass far out does not pull on the core, so the box can be far smaller than [−5, 5]².
KELLER_SEGEL_HALF_WIDTH = 1.9

# How often the porous medium step is raised to the stability limit of the falling peak.
STAGES = 50


def prepare_pde(case: str, cells_per_side: int) -> Solve:
    """Set up and compile a case, and return its repeatable solve.

    Args:
        case: "bump", "steep bump" or "keller-segel".
        cells_per_side: The resolution. It must be odd for "keller-segel".

    Raises:
        ValueError: If there is no such case, or no cell is centred on the Keller–Segel peak.
    """
    pde.config["backend.numba.multithreading"] = "never"
    _keep_freed_memory()
    if case == "keller-segel":
        return _prepare_keller_segel(cells_per_side)
    if case not in REFERENCES:
        raise ValueError(f"py-pde has {[*REFERENCES, 'keller-segel']}, but no case {case!r}.")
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


class KellerSegel(pde.PDEBase):
    """The equation ρ_t = Δρ + ∇·(ρ∇φ) with φ = ρ ∗ ln r/(2π), between walls."""

    def evolution_rate(self, state: pde.ScalarField, t: float = 0) -> pde.ScalarField:
        """Return the rate as a field."""
        return pde.ScalarField(state.grid, self.make_pde_rhs(state, "numba")(state.data, t))

    def make_evolution_rate(self, state: pde.ScalarField, backend: Any) -> Rate:
        """Return the rate for numba to compile."""
        n, h = state.grid.shape[0], float(state.grid.discretization[0])
        potential_of = _make_potential(n, h)

        def rate(density: Array, t: float) -> Array:
            with numba.objmode(phi="float32[:, :]"):
                phi = potential_of(density)
            # Central fluxes across faces. py-pde's divergence of a gradient has a stencil
            # twice as wide, and the non-conservative form blows up early.
            out = np.zeros((n, n))
            for i in range(n):
                for j in range(n):
                    for k, l in ((i + 1, j), (i, j + 1)):  # noqa: E741
                        if k < n and l < n:
                            here, there = density[i, j], density[k, l]
                            drift = 0.5 * (here + there) * (phi[k, l] - phi[i, j])
                            inflow = (there - here + drift) / h**2
                            out[i, j] += inflow
                            out[k, l] -= inflow
            return out

        return rate


def _prepare_bump(bump: GriddedBump) -> Solve:
    """Return the solve of a porous medium case at the largest stable steps."""
    m = round(bump.reference.m)
    initial = bump.initial_density()
    state = pde.ScalarField(_square(bump.reference.front, bump.cells_per_side), initial)
    stepper = _compile_stepper(PorousMedium(m), state, dt=1.0)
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


def _prepare_keller_segel(cells_per_side: int) -> Solve:
    """Return the solve of Keller–Segel at the stability limit of its diffusion."""
    if cells_per_side % 2 == 0:
        raise ValueError(f"ρ(0) needs an odd number of cells per side, not {cells_per_side}.")
    grid = _square(KELLER_SEGEL_HALF_WIDTH, cells_per_side)
    initial = radial.KELLER_SEGEL_AMPLITUDE * np.exp(-(grid.cell_coords**2).sum(axis=-1))
    state = pde.ScalarField(grid, initial)
    steps = math.ceil(KELLER_SEGEL_END_TIME * 4 / grid.discretization[0] ** 2)
    stepper = _compile_stepper(KellerSegel(), state, dt=KELLER_SEGEL_END_TIME / steps)

    def solve() -> Callable[[], float]:
        state.data[:] = initial
        stepper(state, 0.0, KELLER_SEGEL_END_TIME)
        peak = float(state.data[cells_per_side // 2, cells_per_side // 2])
        return lambda: abs(peak / radial.keller_segel_peak(KELLER_SEGEL_END_TIME) - 1)

    return solve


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


def _compile_stepper(
    equation: pde.PDEBase, state: pde.ScalarField, dt: float
) -> Callable[[pde.ScalarField, float, float], float]:
    """Return a warm Euler stepper; `equation.solve` would compile anew on every call."""
    stepper = pde.EulerSolver(equation, backend="numba", adaptive=False).make_stepper(state, dt)
    stepper(state.copy(), 0.0, dt)
    return stepper


def _make_potential(n: int, h: float) -> Callable[[Array], Array]:
    """Return the free-space convolution with ln r/(2π) on n × n cells of side h."""
    size = fft.next_fast_len(2 * n - 1, real=True)
    offsets = h * np.minimum(np.arange(size), size - np.arange(size))
    distances = np.hypot(offsets[:, None], offsets)
    # This weight for the singular point makes the trapezoidal rule fourth order.
    distances[0, 0] = h * 2 * math.sqrt(math.pi) / math.gamma(0.25) ** 2
    # Single precision is faster, and its round-off is far below the error of the grid.
    kernel = fft.rfft2(np.log(distances) * h**2 / (2 * np.pi)).real.astype(np.float32)

    def potential_of(density: Array) -> Array:
        # One axis at a time, so that the rows of padding are never transformed.
        spectrum = fft.fft(fft.rfft(density.astype(np.float32), size, axis=1), size, axis=0)
        spectrum *= kernel
        rows = fft.ifft(spectrum, axis=0, overwrite_x=True)[:n]
        return fft.irfft(rows, size, axis=1)[:, :n]

    return potential_of
