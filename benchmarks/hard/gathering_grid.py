"""Bare compiled finite volumes for a density with a kernel, which is summed by FFT."""

from collections.abc import Callable, Iterator

import numba
import numpy as np
from scipy import fft

from benchmarks.radial import Array


def centres(half_width: float, cells: int) -> tuple[Array, float]:
    """Return the centres of a square's cells, as (2, cells, cells), and their spacing."""
    h = 2 * half_width / cells
    line = (np.arange(cells) + 0.5) * h - half_width
    return np.array(np.meshgrid(line, line, indexing="ij")), h


def convolution(
    kernel: Callable[[Array], Array], cells: int, h: float, reach: float = np.inf
) -> Callable[[Array], Array]:
    """Return the free-space convolution with a kernel that vanishes beyond a reach."""
    size = fft.next_fast_len(cells + int(min(cells - 1, reach / h)), real=True)
    offsets = h * np.minimum(np.arange(size), size - np.arange(size))
    # Single precision is faster, and its round-off is far below the error of the grid.
    factors = fft.rfft2(kernel(np.hypot(offsets[:, None], offsets)) * h**2).real.astype(np.float32)

    def potential(density: Array) -> Array:
        # One axis at a time, so that the rows of padding are never transformed.
        spectrum = fft.fft(fft.rfft(density.astype(np.float32), size, axis=1), size, axis=0)
        spectrum *= factors
        return fft.irfft(fft.ifft(spectrum, axis=0, overwrite_x=True)[:cells], size)[:, :cells]

    return potential


def clumps(initial: Array, h: float, t_end: float) -> Array:
    """Solve for U = 0.05ρ³ and W = −2 exp(−8r²), by the midpoint rule."""
    potential = convolution(lambda r: -2 * np.exp(-8 * r**2), len(initial), h, reach=1.4)

    def rate(density: Array) -> Array:
        return _upwind_rate(density, 0.15 * density**2 + potential(density), h)

    density, t = initial, 0.0
    while t < t_end:
        dt = min(0.24 * h**2 / (0.3 * density.max() ** 2), h / 8, t_end - t)
        density, t = density + dt * rate(density + dt / 2 * rate(density)), t + dt
    return density


def keller_segel(initial: Array, h: float) -> Iterator[tuple[float, float]]:
    """Yield the time and the peak after each Euler step at the stability limit."""
    # This distance for the singular point makes the trapezoidal rule fourth order.
    potential = convolution(
        lambda r: np.log(np.maximum(r, 0.26967 * h)) / 2 / np.pi, len(initial), h
    )
    density, t = initial.copy(), 0.0
    while True:
        density += _central_differences(density, potential(density)) / 4
        t += h**2 / 4
        yield t, float(density.max())


@numba.njit(fastmath=True)
def _upwind_rate(rho: Array, mu: Array, h: float) -> Array:
    """Return ∇·(ρ∇μ) between walls, with slopes that keep ρ at the faces positive."""
    n, rate = len(rho), np.zeros_like(rho)
    for down, right in ((1, 0), (0, 1)):
        for i in range(n - down):
            for j in range(n - right):
                fall = mu[i, j] - mu[i + down, j + right]
                a, b, side = (i, j, 1) if fall > 0 else (i + down, j + right, -1)
                ahead = rho[min(a + down, n - 1), min(b + right, n - 1)]
                half = (ahead - rho[max(a - down, 0), max(b - right, 0)]) / 4
                flux = fall * (rho[a, b] + side * min(max(half, -rho[a, b]), rho[a, b])) / h**2
                rate[i, j] -= flux
                rate[i + down, j + right] += flux
    return rate


@numba.njit(fastmath=True)
def _central_differences(rho: Array, phi: Array) -> Array:
    """Return h² (Δρ + ∇·(ρ∇φ)) between walls. The non-conservative form would blow up early."""
    n, change = len(rho), np.zeros_like(rho)
    for down, right in ((1, 0), (0, 1)):
        for i in range(n - down):
            for j in range(n - right):
                here, there = rho[i, j], rho[i + down, j + right]
                inflow = there - here + (here + there) / 2 * (phi[i + down, j + right] - phi[i, j])
                change[i, j] += inflow
                change[i + down, j + right] -= inflow
    return change
