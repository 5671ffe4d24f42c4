"""The three ways to change the mesh. Rank 0 does the work, and all are collective."""

import math
from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

from lagfem.base.arrays import Floats
from lagfem.body.body import Body
from lagfem.body.boundaries import FREE
from lagfem.body.gathered import GatheredBody
from lagfem.fem.graph import Graph
from lagfem.flows.allen_cahn import AllenCahn
from lagfem.flows.wasserstein import Wasserstein
from lagfem.meshes.simplices import edge_lengths
from lagfem.remeshing.held_watch import is_too_sharp
from lagfem.remeshing.holding import interpolated, projected, subdivided
from lagfem.remeshing.remesh import carrying, remeshed
from lagfem.remeshing.source import Source
from lagfem.time.state import MAP, State

# A held interface moves within about 1 % of its speed on edges of this many decay lengths.
_INTERFACE_EDGE = 1.0
# The user's mesh is not cut into more cells than this for that.
_MOST_CELLS = 400_000


def move(equation: Wasserstein, state: State) -> State:
    """Return the state on a fresh moving mesh: a new one, or in 3D the user's own."""

    def make(old: State, home: GatheredBody) -> Body:
        source = Source.of(equation, old)
        if old.body.layout.dim < 3:
            return remeshed(source, old.body, home.degree)
        return carrying(source, _restored(home))

    return _changed(state, make, held=False)


def hold_density(equation: Wasserstein, state: State, *, may_adapt: bool) -> State:
    """Return the state on a held mesh.

    That is the user's mesh, unless it is no container or cannot resolve the density. Then it is
    a new one if it `may_adapt`, and otherwise the moving mesh where it stands.
    """

    def make(old: State, home: GatheredBody) -> Body:
        source, adapts = Source.of(equation, old), may_adapt and old.body.layout.dim < 3
        if old.t == 0 or is_container(home):
            body = projected(source, subdivided(_restored(home), home.degree))
            graph = Graph(body.layout, body.origin)
            if not (adapts and is_too_sharp(equation, graph, body.nodal_values[:, 0])):
                return body
        mesh = (
            remeshed(source, old.body, home.degree) if adapts else replace(old.body, origin=old.x)
        )
        return projected(source, subdivided(mesh, home.degree))

    return _changed(state, make, held=True)


def hold_phases(equation: AllenCahn, state: State, *, may_refine: bool) -> State:
    """Return the state on the user's mesh, cut as finely as the interfaces need if it may be."""

    def make(old: State, home: GatheredBody) -> Body:
        body, parts = _restored(home), 1
        if may_refine:
            wanted = math.ceil(coarseness(equation, body) / _INTERFACE_EDGE)
            parts = max(
                min(wanted, int((_MOST_CELLS / body.layout.cells) ** (1 / body.layout.dim))), 1
            )
        return interpolated(equation.density(old, recovered=False), subdivided(body, parts))

    return _changed(state, make, held=True)


def coarseness(equation: AllenCahn, body: Body) -> float:
    """Return the mean edge of this rank's largest cell, in decay lengths of an interface."""
    low, high = body.profile.bounds
    edges = edge_lengths(body.layout.corners()).mean(axis=1)
    return float(edges.max(initial=0)) / equation.decay_length(low, high)


def is_container(body: Body | GatheredBody) -> bool:
    """Tell whether walls enclose a body. Collective."""
    if isinstance(body, Body):
        return not body.boundary_mesh.has_free
    return not (body.boundary.kind == FREE).any()


def _changed(state: State, make: Callable[[State, GatheredBody], Body], *, held: bool) -> State:
    comm = state.body.layout.comm
    body = state.body.carrying(state.values) if state.is_held else state.body
    home = state.home or GatheredBody.of(state.body).shared(comm)

    def made(serial: Body, x: Floats) -> Body:
        old = State(serial, state.t, {MAP: (x,)})
        return replace(make(old, home), generation=body.generation + (state.t > 0))

    if comm.size == 1:
        new = made(body, state.x)
    else:
        whole = GatheredBody.of(body, [state.x])

        def made_on_root() -> GatheredBody:
            serial, (x,) = whole.restore(MPI.COMM_SELF)
            return GatheredBody.of(made(serial, x))

        new = GatheredBody.from_root(comm, made_on_root).restore(comm)[0]
    past = replace(state.past, error=0.0, growth=0.0)
    return replace(State.at_origin(new, state.t, held=held), past=past, home=home)


def _restored(home: GatheredBody) -> Body:
    return home.restore(MPI.COMM_SELF)[0]
