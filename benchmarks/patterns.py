"""Three patterns in squares with closed walls: their data and references. They use NumPy alone.

All functions of x, and the references too, take points with the shape (dim, n).
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from benchmarks.cases import Field
from benchmarks.radial import Array
from benchmarks.spectral.basis import Basis, Box
from benchmarks.spectral.equations import CahnHilliard, ReactionDiffusion
from benchmarks.spectral.stepping import advance

UNIT_SQUARE = Box((1.0, 1.0))

# Spots: Schnakenberg's kinetics, from a small bump on the steady state.
SPOTS_END = 1.0
SPOTS_DIFFUSIVITIES = (0.05, 1.0)
SPOTS_RATE = 100.0
SPOTS_A = 0.1305
SPOTS_B = 0.7695
# Points, and u there at the end.
SPOTS_VALUES = ([[1 / 3, 0.5], [0.7, 0.5], [0.8, 0.2]], [2.0228, 0.4333, 0.2668])

# Coarsening: Allen–Cahn, from smooth noise.
COARSENING_END = 40.0
COARSENING_EPSILON = 0.015
COARSENING_MEAN = -0.07608

# Spinodal: Cahn–Hilliard, as in benchmark 1b of NIST's PFHub.
SPINODAL_SQUARE = Box((200.0, 200.0))
SPINODAL_EPSILON = 2**0.5
SPINODAL_MOBILITY = 5.0
# By the time.
SPINODAL_ENERGIES = {20: 209.43, 50: 166.69, 100: 129.88, 200: 111.45, 1000: 73.98}


def spots_initial_u(x: Array) -> Array:
    bump = np.exp(-100 * ((x[0] - 1 / 3) ** 2 + (x[1] - 1 / 2) ** 2))
    return SPOTS_A + SPOTS_B + 1e-3 * bump


def spots_initial_v(x: Array) -> Array:
    return np.full_like(x[0], SPOTS_B / (SPOTS_A + SPOTS_B) ** 2)


def spots_initial(x: Array) -> Array:
    return np.array([spots_initial_u(x), spots_initial_v(x)])


def spots_reaction_u(u: Any, v: Any) -> Any:
    return SPOTS_RATE * (SPOTS_A - u + u**2 * v)


def spots_reaction_v(u: Any, v: Any) -> Any:
    return SPOTS_RATE * (SPOTS_B - u**2 * v)


@cache
def spots_reference(modes: int = 64, steps: int = 1000) -> Field:
    """Return u at the end."""
    equation = ReactionDiffusion(SPOTS_DIFFUSIVITIES, [spots_reaction_u, spots_reaction_v])
    return _first_unknown(equation, spots_initial, SPOTS_END, modes, steps)


def coarsening_initial(x: Array) -> Array:
    sizes = np.random.default_rng(3).normal(size=(9, 9))
    sizes[0, 0] = 0
    along_x, along_y = (np.cos(np.pi * np.outer(np.arange(9), x[i])) for i in (0, 1))
    return 0.02 * ((sizes.T @ along_x) * along_y).sum(axis=0)


def coarsening_reaction(rho: Any) -> Any:
    """Return −G′ for the well G = (ρ² − 1)²/4."""
    return rho * (1 - rho**2)


@cache
def coarsening_reference(modes: int = 128, steps: int = 200) -> Field:
    """Return ρ at the end."""
    equation = ReactionDiffusion([COARSENING_EPSILON**2], [coarsening_reaction])
    return _first_unknown(equation, coarsening_initial, COARSENING_END, modes, steps)


def spinodal_initial(x: Array) -> Array:
    waves = (
        np.cos(0.105 * x[0]) * np.cos(0.11 * x[1])
        + (np.cos(0.13 * x[0]) * np.cos(0.087 * x[1])) ** 2
        + np.cos(0.025 * x[0] - 0.15 * x[1]) * np.cos(0.07 * x[0] - 0.02 * x[1])
    )
    return 0.5 + 0.01 * waves


def spinodal_well(rho: Any) -> Any:
    return 5 * (rho - 0.3) ** 2 * (0.7 - rho) ** 2


def spinodal_well_slope(rho: Any) -> Any:
    return 10 * (rho - 0.3) * (0.7 - rho) * (1 - 2 * rho)


def spinodal_energies(times: Sequence[float], modes: int = 128, dt: float = 0.2) -> list[float]:
    """Compute the energy at each of these rising times."""
    equation = CahnHilliard(SPINODAL_EPSILON, spinodal_well, spinodal_well_slope, SPINODAL_MOBILITY)
    basis = Basis(SPINODAL_SQUARE, (modes, modes))
    coefficients = basis.project(spinodal_initial)
    energies = []
    for duration in np.diff([0, *times]):
        coefficients = advance(equation, basis, coefficients, duration, round(duration / dt))
        energies.append(equation.energy(basis, coefficients))
    return energies


def _first_unknown(
    equation: ReactionDiffusion, initial: Field, t_end: float, modes: int, steps: int
) -> Field:
    basis = Basis(UNIT_SQUARE, (modes, modes))
    final = advance(equation, basis, basis.project(initial), t_end, steps)
    return lambda x: basis.evaluate(final[:1], x[:2])[0]
