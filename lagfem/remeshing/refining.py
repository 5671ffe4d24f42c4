"""Cutting the cells of a flow where it needs smaller ones. Rank 0 does the work for all."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lagfem.base.arrays import TINY, Floats, Ints
from lagfem.body.body import Body
from lagfem.body.boundaries import SLIDING
from lagfem.body.curving import shifted
from lagfem.body.cutting import Cut, cut_body, local_cut, uniform_cut
from lagfem.body.domain import find_walls
from lagfem.body.gathered import GatheredBody, cell_values, straightened
from lagfem.fem.graph import Graph
from lagfem.flows.flow import Equation, Flow
from lagfem.time.state import State

type Cutter = Callable[[Body, Floats], Cut | None]
"""Chooses a cut for a whole body at given positions, or none."""

# Cutting a cell takes away about this share of its error.
_GAIN = 0.65
# Errors within this factor count as equal, so that round-off does not choose between cells.
_ALIKE = 1.1
# If the new mesh has too many cells, this share of the marks is tried, up to so many times.
_FEWER_MARKS, _TRIES = 0.7, 6


def worst_cells(body: Body, errors: Floats, excess: float, most_cells: int) -> Cutter:
    """Return a cutter that takes `excess` off the sum of the errors, or what it can. Collective."""
    gathered = cell_values(body, errors)

    def cutter(whole: Body, x: Floats) -> Cut | None:
        layout = whole.layout
        own = gathered[np.argsort(np.argsort(layout.mesh.topology.original_cell_index))]
        grades = np.floor(np.log(own / own.sum() + TINY) / np.log(_ALIKE))
        order = np.argsort(-own)
        count = int(np.searchsorted(_GAIN * np.cumsum(own[order]), excess)) + 1
        count = min(count, (own > 0).sum(), (most_cells - layout.cells) // (2**layout.dim - 1))
        for _ in range(_TRIES):
            if count < 1:
                break
            marked = grades >= grades[order[count - 1]]
            cut = local_cut(layout, x, marked)
            if len(cut.cells) <= most_cells:
                return cut
            count = min(int(_FEWER_MARKS * count), (grades > grades[order[count - 1]]).sum())
        return None

    return cutter


def all_cells(parts: int) -> Cutter:
    """Return a cutter that cuts every edge into so many parts."""
    return lambda whole, _: uniform_cut(whole.layout, parts)


def refined_start(flow: Flow, cutter: Cutter) -> Flow:
    """Return a flow at t = 0 on a finer mesh, with its data and its boundary taken afresh."""
    start, state = flow.start, flow.state
    assert start is not None

    def make(old: Body, carried: list[Floats]) -> tuple[Body, list[Floats]]:
        if (cut := cutter(old, old.origin)) is None:
            return old, carried
        body, (unsnapped,), _ = cut_body(old, cut, carried)
        layout = body.layout
        if start.snap is None or layout.dim == 1:
            body = replace(body, origin=_on_walls(body, body.origin))
        else:
            nodes, shift = np.unique(body.boundary.nodes(layout)), np.zeros_like(unsnapped)
            shift[nodes] = start.snap(unsnapped[nodes]) - body.origin[nodes]
            origin = shifted(layout, body.origin, shift)
            boundary, walls = find_walls(layout, origin, body.boundary, is_curved=layout.degree > 1)
            body = replace(body, origin=origin, boundary=boundary, walls=walls)
        return straightened(replace(body, cell_budget=layout.cells), [unsnapped])

    body, (unsnapped,) = GatheredBody.remade(state.body, [start.unsnapped], make)
    if body.cell_budget == state.body.cell_budget:
        return flow
    misfits = np.zeros(body.layout.cells)
    if start.formula and start.formula.is_unchanged():
        body, misfits = flow.equation.fitted(body, start.formula)
    state = replace(State.at_origin(body), resolution=state.resolution)
    return Flow(flow.equation, state, start=replace(start, misfits=misfits, unsnapped=unsnapped))


def refined(equation: Equation, state: State, cutter: Cutter) -> State:
    """Return the state on a finer mesh, with the same mass, or the same state if none is cut."""

    def make(old: Body, carried: list[Floats]) -> tuple[Body, list[Floats]]:
        if (cut := cutter(old, carried[0])) is None:
            return old, carried
        body, (x,), parent = cut_body(old, cut, carried)
        exact, budget = body, max(body.cell_budget * body.layout.cells // old.layout.cells, 1)
        body = replace(body, origin=_on_walls(body, body.origin), cell_budget=budget)
        if equation.has_mass and state.is_held:
            values = exact.nodal_values
            before, after = (Graph(b.layout, b.origin).parts() for b in (exact, body))
            factors = before.integrals(values[:, 0]) / (after.integrals(values[:, 0]) + TINY)
            body = body.carrying(values * factors[after.labels, None])
        elif equation.has_mass:
            body = _with_masses(body, old.masses, parent)
        body = replace(body, generation=body.generation + 1)
        return straightened(body, [body.origin if state.is_held else _on_walls(body, x)])

    old = state.body.carrying(state.values) if state.is_held else state.body
    body, (x,) = GatheredBody.remade(old, [state.x], make)
    if body.generation == old.generation:
        return state
    return state.on(body, held=state.is_held, x=x)


def _on_walls(body: Body, x: Floats) -> Floats:
    """Move the new nodes of sliding facets from their chords to the wall."""
    sliding = body.boundary.where(body.boundary.kind == SLIDING)
    nodes = sliding.nodes(body.layout)
    moved = body.walls.project(x, nodes.ravel(), sliding.patch.repeat(nodes.shape[1]))
    return shifted(body.layout, x, moved - x)


def _with_masses(body: Body, masses: Floats, parent: Ints) -> Body:
    """Give the pieces of each old cell exactly its mass, which their own rules may miss."""
    found = np.bincount(parent, body.masses, len(masses))
    factors = np.divide(masses, found, out=np.ones(len(found)), where=found > 0)
    profile = body.profile.scaled(factors[parent])
    lost = masses.sum() / replace(body, profile=profile).masses.sum()
    return replace(body, profile=profile.scaled(np.full(len(parent), lost)))
