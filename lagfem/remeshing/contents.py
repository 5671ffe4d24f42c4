"""Keeping what a field holds, ∫ capacity dc, through a change of mesh. All is collective.

Interpolation keeps the values, but a node that is new at a melting front has either all of its
latent heat or none.
"""

from dataclasses import replace

import numpy as np
import scipy

from lagfem.base.arrays import TINY, Floats
from lagfem.base.parallel import max_of, sum_of
from lagfem.body.nodal_field import NodalField
from lagfem.fem.graph import Graph
from lagfem.fem.loads import Load, Sites
from lagfem.flows.densities import DensityEquation
from lagfem.flows.flow import Equation
from lagfem.schemes.columns import Given
from lagfem.schemes.storage import Storage
from lagfem.time.state import FIELDS, State

# Meshes whose volumes differ by more than this share do not cover the same region.
_OTHER_REGION = 0.01
_ROUND_OFF = 1e-13


def with_the_same_contents(equation: Equation, old: State, new: State) -> State:
    """Return the new state with its fields shifted, within the range of each node's neighbours."""
    if not isinstance(equation, DensityEquation) or not equation.fields:
        return new
    before, after = (Graph(s.body.joined(equation.periodic), s.x) for s in (old, new))
    volume, new_volume = (each.integral(np.ones(len(each.x))) for each in (before, after))
    if abs(new_volume / volume - 1) > _OTHER_REGION:
        return new
    fields = new.now[FIELDS].copy()
    for column, (name, field) in enumerate(equation.fields.items()):
        # A capacity that follows other unknowns alone stores nothing that is conserved.
        if field.is_reservoir or field.is_hidden:
            continue
        if field.is_elliptic or (field.capacity.needs - {"x", "t"} and not field.has_own_capacity):
            continue
        values = old.now[FIELDS][:, column]
        mean = before.integral(values) / volume
        wanted = _Content(equation, name, old, before, mean).total(values)
        fields[:, column] = _Content(equation, name, new, after, mean).met(
            fields[:, column], wanted
        )
    return replace(new, unknowns={**new.unknowns, FIELDS: (fields,)})


def room(graph: Graph, values: Floats, *, upwards: bool) -> Floats:
    """Return how far each nodal value can go before it passes those of all its neighbours."""
    sign = 1 if upwards else -1
    return sign * graph.greatest_around(sign * values) - values


class _Content:
    """What one field holds above a level, as the scheme on a state's mesh counts it."""

    def __init__(
        self, equation: DensityEquation, name: str, state: State, graph: Graph, level: float
    ) -> None:
        self._field = field = equation.fields[name]
        self._state = state
        self._graph = graph
        self._level = np.full(len(graph.x), level)
        others = equation.at_nodes(state)[0]
        sites = Sites.at_nodes(graph.shares)
        if (state.is_held and not state.is_smooth) or not field.has_own_capacity:
            load = Load(field.capacity, graph.layout, graph.x, graph.pieces)
            load.begin(others, state.body.typical_density)
            sites = load.sites()
        self._storage = Storage(field, graph, sites, others)

    def total(self, values: Floats) -> float:
        """Return the content, which for an even capacity is over that."""
        state = self._state
        if self._field.capacity.needs <= {"t"}:
            own = NodalField(state.body, state.x, values - self._level).masses
        else:
            own = self._storage.gained(self._level, values)
        return sum_of(self._graph.layout.comm, own)

    def met(self, values: Floats, wanted: float) -> Floats:
        """Return values that have the wanted content, or come as near to it as they may."""
        graph = self._graph
        lack = wanted - self.total(values)
        given = Given(self._field.conditions, self._state.body, graph.layout)
        shift = room(graph, values, upwards=lack > 0) * ~given.nodes
        # The error was made where most lies between a node and its neighbours.
        between = np.abs(graph.layout.summed(self._storage.gained(values, values + shift)))
        shift *= between / (max_of(graph.layout.comm, between) + TINY)
        left = wanted - self.total(values + shift)
        if abs(lack) <= _ROUND_OFF * abs(lack - left):
            return values
        if left * lack >= 0:
            return values + shift

        def excess(share: float) -> float:
            return self.total(values + share * shift) - wanted

        return values + scipy.optimize.brentq(excess, 0, 1, xtol=_ROUND_OFF**2, disp=False) * shift
