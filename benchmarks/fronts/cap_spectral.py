"""The reference for the cap: polynomials on a disk that is stretched to the drop.

It uses no code of lagfem. The point at the radius r and the angle θ of the unit disk lies at the
radius r S, where S = Σ sₖ rᵏ cos kθ, and has the height (1 − r²) q for a polynomial q. With y for
the coefficients of q and S, and polynomials φ that are two degrees above q, the flow is

    B y′ = −A μ,    Bᵀ μ = ∂E/∂y,    where B = ∫ φ ∂h/∂y and A = ∫ h ∇φ·∇φ.

All is even in θ.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial.chebyshev import chebval
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import eval_jacobi, roots_legendre

from benchmarks.fronts import cap
from benchmarks.radial import Array
from benchmarks.sampling import Sampler, scattered_points

# Degree 16 differs from this by 3e-8 in L¹, and takes thirty times as long.
_DEGREE = 12
# The drop is past half way by then.
_LATE = 0.05
_NEWTON_ITERATIONS = 8


@dataclass(frozen=True)
class Drop:
    """The height at a time."""

    t: float
    height: Sampler


@dataclass(frozen=True)
class _Basis:
    """Functions with the shape (points, functions), with their derivatives ∂/∂r and ∂/∂θ."""

    values: Array
    radial: Array
    angular: Array


class _Disk:
    """The flow in polynomials of one degree."""

    def __init__(self, degree: int) -> None:
        self.degree = degree
        nodes, weights = roots_legendre(degree + 6)
        rays = 2 * degree
        angles = np.pi * (np.arange(rays) + 0.5) / rays
        self.r = np.repeat((nodes + 1) / 2, rays)
        self.angles = np.tile(angles, len(nodes))
        self.weights = np.repeat(weights, rays) * self.r * np.pi / rays

        self.potentials = _zernike(_orders(degree), self.r, self.angles)
        self.stretches = _zernike([(k, 0) for k in range(degree + 1)], self.r, self.angles)
        self.cofactors = q = _zernike(_orders(degree - 2), self.r, self.angles)
        r = self.r[:, None]
        self.heights = _Basis(
            (1 - r**2) * q.values, (1 - r**2) * q.radial - 2 * r * q.values, (1 - r**2) * q.angular
        )

    def initial(self) -> Array:
        data = cap.cofactor(self.r * np.cos(self.angles))
        return np.append(
            np.linalg.lstsq(self.cofactors.values, data)[0], np.eye(self.degree + 1)[0]
        )

    def rate(self, _: float, state: Array) -> Array:
        q, s = self._split(state)
        r = self.r[:, None]
        # The radius R = r S, and its derivatives. A column is a function of the points.
        radius = r * (self.stretches.values @ s)[:, None]
        radius_r = radius / r + r * (self.stretches.radial @ s)[:, None]
        radius_angle = r * (self.stretches.angular @ s)[:, None]
        dx = self.weights[:, None] * radius * radius_r / r

        def gradient(radial: Array, angular: Array) -> tuple[Array, Array]:
            outward = radial / radius_r
            return outward, (angular - radius_angle * outward) / radius

        height = self.heights.values @ q[:, None]
        h_out, h_round = gradient(
            self.heights.radial @ q[:, None], self.heights.angular @ q[:, None]
        )
        psi_out, psi_round = gradient(self.heights.radial, self.heights.angular)
        by_height = (dx * (h_out * psi_out + h_round * psi_round)).sum(axis=0)

        # Each stretch moves the points outwards by w, and changes E by ∫ e ∇·w − ∇h·(∇w)∇h.
        w = r * self.stretches.values
        w_out, w_round = gradient(w / r + r * self.stretches.radial, r * self.stretches.angular)
        energy = (h_out**2 + h_round**2) / 2 + cap.COHESION
        shear = h_out**2 * w_out + h_out * h_round * w_round + h_round**2 * w / radius
        by_stretch = (dx * (energy * (w_out + w / radius) - shear)).sum(axis=0)

        changes = (dx * self.potentials.values).T @ np.hstack([self.heights.values, -h_out * w])
        potential = np.linalg.solve(changes.T, np.append(by_height, by_stretch))
        phi_out, phi_round = gradient(self.potentials.radial, self.potentials.angular)
        outflow = sum(
            part.T @ ((dx * height)[:, 0] * (part @ potential)) for part in (phi_out, phi_round)
        )
        return np.linalg.solve(changes, -outflow)

    def sampler(self, state: Array) -> Sampler:
        q, s = self._split(state)

        def height(points: Array) -> Array:
            radii, angles = np.hypot(*points.T), np.arctan2(points[:, 1], points[:, 0])
            front = chebval(np.cos(angles), s)
            inside = radii < front
            radii, angles = radii[inside], angles[inside]
            powers = np.arange(self.degree + 1)
            waves = s * np.cos(np.outer(angles, powers))
            r = radii / front[inside]
            for _ in range(_NEWTON_ITERATIONS):
                terms = waves * r[:, None] ** powers
                r -= (r * terms.sum(axis=1) - radii) / (terms @ (powers + 1))
            values = np.zeros(len(points))
            values[inside] = (1 - r**2) * (_zernike(_orders(self.degree - 2), r, angles).values @ q)
            return values

        return height

    def _split(self, state: Array) -> tuple[Array, Array]:
        return state[: -self.degree - 1], state[-self.degree - 1 :]


@cache
def half_way() -> Drop:
    """Return the drop when its L¹ distance from the final one has halved."""
    disk = _Disk(_DEGREE)
    start = disk.initial()
    solution = solve_ivp(
        disk.rate, (0, _LATE), start, method="BDF", rtol=1e-7, atol=1e-9, dense_output=True
    )
    if not solution.success:
        raise RuntimeError(f"The spectral solver failed: {solution.message}")
    points = scattered_points((-1.6, -1.6), (1.6, 1.6))
    final = _paraboloid(disk, points)

    def distance(t: float) -> float:
        return float(np.abs(disk.sampler(solution.sol(t))(points) - final).sum())

    half = distance(0) / 2
    t = brentq(lambda t: distance(t) - half, 0, _LATE, rtol=1e-8)
    return Drop(t, disk.sampler(solution.sol(t)))


def _paraboloid(disk: _Disk, points: Array) -> Array:
    """Return the final height. With K = 1, the centre of mass stays where it is."""
    x = disk.r * np.cos(disk.angles)
    masses = disk.weights * (1 - disk.r**2) * cap.cofactor(x)
    radius = (4 * masses.sum() / (np.pi * cap.SLOPE)) ** (1 / 3)
    squares = (points[:, 0] - np.average(x, weights=masses)) ** 2 + points[:, 1] ** 2
    return cap.SLOPE * (radius**2 - squares).clip(0) / (2 * radius)


def _orders(degree: int) -> list[tuple[int, int]]:
    return [(k, n) for k in range(degree + 1) for n in range((degree - k) // 2 + 1)]


def _zernike(orders: list[tuple[int, int]], r: Array, angles: Array) -> _Basis:
    """Return rᵏ Pₙ(2r² − 1) cos kθ for each (k, n), with the Jacobi polynomials P of (0, k)."""
    k, n = np.transpose(orders)
    r, phases = r[:, None], np.outer(angles, k)
    jacobi = eval_jacobi(n, 0, k, 2 * r**2 - 1)
    slope = (n > 0) * (n + k + 1) / 2 * eval_jacobi((n - 1).clip(0), 1, k + 1, 2 * r**2 - 1)
    radial = r**k * (k / r * jacobi + 4 * r * slope)
    return _Basis(
        r**k * jacobi * np.cos(phases), radial * np.cos(phases), -k * r**k * jacobi * np.sin(phases)
    )
