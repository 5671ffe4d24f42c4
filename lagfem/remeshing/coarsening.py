"""Giving back the cells of a held mesh that a front has left behind.

The user's mesh is cut anew, as far as the cells that are still needed ask. Rank 0 does the work.
"""

from dataclasses import replace

import numpy as np

from lagfem.base.arrays import TINY, Floats
from lagfem.base.parallel import sum_of
from lagfem.body.body import Body
from lagfem.body.gathered import BodyAndArrays, GatheredBody, cell_values, straightened
from lagfem.body.refinement import Edges, refined_body
from lagfem.fem.graph import Graph
from lagfem.flows.densities import DensityEquation
from lagfem.geometry.carrying import sampled
from lagfem.geometry.locate import locate
from lagfem.meshes.simplices import edge_lengths
from lagfem.remeshing.budget import Budget
from lagfem.remeshing.changes import first_held_mesh
from lagfem.remeshing.contents import room, with_the_same_contents
from lagfem.remeshing.refining import in_own_order, on_walls
from lagfem.time.state import VALUES, State

# An edge may be this many times as long as is wanted, since cuts at a curved wall are uneven.
_SLACK = 1.1
_MOST_LEVELS = 60
_ROUND_OFF = 1e-14


def coarsened(
    equation: DensityEquation,
    state: State,
    budget: Budget,
    errors: Floats,
    allowed: float,
    most_cells: int,
) -> State:
    """Return the state on at most `most_cells`, or else the same state. Collective.

    Given each cell's share of the `errors`, the larger cells add no more than is `allowed`.
    """
    user_mesh = state.user_mesh
    assert user_mesh is not None
    names = list(state.nodal)
    gathered = cell_values(state.body, _wanted_edges(state.body, errors, allowed))

    def make(old: Body, carried: list[Floats]) -> BodyAndArrays | None:
        first = replace(first_held_mesh(equation, user_mesh, budget), walls=old.walls)
        body = _cut_as_wanted(equation, first, old, in_own_order(old, gathered), most_cells)
        if body is None:
            return None
        nodal = {
            name: sampled(old.layout, old.origin, values, body.origin)
            for name, values in zip(names, carried, strict=True)
        }
        values = _with_the_same_masses(equation, old, carried[names.index(VALUES)], body, nodal)
        if values is None:
            return None
        body = body.carrying(values.sum(axis=1, keepdims=True))
        budget_now = max(old.cell_budget * body.layout.cells // old.layout.cells, 1)
        body = replace(body, cell_budget=budget_now, generation=old.generation + 1)
        return straightened(body, list((nodal | {VALUES: values}).values()))

    made = GatheredBody.remade(state.material, list(state.nodal.values()), make)
    if made is None:
        return state
    new = state.on(made[0], dict(zip(names, made[1], strict=True)))
    new = replace(new, past=state.past.before_settling())
    return with_the_same_contents(equation, state, new)


def _wanted_edges(body: Body, errors: Floats, allowed: float) -> Floats:
    """Return how long the edges may be at each cell, which its neighbours have a say in."""
    layout = body.layout
    for_each = allowed / sum_of(layout.comm, layout.cells)
    # The error of a cell goes with its volume and the square of its edge.
    doublings = np.log2(for_each / (errors + TINY * for_each)) / (layout.dim + 2)
    longest = edge_lengths(layout.corners()).max(axis=1)
    wanted = longest * 2 ** np.floor(np.clip(doublings, 0, _MOST_LEVELS))
    at_nodes = np.full(layout.nodes, np.inf)
    np.minimum.at(at_nodes, layout.cell_nodes, wanted[:, None])
    at_nodes = Graph(layout, body.origin).least(at_nodes)
    return np.maximum(at_nodes[layout.cell_nodes].min(axis=1), longest)


def _cut_as_wanted(
    equation: DensityEquation, body: Body, old: Body, wanted: Floats, most_cells: int
) -> Body | None:
    """Halve edges until none is longer than an old cell within it wants, or there are too many."""
    centres = old.layout.corners().mean(axis=1)
    for _ in range(_MOST_LEVELS):
        body = replace(body, origin=on_walls(body, body.origin))
        points, cells, _ = locate(body.layout, body.origin, centres)
        longest = np.full(body.layout.cells, np.inf)
        np.minimum.at(longest, cells, wanted[points])
        edges = Edges(body.joined(equation.periodic), body.origin)
        marked = np.zeros(len(edges.lengths), dtype=bool)
        marked[edges.of_cells[edges.lengths[edges.of_cells] > _SLACK * longest[:, None]]] = True
        if not marked.any():
            return body if body.layout.cells <= most_cells else None
        cut = edges.halved(edges.closed(marked))
        if len(cut.cells) > most_cells:
            break
        body = refined_body(body, cut)[0]
    return None


def _with_the_same_masses(
    equation: DensityEquation, old: Body, old_values: Floats, new: Body, nodal: dict[str, Floats]
) -> Floats | None:
    """Give each species its mass in each part of the mesh, if that makes no new extreme."""
    graphs = [Graph(each.joined(equation.periodic), each.origin) for each in (old, new)]
    before, after = (graph.parts() for graph in graphs)
    labels = sampled(old.layout, old.origin, before.labels[:, None] * 1.0, new.origin)[:, 0]
    old_part = np.zeros(after.count, dtype=int)
    old_part[after.labels] = np.rint(labels)
    values = np.maximum(nodal[VALUES], 0)
    for own, old_own in zip(values.T, old_values.T, strict=True):
        masses = before.integrals(old_own)[old_part]
        lacks = masses - after.integrals(own)
        rooms = (room(graphs[1], own, upwards=upwards) for upwards in (True, False))
        shifts = np.where(lacks[after.labels] > 0, *rooms)
        spare = after.integrals(shifts)
        if (np.abs(lacks) > np.abs(spare) + _ROUND_OFF * masses).any():
            return None
        own += shifts * np.minimum(np.abs(lacks) / (np.abs(spare) + TINY), 1)[after.labels]
    return values
