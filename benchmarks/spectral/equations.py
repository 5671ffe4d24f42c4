"""Equations for the coefficients c of a series, split as c_t = linear · c + remainder(c)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.radial import Array
from benchmarks.spectral.basis import Basis

type Law = Callable[..., Any]
"""A function of the unknowns' values, which serves for both arrays and symbols."""


@dataclass(frozen=True)
class ReactionDiffusion:
    """u_t = D Δu + f(u, v, …), with a diffusivity D and a reaction f for each unknown."""

    diffusivities: Sequence[float]
    reactions: Sequence[Law]

    def linear(self, basis: Basis) -> Array:
        return -np.multiply.outer(self.diffusivities, basis.squared_wavenumbers)

    def remainder(self, basis: Basis, coefficients: Array) -> Array:
        values = basis.values(coefficients)
        return basis.coefficients(np.array([reaction(*values) for reaction in self.reactions]))


@dataclass(frozen=True)
class CahnHilliard:
    """ρ_t = ∇·(M ∇(−ϵ²Δρ + G′(ρ))), where M is `mobility` times `mobility_share`.

    Attributes:
        well: G.
        well_slope: G′.
        mobility_share: A function of ρ that is at most 1, or None for a constant mobility.
    """

    epsilon: float
    well: Law
    well_slope: Law
    mobility: float = 1.0
    mobility_share: Law | None = None

    def linear(self, basis: Basis) -> Array:
        return -self.mobility * (self.epsilon * basis.squared_wavenumbers[None]) ** 2

    def remainder(self, basis: Basis, coefficients: Array) -> Array:
        rho = basis.values(coefficients)
        slope = basis.coefficients(self.well_slope(rho))
        if self.mobility_share is None:
            return -self.mobility * basis.squared_wavenumbers * slope
        potential = self.epsilon**2 * basis.squared_wavenumbers * coefficients + slope
        flux = self.mobility * self.mobility_share(rho) * basis.gradient(potential)
        return basis.divergence(flux) - self.linear(basis) * coefficients

    def energy(self, basis: Basis, coefficients: Array) -> float:
        """Return ∫ ϵ²|∇ρ|²/2 + G(ρ)."""
        in_gradient = self.epsilon**2 / 2 * np.sum(basis.squared_wavenumbers * coefficients**2)
        in_well = np.mean(self.well(basis.values(coefficients)))
        return float(np.prod(basis.box.lengths) * (in_gradient + in_well))


type Equation = ReactionDiffusion | CahnHilliard
