"""A lopsided drop relaxes towards a paraboloid.

Its height follows h_t = −∇·(h ∇Δh), which is the mobility K = 1, with a given slope at its front.
"""

from typing import Any

from benchmarks.radial import Array

SLOPE = 1.0
COHESION = SLOPE**2 / 2
"""The energy of a unit of wetted area."""

LOWER, UPPER = (-1.2, -1.25), (1.3, 1.25)
"""The corners of a box that just holds the drop until half way."""


def cofactor(x: Any) -> Any:
    """Return the initial height over 1 − r², for an array or a symbol."""
    return 1 + 0.4 * x + 0.4 * x**2


def initial(x: Array) -> Array:
    return (1 - x[0] ** 2 - x[1] ** 2).clip(0) * cofactor(x[0])
