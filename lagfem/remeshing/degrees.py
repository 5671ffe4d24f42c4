"""Changing the degree of a mesh, and holding a smooth flow at its degree. All is collective."""

from dataclasses import replace

import numpy as np

from lagfem.base.arrays import TINY, Floats, Ints
from lagfem.body.body import Body
from lagfem.body.gathered import BodyAndArrays, GatheredBody, straightened
from lagfem.body.projection import limited
from lagfem.body.refinement import refined_body, uniform_refinement
from lagfem.fem.graph import Graph
from lagfem.fem.mass_matrix import MassMatrix
from lagfem.flows.flow import Equation
from lagfem.geometry.carrying import sampled
from lagfem.remeshing.contents import with_the_same_contents
from lagfem.remeshing.refining import all_cells, refined
from lagfem.time.state import VALUES, State


def raised(equation: Equation, state: State, degree: int) -> State:
    """Return the same solution on the same cells, at a higher degree."""
    return refined(equation, state, all_cells(1), degree)


def lowered(equation: Equation, state: State, parts: int) -> State:
    """Return a smooth held state at degree 1, with each edge cut into some parts."""
    names = list(state.nodal)

    def make(old: Body, carried: list[Floats]) -> BodyAndArrays:
        cut = uniform_refinement(old.layout, parts)
        body, on_pieces, parent = refined_body(old, cut, carried, degree=1)
        nodal = dict(zip(names, on_pieces, strict=True))
        if equation.has_mass:
            densities = carried[names.index(VALUES)]
            nodal[VALUES] = _non_negative(equation, old, densities, body, parent)
        else:
            nodal[VALUES] = np.clip(nodal[VALUES], *equation.bounds_on(old))
        body = body.carrying(nodal[VALUES].sum(axis=1, keepdims=True))
        budget = body.cell_budget * parts**body.layout.dim
        body = replace(body, cell_budget=budget, generation=body.generation + (state.t > 0))
        return straightened(body, list(nodal.values()))

    made = GatheredBody.remade(state.material, list(state.nodal.values()), make)
    assert made is not None
    body, carried = made
    user_mesh = state.user_mesh or GatheredBody.of(state.material).shared(body.layout.comm)
    new = state.on(body, dict(zip(names, carried, strict=True)))
    return with_the_same_contents(equation, state, replace(new, user_mesh=user_mesh))


def _non_negative(
    equation: Equation, old: Body, densities: Floats, body: Body, parent: Ints
) -> Floats:
    """Project polynomials onto the linear pieces of their cells, with the mass of each part."""
    layout = body.joined(equation.periodic)
    graph = Graph(layout, body.origin)
    parts = graph.parts()
    part_of_old_cell = np.zeros(old.layout.cells, dtype=int)
    part_of_old_cell[parent] = parts.labels[layout.cell_nodes[:, 0]]
    points = layout.positions(body.origin, layout.points).reshape(-1, layout.dim)
    samples = np.maximum(sampled(old.layout, old.origin, densities, points), 0)
    old_mass = MassMatrix(old.layout, old.origin)
    basis = layout.basis.values(layout.points)
    columns = []
    for density, inside in zip(densities.T, samples.T, strict=True):
        inside = inside.reshape(layout.cells, -1)
        moments = (inside * layout.point_shares) @ basis * layout.volumes[:, None]
        values = limited(graph, moments, np.stack([inside.min(axis=1), inside.max(axis=1)], axis=1))
        in_cells = (old_mass.at_points(density) * old_mass.weights).sum(axis=1)
        masses = np.maximum(np.bincount(part_of_old_cell, in_cells, parts.count), 0)
        columns.append(values * (masses / (parts.integrals(values) + TINY))[parts.labels])
    return np.stack(columns, axis=1)
