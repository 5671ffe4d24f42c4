"""Where a density ends. All is collective."""

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.parallel import all_rows, max_of
from lagfem.body.boundaries import FREE
from lagfem.body.density import Density, at_nodes
from lagfem.fem.graph import Graph
from lagfem.flows.species import VACUUM
from lagfem.time.state import State


def front_of(density: Density, state: State, *, has_fronts: bool) -> Floats:
    """Return points on the free boundary, in an order that does not depend on the ranks."""
    layout = state.body.layout
    if not state.is_held:
        points = _edge_of_the_material(density, has_fronts)
    elif has_fronts:
        points = _edge_of_the_vacuum(density)
    else:
        points = np.zeros((0, layout.dim))
    return np.unique(all_rows(layout.comm, points), axis=0)


def _edge_of_the_material(density: Density, has_fronts: bool) -> Floats:
    body = density.body
    layout = body.layout
    is_empty = body.empty & has_fronts
    marks = np.stack([is_empty, ~is_empty], axis=1)[:, None] * np.ones((len(layout.basis.nodes), 1))
    by_vacuum, by_material = (layout.to_nodes(marks) > 0).T
    is_on_it = (body.nodes_on(FREE) | by_vacuum) & by_material
    return density.x[: layout.owned][is_on_it[: layout.owned]]


def _edge_of_the_vacuum(density: Density) -> Floats:
    """A held mesh has no nodes there, so these are points on its edges."""
    graph = Graph(density.layout, density.x)
    values = at_nodes(density)
    first, second = graph.ends(values - VACUUM * max_of(density.layout.comm, values))
    crosses = (first > 0) != (second > 0)
    shares = first[crosses] / (first - second)[crosses]
    start, end = density.x[graph.first[crosses]], density.x[graph.second[crosses]]
    return start + shares[:, None] * (end - start)
