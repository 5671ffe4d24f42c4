"""The ways to go from one mesh to another. Rank 0 does the work, and all are collective."""

import math
from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import scipy

from lagfem.base.arrays import Floats
from lagfem.body.body import Body
from lagfem.body.boundaries import FREE
from lagfem.body.gathered import BodyAndArrays, GatheredBody
from lagfem.body.populations import population
from lagfem.body.refinement import Edges, refined_body
from lagfem.fem.graph import Graph
from lagfem.flows.allen_cahn import AllenCahn
from lagfem.flows.densities import DensityEquation
from lagfem.flows.flow import Equation
from lagfem.flows.populations import Populations
from lagfem.geometry.carrying import sampled
from lagfem.remeshing.budget import Budget
from lagfem.remeshing.contents import with_the_same_contents
from lagfem.remeshing.filling import carrying
from lagfem.remeshing.holding import (
    interpolated,
    projected,
    smoothly_projected,
    subdivided,
)
from lagfem.remeshing.old_density import OldDensity
from lagfem.remeshing.peaks import is_too_sharp
from lagfem.remeshing.refining import bent_to_walls
from lagfem.remeshing.remesh import remeshed
from lagfem.time.state import FIELDS, FILM, MAP, VALUES, Resolution, State

# By the degree, a held interface moves within about 1 % of its speed on edges of so many decay
# lengths. That suits the default tolerance.
_INTERFACE_EDGES = {1: 1.0, 2: 2.5, 3: 4.0, 4: 5.5}
# The flux round a re-entrant corner is singular, so the cells there are halved so many times.
_CORNER_LEVELS = {1: 0, 2: 2, 3: 0}


def move(
    equation: DensityEquation, state: State, budget: Budget, *, locally: bool = False
) -> State:
    """Return the state on a fresh moving mesh: a new one, or in 3D the user's own.

    If that is done `locally`, the cells that are still sound may stay.
    """

    def make(old: State, user_mesh: GatheredBody) -> Body:
        density = OldDensity.of(equation, old)
        if old.body.layout.dim < 3:
            return remeshed(
                density, user_mesh.degree, budget.cells(user_mesh.degree), locally=locally
            )
        return carrying(density, _restored(user_mesh))

    new = _changed(equation, state, make, held=False)
    return replace(new, past=state.past.before_settling()) if state.past.dt else new


def hold_density(
    equation: DensityEquation, state: State, budget: Budget, *, may_adapt: bool
) -> State:
    """Return the state on a held mesh.

    That is the user's mesh, unless it is no container or cannot resolve the density. Then it is
    a new one if it `may_adapt`, and otherwise the moving mesh where it stands.
    """

    def make(old: State, user_mesh: GatheredBody) -> Body:
        if equation.is_mixture:
            mesh = (
                _restored(user_mesh) if is_container(user_mesh) else replace(old.body, origin=old.x)
            )
            return _finer(equation, mesh, budget)
        density = OldDensity.of(equation, old)
        adapts = may_adapt and old.body.layout.dim < 3
        if old.t == 0 or is_container(user_mesh):
            # At the start, the present mesh is the user's, and need not be made again.
            is_own = old.t == 0 and state.user_mesh is None
            mesh = _finer(equation, old.body if is_own else _restored(user_mesh), budget)
            body = projected(density, mesh)
            graph = Graph(body.layout, body.origin)
            if not (adapts and is_too_sharp(equation, graph, body.nodal_values[:, 0])):
                return body
        mesh = remeshed(density, user_mesh.degree) if adapts else replace(old.body, origin=old.x)
        return projected(density, _finer(equation, mesh, budget))

    return _changed(equation, state, make, held=True)


def hold_smoothly(equation: DensityEquation, state: State) -> State:
    """Return the state on the user's mesh, held, with polynomials of the present degree."""
    degree = state.body.layout.degree

    def make(old: State, user_mesh: GatheredBody) -> Body:
        body = subdivided(_restored(user_mesh), 1, degree)
        if degree > user_mesh.degree:
            body = replace(body, origin=bent_to_walls(body, body.origin))
        return smoothly_projected(equation.density(old, recovered=False), body, equation.periodic)

    return _changed(equation, state, make, held=True)


def hold_phases(equation: AllenCahn, state: State, budget: Budget, *, may_raise: bool) -> State:
    """Return the state on the user's mesh, with the degree and the cells that interfaces need."""

    def make(old: State, user_mesh: GatheredBody) -> Body:
        body = _restored(user_mesh)
        lengths = coarseness(equation, body)
        tighter = state.resolution.tolerance / Resolution().tolerance
        degrees = range(1, budget.highest_degree(body) + 1 if may_raise else 2)
        # The error of an interface's speed goes with its edges to twice the degree.
        edges = {each: _INTERFACE_EDGES[each] * tighter ** (1 / (2 * each)) for each in degrees}
        degree = next((each for each in degrees if lengths <= edges[each]), degrees[-1])
        parts = budget.parts(body, math.ceil(lengths / edges[degree]), degree)
        return interpolated(equation.density(old, recovered=False), subdivided(body, parts, degree))

    return _changed(equation, state, make, held=True)


