"""The whole energy of a Wasserstein flow on a graph."""

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.fem.graph import Graph
from lagfem.flows.species import SpeciesEquation
from lagfem.terms.functions import NEGLIGIBLE_DENSITY


class GraphEnergy:
    """The sum of a density's terms. Methods of nodal densities are collective.

    Attributes:
        far: The terms that act at a distance, each with the species that exerts it, or None.
        least_density: What counts as vacuum.
        vacuum_diffusivity: P′ there.
    """

    def __init__(self, equation: SpeciesEquation, graph: Graph, typical_density: float) -> None:
        self._equation = equation
        held = [(term.exerted_by, term.on_held_mesh(graph)) for term in equation.terms]
        self._terms = [term for _, term in held if term.is_local]
        self.far = [(other, term) for other, term in held if not term.is_local]
        self.least_density = NEGLIGIBLE_DENSITY * typical_density
        self.vacuum_diffusivity = float(self.diffusivity(np.zeros(1))[0])

    def per_volume(self, density: Floats) -> Floats:
        """Return the energy per volume at each node, without the far terms."""
        return sum((term.energy(self._positive(density)) for term in self._terms), 0 * density)

    def landscape(self, density: Floats) -> Floats:
        """Return at each node the potential that never changes."""
        return sum((term.potential(density) for term in self._terms), np.zeros_like(density))

    def enthalpy(self, density: Floats) -> Floats:
        """Return U′ of any densities."""
        density = self._positive(density)
        return sum((term.enthalpy(density) for term in self._terms), np.zeros_like(density))

    def pressure(self, density: Floats) -> Floats:
        """Return P of any densities."""
        density = self._positive(density)
        return sum((term.pressure(density) for term in self._terms), np.zeros_like(density))

    def diffusivity(self, density: Floats) -> Floats:
        """Return P′ of any densities."""
        return np.maximum(self._equation.diffusivity(self._positive(density)), 0)

    def _positive(self, density: Floats) -> Floats:
        return np.maximum(density, self.least_density)
