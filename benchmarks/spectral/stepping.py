"""Cox and Matthews' exponential Runge–Kutta steps of fourth order, ETDRK4."""

from functools import partial

import numpy as np

from benchmarks.radial import Array
from benchmarks.spectral.basis import Basis
from benchmarks.spectral.equations import Equation

_CONTOUR_POINTS = 16


def advance(equation: Equation, basis: Basis, start: Array, duration: float, steps: int) -> Array:
    """Return the coefficients after so many equal steps."""
    remainder = partial(equation.remainder, basis)
    dt = duration / steps
    exponents = dt * equation.linear(basis)
    decay = np.exp(exponents)
    half_decay = np.exp(exponents / 2)
    half_weight, first_weight, middle_weight, last_weight = dt * _weights(exponents)

    now = start
    for _ in range(steps):
        first = remainder(now)
        halfway = half_decay * now + half_weight * first
        second = remainder(halfway)
        third = remainder(half_decay * now + half_weight * second)
        last = remainder(half_decay * halfway + half_weight * (2 * third - first))
        now = decay * now + first_weight * first + middle_weight * (second + third)
        now += last_weight * last
    return now


def _weights(exponents: Array) -> Array:
    """The formulas cancel near 0, so each is averaged over a circle round its argument."""
    total = np.zeros((4, *exponents.shape))
    for angle in np.pi * (np.arange(_CONTOUR_POINTS) + 0.5) / _CONTOUR_POINTS:
        z = exponents + np.exp(1j * angle)
        growth = np.exp(z)
        total += np.real(
            [
                (np.exp(z / 2) - 1) / z,
                (growth * (4 - 3 * z + z**2) - 4 - z) / z**3,
                2 * (growth * (z - 2) + 2 + z) / z**3,
                (growth * (4 - z) - 4 - 3 * z - z**2) / z**3,
            ]
        )
    return total / _CONTOUR_POINTS
