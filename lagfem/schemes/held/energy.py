"""The whole energy of a Wasserstein flow on a graph, and how far a density is from rest."""

import numpy as np

from lagfem.base.arrays import TINY, Floats, read_only
from lagfem.base.parallel import max_of, min_of
from lagfem.fem.graph import Graph
from lagfem.flows.wasserstein import VACUUM, Wasserstein
from lagfem.terms.internal import NEGLIGIBLE_DENSITY

# The equilibrium is looked for among densities in this range about the peak, at so many levels.
_DECADES, _LEVELS = (-40, 4), 8000
# These many halvings find a part's chemical potential to round-off.
_BISECTIONS = 60


class GraphEnergy:
    """The sum of an equation's terms. Methods of nodal densities are collective."""

    def __init__(self, equation: Wasserstein, graph: Graph, typical_density: float) -> None:
        self._equation, self._graph, self._typical = equation, graph, typical_density
        self._terms = [term.on_held_mesh(graph) for term in equation.terms]
        self._far = [term for term in self._terms if not term.is_local]
        self.is_local = not self._far
        self.least_density = NEGLIGIBLE_DENSITY * typical_density
        self._known: tuple[Floats | None, Floats] = (None, np.zeros(0))

    def per_volume(self, density: Floats) -> Floats:
        """Return the energy per volume at each node."""
        near = sum(term.energy(self._positive(density)) for term in self._terms if term.is_local)
        return near + density * self._self_potential(density) / 2

    def potential(self, density: Floats) -> Floats:
        """Return V + W∗ρ at each node."""
        given = sum(term.potential(density) for term in self._terms if term.is_local)
        return given + self._self_potential(density)

    def response(self, change: Floats) -> Floats:
        """Return the change of the potential for a change of the density."""
        return sum((term.potential(change) for term in self._far), np.zeros_like(change))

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

    def imbalance(self, density: Floats) -> float:
        """Return the relative L¹ distance from a density with one δE/δρ in each connected part.

        That density has the same mass in each part, and feels the same potential. The distance
        is zero in a steady state, and stays large in one that only seems steady, as behind a
        barrier that the mass has yet to cross.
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

        enthalpy, potential = self.enthalpy(density), self.potential(density)
        present, chemical = with_enthalpy(enthalpy), (enthalpy + potential)[filled]
        masses = parts.integrals(present)
        low, high = (np.full(parts.count, end(comm, chemical)) for end in (min_of, max_of))
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            balanced = with_enthalpy(middle[parts.labels] - potential)
            too_much = parts.integrals(balanced) > masses
            low, high = np.where(too_much, low, middle), np.where(too_much, middle, high)
        return graph.integral(np.abs(balanced - present)) / max(graph.integral(density), TINY)

    def _self_potential(self, density: Floats) -> Floats:
        if self.is_local:
            return np.zeros_like(density)
        # A view of a nodal array is a new object each time, so the owner is what is known.
        owner = density if density.base is None else density.base
        if owner is not self._known[0]:
            self._known = read_only(owner), self.response(density)
        return self._known[1]

    def _positive(self, density: Floats) -> Floats:
        return np.maximum(density, self.least_density)
