"""How far a density is from balance, in which δE/δρ is constant in each piece of its support."""

import numpy as np

from lagfem.base.arrays import TINY, Floats
from lagfem.base.parallel import max_of, min_of
from lagfem.body.density import at_nodes
from lagfem.fem.graph import Graph
from lagfem.flows.densities import DensityEquation
from lagfem.flows.species import VACUUM
from lagfem.schemes.held.energy import GraphEnergy
from lagfem.time.state import State

# The balanced density is looked for in these decades about the peak, at so many levels.
_DECADES = (-40, 4)
_LEVELS = 8000
# These many halvings find a piece's chemical potential to round-off.
_BISECTIONS = 60


def imbalance(equation: DensityEquation, state: State) -> float:
    """Return the relative L¹ distance from a density with one δE/δρ in each connected piece.

    That density has the same mass in each piece, and feels the same potential. The distance
    is zero in a steady state, and stays large in one that only seems steady, as behind a
    barrier that the mass has yet to cross. Collective.
    """
    body = state.body
    comm = state.body.layout.comm
    graph = Graph(body.layout, state.x)
    energy = GraphEnergy(equation.rho, graph, body.typical_density)
    if state.is_held:
        density = state.values[:, 0]
    else:
        density = np.maximum(at_nodes(equation.density(state, recovered=True)), 0)

    peak = max_of(comm, density)
    filled = density > (VACUUM * peak if equation.rho.has_fronts(body.typical_density) else -1)
    pieces = graph.parts(filled[graph.first] & filled[graph.second])
    levels = peak * np.logspace(*_DECADES, _LEVELS)
    with np.errstate(over="ignore", invalid="ignore"):
        enthalpies = energy.enthalpy(levels)
    # Where U′ is flat, any density is at rest, so all such densities count as the least.
    rises = np.isfinite(enthalpies)
    rises[1:] &= enthalpies[1:] > np.fmax.accumulate(enthalpies)[:-1]

    def with_enthalpy(values: Floats) -> Floats:
        return filled * np.interp(values, enthalpies[rises], levels[rises])

    far = sum(term.potential(density) for _, term in energy.far)
    potential = energy.landscape(density) + far + _varying_potential(equation, state)
    enthalpy = energy.enthalpy(density)
    present = with_enthalpy(enthalpy)
    masses = pieces.integrals(present)
    chemical = (enthalpy + potential)[filled]
    low = np.full(pieces.count, min_of(comm, chemical))
    high = np.full(pieces.count, max_of(comm, chemical))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        balanced = with_enthalpy(middle[pieces.labels] - potential)
        too_much = pieces.integrals(balanced) > masses
        low = np.where(too_much, low, middle)
        high = np.where(too_much, middle, high)
    return graph.integral(np.abs(balanced - present)) / max(graph.integral(density), TINY)


def _varying_potential(equation: DensityEquation, state: State) -> Floats | float:
    """Return at each node the potentials that ask for more than the position."""
    varying = [each for each in equation.rho.potentials if each.needs - {"x"}]
    if not varying:
        return 0.0
    values, _ = equation.at_nodes(state)
    return sum(each(values) for each in varying)
