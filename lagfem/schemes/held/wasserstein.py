"""Wasserstein flows on a held mesh, where mass passes along the edges."""

import numpy as np

from lagfem.base.arrays import TINY, Floats
from lagfem.base.parallel import sum_of
from lagfem.body.body import Body
from lagfem.fem.graph import EdgeMatrix, Parts
from lagfem.flows.wasserstein import Wasserstein
from lagfem.schemes.held.energy import GraphEnergy
from lagfem.schemes.held.fluxes import Damped, Flux, ScharfetterGummel, Upwinded
from lagfem.schemes.held.system import HeldSystem, Range
from lagfem.time.step import Step

# Diffusion is linear if its coefficient varies by only round-off over these decades.
_DECADES, _ROUND_OFF = np.logspace(-30, 10, 161), 1e-12


class HeldWasserstein(HeldSystem):
    """Mᵢ c (ρᵢ − ρ̂ᵢ) = Σⱼ wᵢⱼ Fᵢⱼ, with the flux F of `fluxes`."""

    def __init__(self, equation: Wasserstein, body: Body) -> None:
        super().__init__(body)
        self._equation, self._parts = equation, self.graph.parts()
        masses = self._parts.integrals(body.nodal_values[:, 0])
        self._mass = float(masses.sum())
        self.constraints = _Masses(self.matrix, self._parts, masses)
        self.refresh()
        self.local = self._energy.is_local

    def refresh(self) -> None:
        graph, typical = self.graph, self.body.typical_density
        self._energy = GraphEnergy(self._equation, graph, typical)
        with np.errstate(all="ignore"):
            diffusivity = self._energy.diffusivity(typical * _DECADES)
        self._flux: Flux = Upwinded(graph, self._energy)
        if np.ptp(diffusivity) < _ROUND_OFF * diffusivity[0]:
            self._flux = ScharfetterGummel(graph, diffusivity[0])
        if graph.has_backward_edges:
            self._flux = Damped(graph, self._flux)

    def begin(self, step: Step) -> None:
        """Extrapolate the last change, as far as the nodes that lost mass have any left.

        Where a tail drains fast, ρ̂ would be negative, and so would the result. What cannot be
        lost again is not gained again either, so that each part keeps its mass.
        """
        super().begin(step)
        last, change = step.last[:, 0], (step.target - step.last)[:, 0]
        losses, gains = np.clip(-change, 0, last), np.maximum(change, 0)
        lost, gained = self._parts.integrals(losses), self._parts.integrals(gains)
        self._target = last - losses + gains * (lost / (gained + TINY))[self._parts.labels]

    def residual(self, x: Floats) -> Floats:
        graph, density = self.graph, x[:, 0]
        with np.errstate(over="ignore", invalid="ignore"):
            gain = graph.gain(graph.weights * self._flux(density, self._rise(density)))
        return (self.step.rate * graph.shares * (density - self._target) - gain)[:, None]

    def add_jacobian(self, x: Floats) -> None:
        weights, density = self.graph.weights, x[:, 0]
        slopes = self._flux.slopes(density, self._rise(density))
        self.matrix.diagonal[:] += self.step.rate * self.graph.shares
        self.matrix.subtract_gain(weights * slopes.by_first, weights * slopes.by_second)
        self._conductances = weights * slopes.by_rise

    def far_product(self, x: Floats, direction: Floats) -> Floats:
        rise = self.graph.rise(self._energy.response(direction[:, 0]))
        return -self.graph.gain(self._conductances * rise)[:, None]

    def energy(self, x: Floats) -> float:
        return float(self.graph.shares @ self._energy.per_volume(x[:, 0]))

    def energy_scale(self, x: Floats) -> float:
        energy, density = self._energy, x[:, 0]
        sizes = np.abs(energy.enthalpy(density)) + np.abs(energy.potential(density))
        return self.graph.integral(density * (sizes + energy.diffusivity(density)))

    def distance(self, x: Floats, other: Floats) -> float:
        """Return the relative L¹ distance."""
        return sum_of(self.layout.comm, self.graph.shares @ np.abs(x - other)) / self._mass

    def _rise(self, density: Floats) -> Floats:
        return self.graph.rise(self._energy.potential(density))


class _Masses(Range):
    """Non-negative iterates with the right mass in each part.

    The equations conserve it, but an inexact linear solve or the round-off of a long step
    would not.
    """

    def __init__(self, matrix: EdgeMatrix, parts: Parts, masses: Floats) -> None:
        super().__init__(matrix, 0.0, np.inf, np.zeros(matrix.layout.nodes, dtype=bool))
        self._parts, self._masses = parts, masses

    def retract(self, x: Floats) -> Floats:
        x = super().retract(x)
        factors = self._masses / (self._parts.integrals(x[:, 0]) + TINY)
        return x * factors[self._parts.labels, None]
