"""A film's drop, whose flow map x(X) is one polynomial over the whole support.

The height is h₀(X) exp(θ(X)) over the map's change of volume, where the polynomial θ adds up the
growth. The map descends the exact energy of that height, in the metric ∫ h v²/K(h). So the contact
angle is not imposed, but follows from the cohesion.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.polynomial import legendre
from scipy import integrate

from benchmarks.gauntlet.fronts.problem import At, Drop
from benchmarks.gauntlet.fronts.reference.complex_step import derivative
from benchmarks.radial import Array

_NODES_PER_TERM = 4
_SAMPLES = 2001
_POTENTIAL_STEP = 1e-5


@dataclass(frozen=True)
class Profile:
    """The heights at places `x`, which run from one end of the drop to the other."""

    x: Array
    heights: Array

    @property
    def edges(self) -> Array:
        """The two contact points, or the centre and the contact point."""
        return self.x[[0, -1]]

    def densities_at(self, x: Array) -> Array:
        """Return the heights as the row of the only population. They are 0 outside."""
        return np.interp(x, self.x, self.heights, left=0, right=0)[None]


def evolve(drop: Drop, terms: int) -> Profile:
    """Return the drop at its end time. Its first support must reach from −1 or 0 to 1."""
    film = _Film(drop, terms)
    with np.errstate(all="ignore"):
        result = integrate.solve_ivp(
            film.rates,
            (0, drop.t_end),
            np.zeros(2 * terms),
            "BDF",
            jac=film.jacobian,
            rtol=1e-6,
            atol=1e-8,
        )
    if not result.success:
        raise RuntimeError(result.message)
    return film.profile(result.y[:, -1])


class _Film:
    """The unknowns are the Legendre coefficients of x − X, and then those of θ."""

    def __init__(self, drop: Drop, terms: int) -> None:
        self._drop = drop
        (self._population,) = drop.populations.values()
        nodes, weights = legendre.leggauss(_NODES_PER_TERM * terms)
        if drop.has_two_fronts:
            self._map_basis = self._growth_basis = np.eye(terms)
        else:
            # About a centre or a wall, the map is odd and the growth is even.
            self._map_basis = np.eye(2 * terms)[:, 1::2]
            self._growth_basis = np.eye(2 * terms)[:, ::2]
            nodes, weights = (nodes + 1) / 2, weights / 2
        self._labels, self._weights = nodes, weights
        self._moves = [_tabulated(self._map_basis, nodes, order) for order in range(3)]
        self._gains = [_tabulated(self._growth_basis, nodes, order) for order in range(2)]
        self._projection = np.linalg.pinv(self._gains[0])
        heights = self._population.initial(nodes)
        self._masses = heights * nodes**drop.power
        self._log_slopes = derivative(self._population.initial, nodes) / heights
        self._log_slopes += drop.power / nodes

    def rates(self, _: float, unknowns: Array) -> Array:
        drop, power = self._drop, self._drop.power
        shift, theta = np.split(unknowns, 2)
        move, move_slope, move_bend = self._moves
        x = self._labels + move @ shift
        stretch = 1 + move_slope @ shift
        bend = move_bend @ shift
        volumes = x**power * stretch
        h = self._masses * np.exp(self._gains[0] @ theta) / volumes
        log_slopes = self._log_slopes + self._gains[1] @ theta - bend / stretch
        slopes = h * (log_slopes / stretch - power / x)

        # How each term of the map changes the volume and the slope: a row for each term.
        strain = move_slope.T / stretch
        hoop_strain = move.T / x
        swelling = strain + power * hoop_strain
        swelling_slope = (move_bend.T - strain * bend) / stretch**2
        swelling_slope += power * (strain - hoop_strain) / x
        steepening = -slopes * (swelling + strain) - h * swelling_slope

        stress = drop.stiffness / 2 * slopes**2 + drop.cohesion - (h**drop.m if drop.m else 0)
        work = drop.stiffness * slopes * steepening + stress * swelling
        if potential := drop.potential:
            rise = potential(x + _POTENTIAL_STEP) - potential(x - _POTENTIAL_STEP)
            work += h * rise / (2 * _POTENTIAL_STEP) * move.T
        measure = self._weights * volumes
        mobility = self._population.mobility * (drop.mobility(h) if drop.mobility else 1)
        friction = (move.T * (measure * h / mobility)) @ move
        growth = self._population.growth
        theta_rates = self._projection @ (growth(At(h)) + 0 * h) if growth else 0 * theta
        return np.concatenate([np.linalg.solve(friction, -work @ measure), theta_rates])

    def jacobian(self, t: float, unknowns: Array) -> Array:
        rates = partial(self.rates, t)
        return np.column_stack([derivative(rates, unknowns, e) for e in np.eye(len(unknowns))])

    def profile(self, unknowns: Array) -> Profile:
        shift, theta = np.split(unknowns, 2)
        lower = self._drop.edges[0]
        labels = lower + (1 - lower) * (1 - np.cos(np.linspace(0, np.pi, _SAMPLES))) / 2
        x = labels + _tabulated(self._map_basis, labels, 0) @ shift
        stretch = 1 + _tabulated(self._map_basis, labels, 1) @ shift
        if stretch.min() <= 0:
            raise RuntimeError("The map has folded.")
        hoop_stretch = np.divide(x, labels, out=stretch.copy(), where=labels != 0)
        gain = np.exp(_tabulated(self._growth_basis, labels, 0) @ theta)
        swelling = stretch * hoop_stretch**self._drop.power
        return Profile(x, self._population.initial(labels) * gain / swelling)


def _tabulated(basis: Array, points: Array, order: int) -> Array:
    """Return a derivative of each column's Legendre series, with a row for each point."""
    return np.asarray(legendre.legval(points, legendre.legder(basis, order)), dtype=float).T
