"""Hele-Shaw flow of a blob, as the image of the unit disk under a power series f(ζ).

The liquid is incompressible and has the velocity −∇p/ρ. With a growth g, that is g z/2 − ∇u, where
u is harmonic and equals tension · curvature/ρ + g|z|²/4 on the outline. The map moves by the
equation of Polubarinova and Galin: f_t/(ζf′) is analytic, and on |ζ| = 1 its real part is the
normal speed over |f′|.
"""

from functools import partial

import numpy as np
from scipy import integrate, optimize

from benchmarks.gauntlet.fronts.problem import Blob
from benchmarks.radial import Array

# So many points on the circle for each term keep products from aliasing.
_POINTS_PER_TERM = 4
_DIFFERENCE_STEP = 1e-9


def evolve(blob: Blob, terms: int) -> Array:
    """Return the coefficients of ζ, ζ², … at the end time."""
    start = np.zeros(terms, complex)
    start[0] = 1
    for k, coefficient in blob.modes.items():
        start[k] = coefficient

    def rates(_: float, parts: Array) -> Array:
        return _rates(blob, np.ascontiguousarray(parts).view(complex)).view(float)

    def jacobian(t: float, parts: Array) -> Array:
        # SciPy's own steps shrink with the coefficients, and would be lost in rounding.
        return optimize.approx_fprime(parts, partial(rates, t), _DIFFERENCE_STEP)

    result = integrate.solve_ivp(
        rates, (0, blob.t_end), start.view(float), "BDF", jac=jacobian, rtol=1e-6, atol=1e-8
    )
    if not result.success:
        raise RuntimeError(result.message)
    return result.y[:, -1].copy().view(complex)


def on_circle(coefficients: Array, points: int) -> Array:
    """Sum the series at equally spaced points of the unit circle."""
    return np.fft.ifft(np.append(0, coefficients), points, norm="forward")


def curvatures(coefficients: Array, points: int) -> Array:
    """Return those of the outline, at such points."""
    powers = np.arange(1, len(coefficients) + 1)
    normals = on_circle(powers * coefficients, points)
    return (on_circle(powers**2 * coefficients, points) / normals).real / np.abs(normals)


def _rates(blob: Blob, coefficients: Array) -> Array:
    terms = len(coefficients)
    points = _POINTS_PER_TERM * terms
    z = on_circle(coefficients, points)
    normals = on_circle(np.arange(1, terms + 1) * coefficients, points)  # ζf′
    capillary = blob.tension / blob.density * curvatures(coefficients, points)
    u = np.fft.rfft(capillary + blob.growth * np.abs(z) ** 2 / 4)
    outward_slopes = np.fft.irfft(np.arange(len(u)) * u)
    real_part = np.fft.rfft(-outward_slopes / np.abs(normals) ** 2, norm="forward")
    analytic = real_part[0] + on_circle(2 * real_part[1:terms], points)
    moved = np.fft.fft(normals * analytic, norm="forward")[1 : terms + 1]
    return moved + blob.growth / 2 * coefficients
