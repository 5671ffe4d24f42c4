"""A term of a Wasserstein energy on a held mesh, as a function of the density at the nodes."""

from collections.abc import Callable

import numpy as np

from lagfem.base.arrays import Floats

type Pointwise = Callable[[Floats], Floats]


class NodalEnergy:
    """Its chemical potential δE/δρ is the sum of an enthalpy U′(ρ) and a potential.

    Attributes:
        is_local: Whether the potential is independent of the density.
    """

    is_local = True

    def energy(self, density: Floats) -> Floats:
        """Return the energy per volume at each node. Collective."""
        raise NotImplementedError

    def enthalpy(self, density: Floats) -> Floats:
        """Return U′ of positive densities, which need not belong to nodes."""
        return np.zeros_like(density)

    def pressure(self, density: Floats) -> Floats:
        """Return P = ρU′ − U of such densities."""
        return np.zeros_like(density)

    def potential(self, density: Floats) -> Floats:
        """Return the potential at each node. Collective. If it is not local, it is linear."""
        return np.zeros_like(density)


class Compression(NodalEnergy):
    """An internal energy, given as U and U′."""

    def __init__(self, energy: Pointwise, enthalpy: Pointwise) -> None:
        self._energy = energy
        self._enthalpy = enthalpy

    def energy(self, density: Floats) -> Floats:
        return self._energy(density)

    def enthalpy(self, density: Floats) -> Floats:
        return self._enthalpy(density)

    def pressure(self, density: Floats) -> Floats:
        return density * self._enthalpy(density) - self._energy(density)


class Landscape(NodalEnergy):
    """A potential that is given at the nodes."""

    def __init__(self, values: Floats) -> None:
        self._values = np.asarray(values)

    def energy(self, density: Floats) -> Floats:
        return density * self._values

    def potential(self, density: Floats) -> Floats:
        return self._values
