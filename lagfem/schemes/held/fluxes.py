"""The flux along an edge: it is second order, goes down δE/δρ, and leaves no empty node."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import scipy

from lagfem.base.arrays import TINY, Floats, Ints
from lagfem.base.compiled import compiled
from lagfem.base.dual import Dual, Value, chained, maximum, minimum, plain
from lagfem.fem.graph import Graph
from lagfem.schemes.held.energy import GraphEnergy

# Differences below these shares of the densities, or of the enthalpies, are too noisy to divide.
_DISTINCT_DENSITIES = 1e-4
_DISTINCT_ENTHALPIES = 1e-9
# Derivatives are differences over this share of a node's density. A wider one would cross the kink
# where the upwind side changes, which is where every steady state lies.
_NUDGE = 1e-6
# Below the first share of its neighbour's density a node is empty, and its true slope is so steep
# that it misleads Newton. Its difference is over the second share.
_EMPTY = 1e-9
_NUDGE_IF_EMPTY = 0.02
# A backward edge is damped by (1 − least/greatest density) to this power. That bounds its
# flux by this multiple of the lesser density. A low power would speed up every steep tail in 3D.
_DAMPING_POWER = 24
# Within this share of linear diffusion, a flux passes over into that of Scharfetter and Gummel.
_NEARLY_LINEAR = 1e-2
# Between these Péclet numbers, a fitted flux gives way to one that keeps a front sharp.
_FITTED_UP_TO = 1e2
_CARRIED_FROM = 1e3


class FittedFlux(ABC):
    """The flux that diffusion and a potential drive from the second node to the first.

    It is for a unit weight, and vanishes where δE/δρ is the same at both nodes.
    """

    def __init__(self, graph: Graph, energy: GraphEnergy) -> None:
        self._graph = graph
        self._energy = energy

    def __call__(self, density: Value, rise: Value) -> Value:
        """Return it for the nodes' densities and the potential's rise, with their derivatives."""
        at = plain(density), plain(rise)
        flux = self._flux(*at)
        if not isinstance(density, Dual):
            return flux
        slopes = list(zip(self._by_densities(*at, flux), self._graph.ends(density), strict=True))
        if isinstance(rise, Dual):
            slopes.append((self._by_rise(*at), rise))
        return chained(flux, slopes)

    @abstractmethod
    def _flux(self, density: Floats, rise: Floats) -> Floats: ...

    @abstractmethod
    def _by_densities(self, density: Floats, rise: Floats, flux: Floats) -> tuple[Floats, Floats]:
        """Return its derivatives by the first and by the second node's density."""

    def _by_rise(self, density: Floats, rise: Floats) -> Floats:
        nudge = _NUDGE * (self._energy.vacuum_diffusivity + np.abs(rise)) + TINY
        above, below = self._flux(density, rise + nudge), self._flux(density, rise - nudge)
        return (above - below) / (2 * nudge)


class ScharfetterGummel(FittedFlux):
    """For linear diffusion: the exact flux of a steady density in a linear potential."""

    def _flux(self, density: Floats, rise: Floats) -> Floats:
        up, down = self.rates(rise)
        return down * density[self._graph.second] - up * density[self._graph.first]

    def _by_densities(self, density: Floats, rise: Floats, flux: Floats) -> tuple[Floats, Floats]:
        up, down = self.rates(rise)
        return -up, down

    def rates(self, rise: Floats) -> tuple[Floats, Floats]:
        """Return the flux that leaves the first node, and the second, per density there."""
        diffusivity = self._energy.vacuum_diffusivity
        peclet = rise / diffusivity
        return diffusivity / scipy.special.exprel(peclet), diffusivity / scipy.special.exprel(
            -peclet
        )


class _End(NamedTuple):
    density: Floats
    pressure: Floats
    enthalpy: Floats
    diffusivity: Floats


