"""The reference for core and rim: rings that move with the material. It uses no code of lagfem."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.special import roots_legendre

from benchmarks.fronts import core_and_rim as problem
from benchmarks.radial import Array


@dataclass(frozen=True)
class Shells:
    """Rings, of which the inner half are the core and the others the rim.

    Attributes:
        edges: Their radii, from 0 to the front.
        masses: The mass of each.
    """

    edges: Array
    masses: Array

    @property
    def interface(self) -> float:
        return float(self.edges[len(self.masses) // 2])

    @property
    def densities(self) -> Array:
        return self.masses / (np.pi * np.diff(self.edges**2))

    def core(self, points: Array) -> Array:
        radii = np.hypot(*points.T)
        return self._total(radii) * (radii < self.interface)

    def rim(self, points: Array) -> Array:
        radii = np.hypot(*points.T)
        return self._total(radii) * (radii >= self.interface)

    def _total(self, radii: Array) -> Array:
        """Interpolate the pressure, which unlike the density has a finite slope at the front."""
        power = problem.EXPONENT - 1
        knots = np.append((self.edges[:-1] + self.edges[1:]) / 2, self.edges[-1])
        return np.interp(radii, knots, np.append(self.densities**power, 0)) ** (1 / power)


@cache
def solve(count: int = 800) -> Shells:
    """Return the final state, with so many rings in each species.

    An edge feels the jump in ρᵐ across it, against the friction of half of each neighbour.
    """
    start = _initial(count)
    is_core = np.arange(2 * count) < count
    mobilities = np.where(is_core, 1, problem.RIM_MOBILITY)

    def shells(state: Array) -> Shells:
        outer_radii, gains = state.reshape(2, -1)
        return Shells(np.append(0, outer_radii), start.masses * np.exp(gains))

    def rate(_: float, state: Array) -> Array:
        now = shells(state)
        stresses = np.append(now.densities**problem.EXPONENT, 0)
        forces = -2 * np.pi * now.edges[1:] * np.diff(stresses)
        halves = np.append(now.masses / mobilities / 2, 0)
        growth = is_core * (1 - problem.pressure(now.densities))
        return np.append(forces / (halves[:-1] + halves[1:]), growth)

    neighbours = sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(2 * count, 2 * count))
    solution = solve_ivp(
        rate,
        (0, problem.END_TIME),
        np.append(start.edges[1:], np.zeros(2 * count)),
        method="BDF",
        rtol=1e-8,
        atol=1e-10,
        jac_sparsity=sparse.kron(np.ones((2, 2)), neighbours),
    )
    if not solution.success:
        raise RuntimeError(f"The rings failed: {solution.message}")
    return shells(solution.y[:, -1])


def _initial(count: int) -> Shells:
    shares = np.linspace(0, 1, count + 1)
    # The rings thin towards the front, where the density has a root singularity.
    rim = problem.RADIUS - (problem.RADIUS - problem.CORE_RADIUS) * (1 - shares[1:]) ** 1.5
    edges = np.append(problem.CORE_RADIUS * shares, rim)
    nodes, weights = roots_legendre(8)
    half_widths = np.diff(edges) / 2
    radii = edges[:-1, None] + half_widths[:, None] * (nodes + 1)
    return Shells(
        edges, half_widths * ((2 * np.pi * radii * problem.initial_total(radii)) @ weights)
    )
