"""The error at the jumps and fronts of a held mesh.

The change of a moving jump is as rough as the mesh, however fine that is, so it seems to have a
gross error in every step. But what lies behind the jump keeps it in place. Its error is only that
it is smeared over a few cells, and that does not build up.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from lagfem.base.arrays import TINY, Floats, Mask, row_maxima, row_ranges
from lagfem.base.parallel import max_of
from lagfem.fem.patches import Patches
from lagfem.flows.coefficients import diffusivity, positive_values, self_gain
from lagfem.flows.densities import DensityEquation
from lagfem.flows.flow import Equation
from lagfem.time.state import State

# A change begins to be rough, and fully is, where it bends by these shares of itself in a cell.
_ROUGH = (0.02, 0.06)
# A front begins to drive itself, and fully does, if multiplying makes these shares of its change.
_SELF_MADE = (0.15, 0.35)
# Diffusion is looked at for this share of the density.
_THIN = 1e-12
# Diffusion counts as none if it does not get across this share of a cell.
_UNSMEARED = 0.03
# A smeared jump misplaces this share of the difference across each of its cells.
_MISPLACED = 0.6
# Above this share of the peak density, a front has at most the next multiple of its bends.
_NO_PRESSURE = 0.2
_OF_THE_BENDS = 3.0


def jumps(
    equation: Equation, state: State, changes: Mapping[str, Floats], until: float
) -> Iterator[tuple[str, Floats, Floats]]:
    """Yield each name, how far each cell lies in a jump, and the L¹ error there. Collective.

    The arguments are the last step's changes, and when the user next looks.
    """
    has_edges = state.is_held and not state.is_smooth
    if has_edges and isinstance(equation, DensityEquation) and not equation.collapses:
        finder = _Finder(equation, state, until)
        for name, change in changes.items():
            yield name, *finder.found(name, change[:, 0])


class _Finder:
    def __init__(self, equation: DensityEquation, state: State, until: float) -> None:
        self._equation = equation
        self._state = state
        self._layout = layout = state.body.layout
        self._values = positive_values(equation, state)
        self._patches = Patches(layout, state.x, layout.volumes)
        duration = until if np.isfinite(until) else state.t
        edges = layout.mean_edges
        self._no_diffusivity = (_UNSMEARED * edges) ** 2 / duration

    def found(self, name: str, change: Floats) -> tuple[Floats, Floats]:
        state, cells = self._state, self._layout.cell_nodes
        shares = self._shares(name, change)
        differences = row_ranges(self._values[name][cells])
        # A jump is only smeared as far as it has moved.
        moved = row_maxima(np.abs(change)[cells]) * state.t / state.past.dt
        smeared = np.minimum(_MISPLACED * np.minimum(differences, moved), self._most(name))
        return shares, shares * smeared * self._layout.volumes * self._is_carried(name)

    def _most(self, name: str) -> Floats | float:
        """Return a bound on that error where a pressure keeps a front sharp, so that it shows."""
        species = self._equation.species.get(name)
        if not (species and species.diffusive):
            return np.inf
        density = self._values[name]
        least = _NO_PRESSURE * max_of(self._layout.comm, density)
        is_pressed = row_maxima(density[self._layout.cell_nodes]) > least
        return np.where(is_pressed, _OF_THE_BENDS * self._patches.bends(density), np.inf)

    def _is_carried(self, name: str) -> Mask | bool:
        """Mark the cells in which an unknown flows. What only reacts is not smeared."""
        equation = self._equation
        if not (species := equation.species.get(name)):
            return True
        mobility = species.transport.mobility
        is_pulled = not all(term.has_pressure for term in species.terms)
        if species.transport.drift or (is_pulled and not (mobility and mobility[0].is_zero)):
            return True
        spreading = row_maxima(diffusivity(equation, name, self._values)[self._layout.cell_nodes])
        return spreading >= self._no_diffusivity

    def _shares(self, name: str, change: Floats) -> Floats:
        """Return how far each cell lies in a jump that only conservation moves."""
        equation, cells = self._equation, self._layout.cell_nodes
        moves = row_maxima(np.abs(change)[cells]) + TINY
        shares = np.interp(np.minimum(self._patches.bends(change), moves) / moves, _ROUGH, [0, 1])
        if field := equation.fields.get(name):
            return shares * field.has_own_capacity

        density = self._values[name]
        # A front has no tail if diffusion ends with the density.
        thin = {**self._values, name: _THIN * density}
        shares *= row_maxima(diffusivity(equation, name, thin)[cells]) < self._no_diffusivity
        made = np.fmax(self_gain(equation, name, self._values), 0) * density * self._state.past.dt
        return shares * np.interp(
            np.minimum(row_maxima(made[cells]), moves) / moves, _SELF_MADE, [1, 0]
        )