class Upwinded(FittedFlux):
    """For any pressure: η Δμ, where μ = U′ + V and the mean η = ΔP/ΔU′ leans upwind.

    Without a potential this is ΔP.
    """

    def _flux(self, density: Floats, rise: Floats) -> Floats:
        if not rise.any():
            return self._graph.rise(self._energy.pressure(density))
        return self._between(*self._ends(density), rise)

    def _by_densities(self, density: Floats, rise: Floats, flux: Floats) -> tuple[Floats, Floats]:
        """Only the drift's part is differenced, since that of the pressure is known."""
        if not rise.any():
            first, second = self._graph.ends(self._energy.diffusivity(density))
            return -first, second
        a, b = self._ends(density)
        drift = flux - _diffusive(a, b)
        a_nudged, by_a = self._nudged(a, b)
        b_nudged, by_b = self._nudged(b, a)
        with_a = self._between(a_nudged, b, rise) - _diffusive(a_nudged, b)
        with_b = self._between(a, b_nudged, rise) - _diffusive(a, b_nudged)
        return (with_a - drift) / by_a - a.diffusivity, (with_b - drift) / by_b + b.diffusivity

    def _between(self, a: _End, b: _End, rise: Floats) -> Floats:
        energy = self._energy
        return _upwinded(a, b, rise, energy.vacuum_diffusivity, energy.least_density)

    def _ends(self, density: Floats) -> tuple[_End, _End]:
        nodes = self._end(density)
        first = _End(*(each[self._graph.first] for each in nodes))
        second = _End(*(each[self._graph.second] for each in nodes))
        return first, second

    def _end(self, density: Floats) -> _End:
        energy = self._energy
        return _End(
            density, energy.pressure(density), energy.enthalpy(density), energy.diffusivity(density)
        )

    def _nudged(self, end: _End, other: _End) -> tuple[_End, Floats]:
        is_empty = end.density < _EMPTY * other.density
        nudge = np.where(is_empty, _NUDGE_IF_EMPTY * other.density, _NUDGE * end.density)
        nudge += self._energy.least_density
        return self._end(end.density + nudge), nudge


@compiled(error_model="numpy")
def _upwinded(
    a: _End, b: _End, rises: Floats, vacuum_diffusivity: float, least_density: float
) -> Floats:
    """Return the flux of `Upwinded` on each edge, given the values at its two ends."""
    flux = np.empty(len(rises))
    for edge, rise in enumerate(rises):
        first, second = a.density[edge], b.density[edge]
        pressure = b.pressure[edge] - a.pressure[edge]
        enthalpy = b.enthalpy[edge] - a.enthalpy[edge]
        mean = (first + second) / 2
        diffusivity = (a.diffusivity[edge] + b.diffusivity[edge]) / 2
        is_distinct = abs(second - first) > _DISTINCT_DENSITIES * (first + second) + least_density
        if is_distinct:
            diffusivity = pressure / (second - first)
            size = abs(a.enthalpy[edge]) + abs(b.enthalpy[edge])
            if abs(enthalpy) > _DISTINCT_ENTHALPIES * size:
                mean = min(max(pressure / enthalpy, min(first, second)), max(first, second))

        force = enthalpy + rise
        upwind = second if force > 0 else first
        # A sixth of the Péclet number is what Scharfetter and Gummel's flux leans by. It must
        # lean all the way as the upwind node runs empty.
        lean = 1 / np.sqrt(1 + (6 * diffusivity / rise) ** 2) if rise else 0.0
        lean = max(lean, 1 - 2 * upwind / (mean + TINY))
        # Only the part of the force that the drift drives needs that.
        driven = min(max(force, min(rise, 0.0)), max(rise, 0.0))
        flux[edge] = mean * force + lean * (upwind - mean) * driven

        nonlinearity = abs(diffusivity / vacuum_diffusivity - 1) / _NEARLY_LINEAR
        if nonlinearity < 1:
            # With this Péclet number, their flux vanishes with Δμ for any pressure.
            peclet = rise / diffusivity
            if is_distinct:
                ratio = max(second, least_density) / max(first, least_density)
                peclet = rise * np.log(ratio) / enthalpy
            fitted = diffusivity * (_bernoulli(-peclet) * second - _bernoulli(peclet) * first)
            flux[edge] += (1 - nonlinearity) * (fitted - flux[edge])
    return flux


@compiled(error_model="numpy")
def _bernoulli(z: float) -> float:
    return z / np.expm1(z) if z else 1.0


