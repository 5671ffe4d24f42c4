"""A lopsided drop relaxes towards a paraboloid.

Its height follows h_t = −∇·(h ∇Δh), which is the mobility K = 1, and has the slope 1 at its front.
"""

from typing import Any

COHESION = 0.5
"""The energy of a unit of wetted area, which is half the square of the slope at the front."""

LOWER, UPPER = (-1.2, -1.25), (1.3, 1.25)
"""The corners of a box that just holds the drop until half way."""


def cofactor(x: Any) -> Any:
    """Return the initial height over 1 − r², for an array or a symbol."""
    return 1 + 0.4 * x + 0.4 * x**2


def initial(x: Any) -> Any:
    return (1 - x[0] ** 2 - x[1] ** 2).clip(0) * cofactor(x[0])
