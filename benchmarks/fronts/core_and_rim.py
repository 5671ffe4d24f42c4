"""A growing core pushes a more mobile rim outwards.

Both species follow ρᵢ,t = ∇·(Kᵢ ρᵢ ∇p) + gᵢ ρᵢ, where p = 1.2 ρ⁵ for the total density ρ.
"""

import numpy as np

from benchmarks.radial import Array

EXPONENT = 6
RIM_MOBILITY = 2.0
CORE_RADIUS = 1.0
RADIUS = 2.0
END_TIME = 3.0
LOWER, UPPER = (-3.25, -3.25), (3.25, 3.25)
"""The corners of a square that just holds the solution."""


def initial_total(radii: Array) -> Array:
    return 0.9 * (1 - (radii / RADIUS) ** 2).clip(0) ** (1 / (EXPONENT - 1))


def initial_core(x: Array) -> Array:
    radii = np.hypot(x[0], x[1])
    return initial_total(radii) * (radii < CORE_RADIUS)


def initial_rim(x: Array) -> Array:
    radii = np.hypot(x[0], x[1])
    return initial_total(radii) * (radii >= CORE_RADIUS)


def pressure(total: Array) -> Array:
    return EXPONENT / (EXPONENT - 1) * total ** (EXPONENT - 1)
