"""How long an error lasts that no solution shows. All is collective."""

import math

import numpy as np

from lagfem.base.arrays import TINY, Floats
from lagfem.base.parallel import max_of, sum_of
from lagfem.flows.coefficients import diffusivity, least_eigenvalue, positive_values
from lagfem.flows.densities import DensityEquation
from lagfem.flows.flow import Equation
from lagfem.flows.phases import PhaseEquation
from lagfem.meshes.simplices import edge_lengths
from lagfem.time.state import Remnant, State

# In a mean of the rates of fading, none counts as less than this share of the greatest.
_SLOWEST = 1e-12


def remnant(
    equation: Equation, state: State, name: str, errors: Floats, wavenumber: float
) -> Remnant:
    """Return the record of one unknown's errors in each cell, given their wavenumber per edge."""
    layout = state.body.layout
    size = sum_of(layout.comm, errors)
    vertices = state.x[layout.cell_nodes[:, : layout.dim + 1]]
    edges = edge_lengths(vertices).mean(axis=1) / layout.degree
    with np.errstate(over="ignore"):
        rates = _diffusivities(equation, name, state) * (wavenumber / edges) ** 2
    greatest = max_of(layout.comm, rates)
    if math.isinf(greatest) or not size:
        # An elliptic field forgets its first guess, but not what it has done to the others.
        return Remnant(size, state.t) if state.t else Remnant()
    logarithms = np.log(rates + _SLOWEST * greatest + TINY)
    return Remnant(size, state.t, math.exp(sum_of(layout.comm, errors * logarithms) / size))


def _diffusivities(equation: Equation, name: str, state: State) -> Floats:
    """Return about the greatest round each cell."""
    layout = state.body.layout
    cells = layout.cell_nodes
    # An equation of fourth order acts as a diffusion on waves of this length.
    spacings = layout.mean_edges / layout.degree
    if isinstance(equation, DensityEquation):
        values = positive_values(equation, state)
        own = diffusivity(equation, name, values)[cells].max(axis=1)
        if (species := equation.species.get(name)) and species.capillarity:
            mobility = least_eigenvalue(species.transport.mobility, equation.seen_by(name, values))
            own += species.capillarity * (mobility * values[name])[cells].max(axis=1) / spacings**2
        # The cells at a front hardly diffuse, but those behind them soon overrun them.
        return layout.means_at_nodes(own[:, None])[cells].max(axis=1)
    assert isinstance(equation, PhaseEquation)
    nodal = equation.density(state, recovered=False).nodal
    found = equation.epsilon**2 * np.maximum(equation.mobility(nodal), 0 * nodal).max(axis=1)
    return found / spacings**2 if equation.has_mass else found
