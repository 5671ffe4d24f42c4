"""The whole energy of a Wasserstein flow on a graph, and how far a density is from rest."""

import numpy as np

from lagfem.base.arrays import TINY, Floats
from lagfem.base.parallel import max_of, min_of
from lagfem.fem.graph import Graph
from lagfem.flows.species import VACUUM, SpeciesEquation
from lagfem.terms.internal import NEGLIGIBLE_DENSITY

# The equilibrium is looked for among densities in this range about the peak, at so many levels.
_DECADES, _LEVELS = (-40, 4), 8000
# These many halvings find a part's chemical potential to round-off.
_BISECTIONS = 60


class GraphEnergy:
    """The sum of a density's terms. Methods of nodal densities are collective.

    Attributes:
        far: The terms that act at a distance, each with the species that exerts it, or None.
    """

    def __init__(self, equation: SpeciesEquation, graph: Graph, typical_density: float) -> None:
        self._equation, self._graph, self._typical = equation, graph, typical_density
        held = [(term.exerted_by, term.on_held_mesh(graph)) for term in equation.terms]
        self._terms = [term for _, term in held if term.is_local]
        self.far = [(other, term) for other, term in held if not term.is_local]
        self.least_density = NEGLIGIBLE_DENSITY * typical_density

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

    def imbalance(self, density: Floats, potential: Floats | float) -> float:
        """Return the relative L¹ distance from a density with one δE/δρ in each connected part.

        That density has the same mass in each part, and feels the same potential. The distance
        is zero in a steady state, and stays large in one that only seems steady, as behind a
        barrier that the mass has yet to cross. The given `potential` is that of the fields.
        """
        graph, comm = self._graph, self._graph.layout.comm
        peak = max_of(comm, density)
        filled = density > (VACUUM * peak if self._equation.has_fronts(self._typical) else -1)
        parts = graph.parts(filled[graph.first] & filled[graph.second])
        levels = peak * np.logspace(*_DECADES, _LEVELS)
        with np.errstate(over="ignore", invalid="ignore"):
            enthalpies = self.enthalpy(levels)
        # Where U′ is flat, any density is at rest, so all such densities count as the least.
        rises = np.isfinite(enthalpies)
        rises[1:] &= enthalpies[1:] > np.fmax.accumulate(enthalpies)[:-1]

        def with_enthalpy(values: Floats) -> Floats:
            return filled * np.interp(values, enthalpies[rises], levels[rises])

        far = sum(term.potential(density) for _, term in self.far)
        enthalpy, potential = self.enthalpy(density), self.landscape(density) + far + potential
        present, chemical = with_enthalpy(enthalpy), (enthalpy + potential)[filled]
        masses = parts.integrals(present)
        low, high = (np.full(parts.count, end(comm, chemical)) for end in (min_of, max_of))
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            balanced = with_enthalpy(middle[parts.labels] - potential)
            too_much = parts.integrals(balanced) > masses
            low, high = np.where(too_much, low, middle), np.where(too_much, middle, high)
        return graph.integral(np.abs(balanced - present)) / max(graph.integral(density), TINY)

    def _positive(self, density: Floats) -> Floats:
        return np.maximum(density, self.least_density)