def carried_share(rise: Value, vacuum_diffusivity: float) -> Value:
    """Return the share of each edge's flux that is left to `split_flux`, and not fitted.

    A fitted flux is of first order where a potential far outweighs diffusion. That is so at any
    front, where only the diffusion of a vanishing density is left.
    """
    start = _FITTED_UP_TO * vacuum_diffusivity
    width = (_CARRIED_FROM - _FITTED_UP_TO) * vacuum_diffusivity + TINY
    excess = rise * np.sign(plain(rise)) - start
    return minimum(maximum(excess, 0.0), width) / width


def split_flux(
    graph: Graph, energy: GraphEnergy, density: Value, rise: Value
) -> tuple[Value, Value]:
    """Return the flux of diffusion alone, and the force with which the rest is to be carried.

    What of U′ and V cancels is taken out of both first. So both go down δE/δρ, and vanish with it.
    """
    pressure, enthalpy = _rises(graph, energy, density)
    force, diffusing = _after_cancelling(plain(enthalpy), plain(rise))
    flux = plain(pressure) * diffusing
    if not isinstance(density, Dual):
        return flux, force
    # Where V cancels a part of U′, the share that diffuses is 1 + ΔV/ΔU′.
    is_part = (diffusing > 0) & (diffusing < 1)
    mean = np.divide(plain(pressure), plain(enthalpy), out=np.zeros(len(flux)), where=is_part)
    of_flux = [(diffusing, pressure), (mean * (1 - diffusing), enthalpy), (mean, rise)]
    of_force = [(1.0 * (diffusing == 0), enthalpy), (1.0 * ~is_part, rise)]
    return chained(flux, of_flux), chained(force, of_force)


@compiled(error_model="numpy")
def _after_cancelling(enthalpies: Floats, rises: Floats) -> tuple[Floats, Floats]:
    """Return what is left of each rise of V, and the share that is left of each rise of U′."""
    forces, shares = np.empty(len(rises)), np.empty(len(rises))
    for edge, enthalpy in enumerate(enthalpies):
        cancelled = min(max(-rises[edge], min(enthalpy, 0.0)), max(enthalpy, 0.0))
        forces[edge] = rises[edge] + cancelled
        shares[edge] = 0.0 if cancelled == enthalpy else 1 - cancelled / enthalpy
    return forces, shares


def _rises(graph: Graph, energy: GraphEnergy, density: Value) -> tuple[Value, Value]:
    """Return the rises of P and of U′ along each edge."""
    at_nodes = plain(density)
    enthalpy = energy.enthalpy(at_nodes)
    rises = graph.rise(energy.pressure(at_nodes)), graph.rise(enthalpy)
    if not isinstance(density, Dual):
        return rises
    diffusivity = energy.diffusivity(at_nodes)
    steepness = diffusivity / np.maximum(at_nodes, energy.least_density)
    of_pressure, of_enthalpy = [], []
    ends = graph.first, graph.second
    for sign, nodes, others, end in zip(
        (-1, 1), ends, ends[::-1], graph.ends(density), strict=True
    ):
        slopes = steepness[nodes]
        is_empty = at_nodes[nodes] < _EMPTY * at_nodes[others]
        nudge = _NUDGE_IF_EMPTY * at_nodes[others[is_empty]] + energy.least_density
        slopes[is_empty] = (energy.enthalpy(nudge) - enthalpy[nodes[is_empty]]) / nudge
        of_pressure.append((sign * diffusivity[nodes], end))
        of_enthalpy.append((sign * slopes, end))
    return chained(rises[0], of_pressure), chained(rises[1], of_enthalpy)


def damping(first: Value, second: Value, edges: Ints) -> Value:
    """Return the factor that makes a flux safe on the `edges` of negative weight.

    There it runs against its own direction and could drain an empty node, so it fades as one
    density falls far below the other.
    """
    a, b = (plain(end)[edges] + TINY for end in (first, second))
    greater = np.maximum(a, b)
    ratio = np.minimum(a, b) / greater
    slope = _DAMPING_POWER * (1 - ratio) ** (_DAMPING_POWER - 1) / greater
    factor, by_first, by_second = np.zeros((3, len(plain(first))))
    factor[edges] = (1 - ratio) ** _DAMPING_POWER
    by_first[edges], by_second[edges] = slope * np.where(
        a < b, [ratio**0, -ratio], [-ratio, ratio**0]
    )
    return chained(1 - factor, [(by_first, first), (by_second, second)])


def _diffusive(first: _End, second: _End) -> Floats:
    return second.pressure - first.pressure