def coarseness(equation: AllenCahn, body: Body) -> float:
    """Return how far apart this rank's coarsest nodes are, in decay lengths of an interface."""
    low, high = body.profile.bounds
    edges = body.layout.mean_edges
    spacing = float(edges.max(initial=0)) / body.layout.degree
    return spacing / equation.decay_length(low, high)


def is_container(body: Body | GatheredBody) -> bool:
    """Tell whether walls enclose a body. Collective."""
    if isinstance(body, Body):
        return not body.boundary_mesh.has_free
    return not (body.boundary.kind == FREE).any()


def first_held_mesh(equation: DensityEquation, user_mesh: GatheredBody, budget: Budget) -> Body:
    """Return the user's mesh as an empty held body. This is for rank 0 alone."""
    return _finer(equation, _restored(user_mesh), budget)


def _finer(equation: DensityEquation, body: Body, budget: Budget) -> Body:
    """Return an empty held body that is as fine as a moving one of its degree, and at corners."""
    body = subdivided(body, budget.owed_parts(body))
    corners = body.walls.reentrant_corners
    if not (len(corners) and budget.may_refine):
        return body
    for _ in range(_CORNER_LEVELS[body.layout.dim]):
        edges = Edges(body.joined(equation.periodic), body.origin)
        vertices = body.origin[body.layout.cell_nodes]
        gaps = scipy.spatial.KDTree(corners).query(vertices)[0].min(axis=1)
        is_at_corner = gaps < edges.lengths[edges.of_cells].min(axis=1) / 2
        marked = np.zeros(len(edges.lengths), dtype=bool)
        marked[edges.of_cells[is_at_corner]] = True
        cut = edges.halved(edges.closed(marked))
        if len(cut.cells) <= budget.cells(1):
            body = refined_body(body, cut)[0]
    return body


def _changed(
    equation: Equation, state: State, make: Callable[[State, GatheredBody], Body], *, held: bool
) -> State:
    """Return the state on another mesh, with its fields interpolated.

    Args:
        equation: What is solved.
        state: The present state.
        make: Runs on rank 0, and returns the new body for the whole state and the user's mesh.
        held: Whether the new mesh is held.
    """
    body = state.material
    user_mesh = state.user_mesh or GatheredBody.of(state.body).shared(body.layout.comm)
    nodal = {MAP: state.x} | {n: u for n, u in state.nodal.items() if n in (FIELDS, FILM)}

    def with_fields(serial: Body, carried: list[Floats]) -> BodyAndArrays:
        old = State(serial, state.t, {n: (u,) for n, u in zip(nodal, carried, strict=True)})
        new = make(old, user_mesh)
        arrays = [
            sampled(serial.layout, old.x, u, new.origin) for u in old.unknowns.get(FIELDS, ())
        ]
        if held:
            new, values = _held_values(equation, old, new)
            arrays.append(values)
        return replace(new, generation=body.generation + (state.t > 0)), arrays

    made = GatheredBody.remade(body, list(nodal.values()), with_fields)
    assert made is not None
    new, arrays = made
    names = [FIELDS] * (FIELDS in nodal) + [VALUES if held else MAP]
    unknowns = dict(zip(names, arrays if held else [*arrays, new.origin], strict=True))
    changed = replace(
        state.on(new, unknowns),
        user_mesh=user_mesh,
        tracers=state.positions_of(state.tracers),
        markers=state.positions_of(state.markers),
    )
    return with_the_same_contents(equation, state, equation.on_a_new_mesh(changed))


def _held_values(equation: Equation, old: State, new: Body) -> tuple[Body, Floats]:
    """Return a held body and its values. Populations have yet to be put on it, one by one."""
    if not isinstance(equation, Populations):
        return new, new.nodal_values
    alone = DensityEquation({"rho": equation.shared}, {})
    bodies = (population(old.body, index) for index in range(len(equation.species)))
    densities = (OldDensity.of(alone, replace(old, body=each)) for each in bodies)
    values = np.hstack([projected(each, new).nodal_values for each in densities])
    return new.carrying(values.sum(axis=1, keepdims=True)), values


def _restored(user_mesh: GatheredBody) -> Body:
    return user_mesh.restore(MPI.COMM_SELF)[0]
