"""Interfaces and fronts on which a wave grows the faster the shorter it is.

Saffman and Taylor found that where a fluid pushes a less mobile one. If no surface tension damps
the short waves, the cells choose the width of the fingers, and finer ones do not help. All is
collective.
"""

import numpy as np

from lagfem.base.arrays import TINY, Floats
from lagfem.base.function import Values
from lagfem.body.boundaries import FREE
from lagfem.body.populations import population_masses
from lagfem.flows.coefficients import least_eigenvalue
from lagfem.flows.densities import DensityEquation
from lagfem.flows.flow import Equation
from lagfem.flows.populations import Populations
from lagfem.meshes.simplices import hat_gradients
from lagfem.terms.tension import Cohesion
from lagfem.time.state import MAP, State


def fingering_rates(equation: Equation, state: State) -> dict[str, Floats]:
    """Return for each possible cause about the rate at which waves as short as each cell grow."""
    if state.is_held or state.body.layout.dim == 1 or not isinstance(equation, DensityEquation):
        return {}
    rates = {}
    if isinstance(equation, Populations) and not equation.has_one_mobility:
        cause = "a population pushes a less mobile one"
        rates[cause] = _Motion(equation, state).of_interfaces()
    tensions = [term for term in equation.rho.terms if term.is_tension]
    if tensions and all(isinstance(term, Cohesion) for term in tensions):
        cause = "a front with a Cohesion and no SurfaceTension is sucked inwards"
        rates[cause] = _Motion(equation, state).of_fronts()
    return rates


class _Motion:
    """The last step's velocity, less the drift, and what it meets at the vertices of each cell."""

    def __init__(self, equation: DensityEquation, state: State) -> None:
        self._equation = equation
        self._state = state
        layout = state.body.layout
        self._vertices = vertices = layout.cell_nodes[:, : layout.dim + 1]
        self._hats = hat_gradients(state.x[vertices])
        values, _ = equation.at_nodes(state)
        self._density = np.sum([values[name] for name in equation.species], axis=0)
        self._mobilities = self._mobilities_alone(values)[vertices].mean(axis=1)
        velocities = (state.now[MAP] - state.level(1)[MAP]) / state.past.dt
        for axis, drift in enumerate(equation.rho.transport.drift):
            velocities[:, axis] -= drift(values)
        self._velocities = velocities[vertices].mean(axis=1)

    def of_interfaces(self) -> Floats:
        """Return u·∇ ln(friction), with each jump spread over the cells beside it."""
        layout = self._state.body.layout
        masses = population_masses(self._state.material)
        shares = masses / (masses.sum(axis=1, keepdims=True) + TINY)
        at_vertices = layout.means_at_nodes(shares[:, None])[self._vertices]
        rises = np.einsum("ci,cvi,cvn->cn", self._velocities, self._hats, at_vertices)
        frictions = 1 / (self._mobilities + TINY)
        means = (at_vertices.mean(axis=1) * frictions).sum(axis=1)
        return (rises * frictions).sum(axis=1) / (means + TINY)

    def of_fronts(self) -> Floats:
        """Return the cells per time by which a front retreats, as far as suction is the cause."""
        inwards = -self._gradient(self._state.body.nodes_on(FREE).astype(float))
        density = self._density[self._vertices].mean(axis=1)
        ease = self._mobilities.max(axis=1) * self._equation.rho.diffusivity(density)
        suction = -(ease / (density + TINY))[:, None] * self._gradient(self._density)
        return np.minimum(*((u * inwards).sum(axis=1) for u in (self._velocities, suction)))

    def _gradient(self, at_nodes: Floats) -> Floats:
        return np.einsum("cvi,cv->ci", self._hats, at_nodes[self._vertices])

    def _mobilities_alone(self, values: Values) -> Floats:
        """Return at each node the mobility that each species would have if it were all there is."""
        equation = self._equation
        nobody = {**values, **dict.fromkeys(equation.species, 0 * self._density)}
        columns = []
        for name, species in equation.species.items():
            alone = equation.seen_by(name, nobody | {name: self._density})
            columns.append(least_eigenvalue(species.transport.mobility, alone))
        return np.stack(columns, axis=1)
