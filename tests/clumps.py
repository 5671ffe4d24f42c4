"""Clumps that grow out of noise in a closed box, and a fixed grid for them."""

from functools import cache

import numpy as np
from hard_cases import closed, grid

import lagfem as lf
from benchmarks.cases import noise


def clumps(h):
    energy = lf.InternalEnergy(lambda u: 0.05 * u**3) + lf.Interaction(
        lf.kernels.Gaussian(-2, 0.25)
    )
    return closed(lf.meshes.rectangle((-2, -2), (2, 2), h), noise, energy)


@cache
def on_a_grid(count, t_end):
    """Finite volumes with limited upwind slopes for U = 0.05ρ³ and W = −2 exp(−8r²)."""
    points, h = grid([-2, -2], [2, 2], count), 4 / count
    line = points[:count, 1]
    blur = np.exp(-8 * (line[:, None] - line) ** 2) * h

    def rate(u):
        chemical, change = 0.15 * u**2 - 2 * blur @ u @ blur, np.zeros_like(u)
        for v, mu, gain in ((u, chemical, change), (u.T, chemical.T, change.T)):
            speed, rises = (
                -np.diff(mu, axis=0) / h,
                np.diff(v, axis=0, prepend=v[:1], append=v[-1:]),
            )
            half = np.clip((rises[1:] + rises[:-1]) / 4, -v, v)
            flux = speed * np.where(speed > 0, (v + half)[:-1], (v - half)[1:]) / h
            gain[:-1] -= flux
            gain[1:] += flux
        return change

    u, t = noise(points.T).reshape(count, count), 0.0
    while t < t_end:
        dt = min(0.2 * h**2 / (0.3 * u.max() ** 2), h / 30, t_end - t)
        u, t = u + dt * rate(u + dt / 2 * rate(u)), t + dt
    return points, u.ravel()
