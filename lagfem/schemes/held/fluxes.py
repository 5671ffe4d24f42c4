"""The flux along an edge: it is second order, goes down δE/δρ, and leaves no empty node."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import exprel

from lagfem.base.arrays import TINY, Floats, Ints
from lagfem.base.compiled import compiled
from lagfem.base.dual import Dual, Value, chained, plain
from lagfem.fem.graph import Graph
from lagfem.schemes.held.energy import GraphEnergy

# Differences below these shares of the densities, or of the enthalpies, are too noisy to divide.
_DISTINCT_DENSITIES, _DISTINCT_ENTHALPIES = 1e-4, 1e-9
# Derivatives are differences over this share of a node's density. A wider one would cross the kink
# where the upwind side changes, which is where every steady state lies.
_NUDGE = 1e-6
# Below the first share of its neighbour's density a node is empty, and its true slope is so steep
# that it misleads Newton. Its difference is over the second share.
_EMPTY, _NUDGE_IF_EMPTY = 1e-9, 0.02
# A backward edge is damped by (1 − least/greatest density) to this power. That bounds its
# flux by this multiple of the lesser density. A low power would speed up every steep tail in 3D.
_DAMPING_POWER = 24


class Slopes(NamedTuple):
    """The derivatives of a flux by the two densities, and by the rise of the potential."""

    by_first: Floats
    by_second: Floats
    by_rise: Floats


class Flux(Protocol):
    """The flux from the second node to the first, for a unit weight."""

    def __call__(self, density: Floats, rise: Floats) -> Floats: ...
    def slopes(self, density: Floats, rise: Floats) -> Slopes: ...


class ScharfetterGummel:
    """For linear diffusion: the exact flux of a steady density in a linear potential."""

    def __init__(self, graph: Graph, diffusivity: float) -> None:
        self._graph, self._diffusivity = graph, diffusivity

    def __call__(self, density: Floats, rise: Floats) -> Floats:
        up, down = self._rates(rise)
        return down * density[self._graph.second] - up * density[self._graph.first]

    def slopes(self, density: Floats, rise: Floats) -> Slopes:
        up, down = self._rates(rise)
        nudge = _NUDGE * (self._diffusivity + np.abs(rise))
        by_rise = (self(density, rise + nudge) - self(density, rise - nudge)) / (2 * nudge)
        return Slopes(-up, down, by_rise)

    def _rates(self, rise: Floats) -> tuple[Floats, Floats]:
        peclet = rise / self._diffusivity
        return self._diffusivity / exprel(peclet), self._diffusivity / exprel(-peclet)


class _End(NamedTuple):
    density: Floats
    pressure: Floats
    enthalpy: Floats
    diffusivity: Floats


class Upwinded:
    """For any pressure: η Δμ, where μ = U′ + V and the mean η = ΔP/ΔU′ leans upwind.

    Without a potential this is ΔP. It vanishes with Δμ, so steady states are exact.
    """

    def __init__(self, graph: Graph, energy: GraphEnergy) -> None:
        self._graph, self._energy = graph, energy

    def __call__(self, density: Floats, rise: Floats) -> Floats:
        if not rise.any():
            return self._graph.rise(self._energy.pressure(density))
        return _upwinded(*self._ends(density), rise)[0]

    def slopes(self, density: Floats, rise: Floats) -> Slopes:
        a, b = self._ends(density)
        flux, carried = _upwinded(a, b, rise)
        if not rise.any():
            return Slopes(-a.diffusivity, b.diffusivity, carried)
        drift = flux - _diffusive(a, b)
        (a_nudged, by_a), (b_nudged, by_b) = self._nudged(a, b), self._nudged(b, a)
        with_a = _upwinded(a_nudged, b, rise)[0] - _diffusive(a_nudged, b)
        with_b = _upwinded(a, b_nudged, rise)[0] - _diffusive(a, b_nudged)
        return Slopes(
            (with_a - drift) / by_a - a.diffusivity,
            (with_b - drift) / by_b + b.diffusivity,
            carried,
        )

    def _ends(self, density: Floats) -> tuple[_End, _End]:
        nodes, graph = self._end(density), self._graph
        first, second = (_End(*(v[end] for v in nodes)) for end in (graph.first, graph.second))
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
def _upwinded(a: _End, b: _End, rises: Floats) -> tuple[Floats, Floats]:
    """Return the flux, and the density that the drift carries."""
    flux, carried = np.empty(len(rises)), np.empty(len(rises))
    for edge, rise in enumerate(rises):
        first, second = a.density[edge], b.density[edge]
        pressure, enthalpy = (
            b.pressure[edge] - a.pressure[edge],
            b.enthalpy[edge] - a.enthalpy[edge],
        )
        mean, diffusivity = (first + second) / 2, (a.diffusivity[edge] + b.diffusivity[edge]) / 2
        if abs(second - first) > _DISTINCT_DENSITIES * (first + second):
            diffusivity = pressure / (second - first)
            if abs(enthalpy) > _DISTINCT_ENTHALPIES * (
                abs(a.enthalpy[edge]) + abs(b.enthalpy[edge])
            ):
                mean = min(max(pressure / enthalpy, min(first, second)), max(first, second))

        force = enthalpy + rise
        upwind = second if force > 0 else first
        # A sixth of the Péclet number is what Scharfetter and Gummel's flux leans by. It must
        # lean all the way as the upwind node runs empty.
        lean = 1 / np.sqrt(1 + (6 * diffusivity / rise) ** 2) if rise else 0.0
        lean = max(lean, 1 - 2 * upwind / (mean + TINY))
        # Only the part of the force that the drift drives needs that.
        driven = min(max(force, min(rise, 0.0)), max(rise, 0.0))
        shift = lean * (upwind - mean)
        flux[edge], carried[edge] = mean * force + shift * driven, mean + shift * (driven != 0)
    return flux, carried


def unit_flux(flux: Flux, density: Value, ends: tuple[Value, Value], rise: Value) -> Value:
    """Return a flux with its derivatives, if the density at the nodes and the `ends` has any."""
    arguments = plain(density), plain(rise)
    if not isinstance(density, Dual):
        return flux(*arguments)
    return chained(flux(*arguments), zip(flux.slopes(*arguments), (*ends, rise), strict=True))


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
