"""Cutting the cells of a flow where it needs smaller ones. Rank 0 does the work for all."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from lagfem.base.arrays import TINY, Floats, Ints
from lagfem.body.body import Body
from lagfem.body.boundaries import SLIDING
from lagfem.body.curving import blended, shifted
from lagfem.body.domain import find_walls
from lagfem.body.gathered import BodyAndArrays, GatheredBody, cell_values, straightened
from lagfem.body.populations import population_masses, with_masses
from lagfem.body.refinement import Edges, Refinement, refined_body, uniform_refinement
from lagfem.body.walls import Walls
from lagfem.fem.mass_matrix import MassMatrix
from lagfem.flows.flow import Equation, Flow
from lagfem.meshes.mesh import cell_numbers
from lagfem.remeshing.contents import with_the_same_contents
from lagfem.time.state import MAP, VALUES, State

type Cutter = Callable[[Body, Floats], Refinement | None]
"""Chooses a cut for a whole body at given positions, or none."""

# Cutting a cell takes away about this share of its error.
_GAIN_OF_A_CUT = 0.65
# Errors within this factor count as equal, so that round-off does not choose between cells.
_EQUAL_ERRORS = 1.1
# One cut takes on at most this share of the error. The rest is spread thinly over many cells.
_MOST_AT_ONCE = 0.9


def worst_cells(
    equation: Equation, body: Body, errors: Floats, excess: float, most_cells: int
) -> Cutter:
    """Return a cutter that takes `excess` off the sum of the errors, or what it can. Collective."""
    gathered = cell_values(body, errors)

    def cutter(whole: Body, x: Floats) -> Refinement | None:
        """Halve the edges with the greatest errors, until that is enough or too many cells."""
        layout = whole.joined(equation.periodic)
        own = in_own_order(whole, gathered)
        edges = Edges(layout, x)
        squares = edges.lengths[edges.of_cells] ** 2
        shares = squares / squares.sum(axis=1, keepdims=True)
        # Halving all edges of a tetrahedron is too large a step, so the long ones go first.
        shared_errors = (own / own.sum())[:, None] * (shares if layout.dim == 3 else 1.0)
        scores = np.zeros(len(edges.lengths))
        np.maximum.at(scores, edges.of_cells, shared_errors)
        grades = np.floor(np.log(scores + TINY) / np.log(_EQUAL_ERRORS))
        levels = np.unique(grades[scores > 0])[::-1]

        def is_enough(level: float) -> bool:
            saved = own @ (shares * (grades >= level)[edges.of_cells]).sum(axis=1)
            return saved >= min(excess / _GAIN_OF_A_CUT, _MOST_AT_ONCE * own.sum())

        @cache
        def cut_at(level: float) -> Refinement:
            return edges.halved(edges.closed(grades >= level))

        count = min(bisect_left(levels, True, key=is_enough) + 1, len(levels))
        if count and len(cut_at(levels[count - 1]).cells) > most_cells:
            count = bisect_left(
                levels[:count], True, key=lambda level: len(cut_at(level).cells) > most_cells
            )
        return cut_at(levels[count - 1]) if count else None

    return cutter


def in_own_order(whole: Body, gathered: Floats) -> Floats:
    """Return the result of `cell_values` in the order of a body that one rank has."""
    own = np.empty_like(gathered)
    own[np.argsort(cell_numbers(whole.layout.mesh))] = gathered
    return own


def all_cells(parts: int) -> Cutter:
    """Return a cutter that cuts every edge into so many parts."""
    return lambda whole, _: uniform_refinement(whole.layout, parts)


def refined_start(flow: Flow, cutter: Cutter, degree: int | None = None) -> Flow:
    """Return a flow at t = 0 on other cells or degrees, with its data and boundary taken afresh."""
    start = flow.start
    state = flow.state
    assert start is not None
    to_walls = bent_to_walls if degree else on_walls

    def make(old: Body, carried: list[Floats]) -> BodyAndArrays | None:
        """Cut the cells, and move the new boundary nodes to the true boundary."""
        if (cut := cutter(old, old.origin)) is None:
            return None
        body, (unsnapped, *nodal), _ = refined_body(old, cut, carried, degree)
        layout = body.layout
        if start.snap is None or layout.dim == 1:
            body = replace(body, origin=to_walls(body, body.origin))
        else:
            nodes = np.unique(body.boundary.nodes(layout))
            shift = np.zeros_like(unsnapped)
            shift[nodes] = start.snap(unsnapped[nodes]) - body.origin[nodes]
            origin = shifted(layout, body.origin, blended(layout, shift) if degree else shift)
            boundary, walls = find_walls(layout, origin, body.boundary, is_curved=layout.degree > 1)
            body = replace(body, origin=origin, boundary=boundary, walls=walls)
        return straightened(replace(body, cell_budget=layout.cells), [unsnapped, *nodal])

    carried = {name: u for name, u in state.nodal.items() if name != MAP}
    made = GatheredBody.remade(state.body, [start.unsnapped, *carried.values()], make)
    if made is None:
        return flow
    body, (unsnapped, *nodal) = made
    misfits = np.zeros(body.layout.cells)
    if start.formula and start.formula.is_unchanged():
        body, misfits = flow.equation.fitted(body, start.formula)
    unknowns = dict(zip(carried, nodal, strict=True))
    if not state.is_held:
        unknowns[MAP] = body.origin
    elif not flow.equation.is_signed and body.layout.degree == 1:
        unknowns[VALUES] = np.maximum(unknowns[VALUES], 0)
    finer = replace(start, misfits=misfits, unsnapped=unsnapped)
    state, finer = flow.equation.refitted(state.on(body, unknowns), finer)
    return Flow(flow.equation, state, start=finer)


def refined(equation: Equation, state: State, cutter: Cutter, degree: int | None = None) -> State:
    """Return the state on a finer mesh, with the same mass, or the same state if none is cut."""
    names = list(state.nodal)
    to_walls = bent_to_walls if degree else on_walls

    def make(old: Body, carried: list[Floats]) -> BodyAndArrays | None:
        """Cut the cells, move the new nodes to the walls, and restore the mass that this moves."""
        nodal = dict(zip(names, carried, strict=True))
        if (cut := cutter(old, nodal.get(MAP, old.origin))) is None:
            return None
        body, carried, parent = refined_body(old, cut, carried, degree)
        nodal = dict(zip(names, carried, strict=True))
        exact = body
        body = replace(body, walls=_enclosing_the_same(body, nodal.get(MAP, body.origin)))
        budget = max(body.cell_budget * body.layout.cells // old.layout.cells, 1)
        body = replace(body, origin=to_walls(body, body.origin), cell_budget=budget)
        if not state.is_held:
            nodal[MAP] = to_walls(body, nodal[MAP])
            body = _with_masses(body, old.masses, parent) if equation.has_mass else body
            if old.shares is not None:
                body = with_masses(body, population_masses(old).sum(axis=0))
        else:
            if equation.has_mass:
                nodal[VALUES] = _with_the_same_integrals(equation, exact, body, nodal[VALUES])
            body = body.carrying(nodal[VALUES].sum(axis=1, keepdims=True))
        return straightened(replace(body, generation=body.generation + 1), list(nodal.values()))

    made = GatheredBody.remade(state.material, list(state.nodal.values()), make)
    if made is None:
        return state
    body, carried = made
    new = state.on(body, dict(zip(names, carried, strict=True)))
    new = replace(
        new, past=state.past.before_settling(), user_mesh=_user_mesh_after_a_cut(equation, state)
    )
    return with_the_same_contents(equation, state, equation.on_a_new_mesh(new))


def _with_the_same_integrals(equation: Equation, old: Body, new: Body, values: Floats) -> Floats:
    """Return the columns that have on a held body what they had before its nodes moved."""
    before, after = (MassMatrix(b.joined(equation.periodic), b.origin).parts() for b in (old, new))
    if equation.is_signed:
        volumes = after.integrals(np.ones(len(values)))
        lacks = [(before.integrals(u) - after.integrals(u)) / volumes for u in values.T]
        return values + np.transpose(lacks)[after.labels]
    factors = [before.integrals(u) / (after.integrals(u) + TINY) for u in values.T]
    return values * np.transpose(factors)[after.labels]


def _user_mesh_after_a_cut(equation: Equation, state: State) -> GatheredBody | None:
    """Return the mesh from which later ones are made, or None for the cut one. Collective."""
    layout = state.body.layout
    user_mesh = state.user_mesh
    if user_mesh and user_mesh.degree != layout.degree:
        return user_mesh
    if state.is_held and state.t and equation.has_mass and (layout.dim < 3 or not equation.gathers):
        # Cells that are cut for a front are given back when it has passed.
        return user_mesh or GatheredBody.of(state.body).shared(layout.comm)
    # In 3D no mesh is made anew, and at the start the finer one is the better to begin from.
    return None if layout.dim == 3 or not state.t else user_mesh


def _enclosing_the_same(body: Body, x: Floats) -> Walls:
    """Return walls onto which nodes can leave their chords without diluting the density."""
    if body.layout.degree > 1:
        return body.walls
    sliding = body.boundary.where(body.boundary.kind == SLIDING)
    return body.walls.through(x[sliding.nodes(body.layout)], sliding.patch)


def on_walls(body: Body, x: Floats) -> Floats:
    """Move the new nodes of sliding facets from their chords to the wall."""
    return shifted(body.layout, x, _way_to_walls(body, x))


def bent_to_walls(body: Body, x: Floats) -> Floats:
    """Do the same for cells that have just got a higher degree, whose inner nodes must follow."""
    return shifted(body.layout, x, blended(body.layout, _way_to_walls(body, x)))


def _way_to_walls(body: Body, x: Floats) -> Floats:
    sliding = body.boundary.where(body.boundary.kind == SLIDING)
    nodes = sliding.nodes(body.layout)
    return body.walls.project(x, nodes.ravel(), sliding.patch.repeat(nodes.shape[1])) - x


def _with_masses(body: Body, masses: Floats, parent: Ints) -> Body:
    """Give the pieces of each old cell exactly its mass, which their own rules may miss."""
    found = np.bincount(parent, body.masses, len(masses))
    factors = np.divide(masses, found, out=np.ones(len(found)), where=found > 0)
    profile = body.profile.scaled(factors[parent])
    lost = masses.sum() / replace(body, profile=profile).masses.sum()
    return replace(body, profile=profile.scaled(np.full(len(parent), lost)))
