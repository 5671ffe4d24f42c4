"""Radial reference solutions by Chebyshev collocation, sharing no code with lagfem.

Both solvers work in r² rather than r: a smooth radial function is a smooth function of r², so
the origin needs no boundary condition and no equation divides by r.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev, chebyshev
from numpy.typing import ArrayLike, NDArray
from scipy.integrate import solve_ivp
from scipy.special import roots_jacobi, roots_legendre

type Array = NDArray[np.float64]

BUMP_END_TIME = 0.25
KELLER_SEGEL_AMPLITUDE = 5 * np.pi


@dataclass(frozen=True)
class RadialProfile:
    """A compactly supported radial solution of the 2D porous medium equation at one time.

    Attributes:
        m: The exponent in ρ_t = Δρᵐ.
        front: The radius of the support.
        cofactor: The smooth q in ρ^(m−1) = (1 − s) q(s), where s = (r / front)².
    """

    m: float
    front: float
    cofactor: Chebyshev

    def __call__(self, radii: ArrayLike) -> Array:
        """Return the density at `radii`, which is 0 beyond the front."""
        s = np.minimum((np.asarray(radii, dtype=float) / self.front) ** 2, 1.0)
        return ((1 - s) * self.cofactor(s)) ** (1 / (self.m - 1))

    @property
    def mass(self) -> float:
        """The integral of the density over the plane."""
        # The Jacobi weight absorbs the root singularity at the front.
        power = 1 / (self.m - 1)
        x, weights = roots_jacobi(64, power, 0.0)
        integral = weights @ self.cofactor((x + 1) / 2) ** power / 2 ** (power + 1)
        return float(np.pi * self.front**2 * integral)


def bump_initial_density(radii: Array, m: float) -> Array:
    """Return the initial density of the bump (m = 2) or the steep bump (m = 5)."""
    return np.maximum(0.5 * (1 - radii**2) * (1 + 2 * radii**2), 0.0) ** (1 / (m - 1))


@cache
def bump(*, degree: int = 48) -> RadialProfile:
    """Return the bump (m = 2) at T = 0.25."""
    return porous_medium(2, lambda s: 0.5 + s, 1.0, BUMP_END_TIME, degree=degree)


@cache
def steep_bump(*, degree: int = 48) -> RadialProfile:
    """Return the steep bump (m = 5) at T = 0.25."""
    return porous_medium(5, lambda s: 0.5 + s, 1.0, BUMP_END_TIME, degree=degree)


def porous_medium(
    m: float,
    cofactor: Callable[[Array], Array],
    front: float,
    t: float,
    *,
    degree: int = 48,
    grows: bool = False,
) -> RadialProfile:
    """Solve ρ_t = Δρᵐ in the plane on a coordinate that follows the front R(t).

    With s = (r/R)² and u = ρ^(m−1), the pressure up to the factor c = m/(m−1),

        u_t = 4c/R² · [(m−1) u (s u'' + u') + s u' (u' − u'(1))],    (R²)_t = −4c u'(1).

    The unknown is q = u/(1 − s), so that u vanishes at the front exactly.

    Args:
        m: The exponent, above 1.
        cofactor: The initial q(s). It must be positive on [0, 1]: a front that waits is not
            smooth when it starts to move.
        front: The initial radius of the support.
        t: The final time.
        degree: The polynomial degree of q.
        grows: Whether to add the growth 1 − cu, as in a tumour.
    """
    s, derivative = _collocation(degree)
    c = m / (m - 1)

    def rate(_: float, state: Array) -> Array:
        q, front_squared = state[:-1], state[-1]
        dq = derivative @ q
        du = (1 - s) * dq - q
        ddu = (1 - s) * (derivative @ dq) - 2 * dq
        # (u' − u'(1))/(1 − s), with its limit at the front.
        quotient = np.append((du[:-1] - du[-1]) / (1 - s[:-1]), -ddu[-1])
        q_rate = ((m - 1) * q * (s * ddu + du) + s * du * quotient) / front_squared
        growth = grows * (m - 1) * q * (1 - c * (1 - s) * q)
        return np.append(4 * c * q_rate + growth, 4 * c * q[-1])

    final = _integrate(rate, np.append(cofactor(s), front**2), t)
    series = Chebyshev.fit(s, final[:-1], degree, domain=[0, 1])
    return RadialProfile(m, float(np.sqrt(final[-1])), series)


@cache
def keller_segel_peak(
    t: float, *, amplitude: float = KELLER_SEGEL_AMPLITUDE, degree: int = 64
) -> float:
    """Return ρ(0, t) for 2D Keller–Segel with m = 1, W = ln r/(2π) and ρ₀ = C exp(−r²).

    The mean density u over the disk of radius √s obeys the local equation
    u_t = 4 (s u'' + 2u') + u (u + s u'), and u(0) = ρ(0).

    Args:
        t: The time. With the default amplitude the solution blows up near 0.1686.
        amplitude: The factor C.
        degree: The polynomial degree of u.

    Raises:
        ValueError: If `t` is negative, or the peak grows too narrow to resolve before `t`.
    """
    x, derivative = _collocation(degree)
    # Geometric spacing from the collapsing core out to r = 6, where ρ₀ is below round-off.
    core, outer = 0.01, 36.0
    stretch = np.log1p(outer / core)
    s = core * np.expm1(stretch * x)
    derivative = derivative / (stretch * (s + core))[:, None]

    def rate(_: float, u: Array) -> Array:
        # A peak of height ρ has a squared width near 8/ρ.
        if u[0] * core > 200:
            raise ValueError(f"t = {t} is beyond the blow-up or too close to it to resolve.")
        du = derivative @ u
        u_rate = 4 * (s * (derivative @ du) + 2 * du) + u * (u + s * du)
        u_rate[-1] = 0.0  # No mass crosses the outer circle.
        return u_rate

    initial = amplitude * np.append(1.0, -np.expm1(-s[1:]) / s[1:])
    return float(_integrate(rate, initial, t)[0])


def l1_error(density_at: Callable[[Array], ArrayLike], profile: RadialProfile) -> float:
    """Return ∫|ρ − profile| / ∫profile over the disk of 1.1 times the front's radius.

    Args:
        density_at: Maps points of shape (n, 2) to n densities, with 0 outside its support.
        profile: The reference solution.
    """
    # Panels shrink towards the front from both sides, because the profile has a root
    # singularity there and a misplaced front leaves its error in a thin ring.
    gaps = 0.1 * 3.0 ** -np.arange(9)
    edges = profile.front * np.concatenate(
        [np.linspace(0, 0.9, 32, endpoint=False), 1 - gaps, [1.0], 1 + gaps[::-1]]
    )
    x, w = roots_legendre(4)
    half_widths = np.diff(edges)[:, None] / 2
    radii = (edges[:-1, None] + half_widths * (x + 1)).ravel()
    weights = 2 * np.pi * radii * (half_widths * w).ravel()

    # A prime count, turned by the golden ratio from ring to ring, cannot lock on to the
    # symmetry of a mesh and sample only its best or worst points.
    rays = 199
    turns = np.arange(radii.size)[:, None] * (np.sqrt(5) - 1) / 2
    angles = 2 * np.pi * (np.arange(rays) + turns) / rays
    points = radii[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], axis=-1)

    density = np.asarray(density_at(points.reshape(-1, 2))).reshape(angles.shape)
    ring_errors = np.abs(density - profile(radii)[:, None]).mean(axis=1)
    return float(weights @ ring_errors / profile.mass)


def _collocation(degree: int) -> tuple[Array, Array]:
    """Return the ascending Chebyshev–Lobatto points of [0, 1] and their derivative matrix."""
    x = (chebyshev.chebpts2(degree + 1) + 1) / 2
    weights = (-1.0) ** np.arange(degree + 1)
    weights[[0, -1]] /= 2
    matrix = weights / weights[:, None] / (x[:, None] - x + np.eye(degree + 1))
    # Rows that sum to zero differentiate constants exactly, which limits round-off.
    return x, matrix - np.diag(matrix.sum(axis=1))


def _integrate(rate: Callable[[float, Array], Array], initial: Array, t: float) -> Array:
    """Return the solution of the stiff system y' = rate(t, y) at time `t`."""
    if not t >= 0:
        raise ValueError(f"The time must not be negative, but is {t}.")
    solution = solve_ivp(rate, (0.0, t), initial, method="Radau", rtol=1e-10, atol=1e-12)
    if not solution.success:
        raise RuntimeError(f"The radial solver failed: {solution.message}")
    return solution.y[:, -1]
