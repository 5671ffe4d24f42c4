"""How well a mesh carries the initial data. All is collective."""

import math
from collections.abc import Iterator

import numpy as np

from lagfem.adaptivity.remnants import remnant
from lagfem.base.arrays import Floats
from lagfem.base.parallel import sum_of
from lagfem.body.body import Body
from lagfem.body.density import Density
from lagfem.body.initial import Formula, InitialData
from lagfem.body.walls import facet_areas
from lagfem.fem.symmetry import mean_weights
from lagfem.flows.densities import DensityEquation
from lagfem.flows.flow import Equation
from lagfem.meshes.simplices import edge_pairs, scattered_in
from lagfem.time.state import Remnant, State

# The start is compared with its data at about so many points, and at two or more in each cell.
_POINTS = 10_000
# What a mesh cannot see is taken to be as long as the shortest wave that it can.
_WAVENUMBER = math.pi


def distances(equation: Equation, state: State, start: InitialData) -> Iterator[tuple[str, Floats]]:
    """Yield, by name, each cell's share of the relative L¹ distance of an unknown from its data.

    The points have nothing to do with the nodes, which may all see one phase of a wave.
    """
    formulas = {"rho": start.formula, **start.named}
    for name, part in equation.parts(state, recovered=True).items():
        formula = formulas.get(name)
        if formula and formula.is_unchanged():
            yield name, _distance(part, formula, is_density=name in _densities(equation))


def unseen(equation: Equation, state: State, start: InitialData) -> Remnant:
    """Return what an initial state misses of its data."""
    found = distances(equation, state, start)
    remnants = [remnant(equation, state, name, cells, _WAVENUMBER) for name, cells in found]
    return max(remnants, key=lambda each: each.size, default=Remnant())


def beyond_the_chords(body: Body, start: InitialData, density: Floats) -> Floats:
    """Return for each cell the mass between its flat facets and the true boundary."""
    layout = body.layout
    dim = body.layout.dim
    assert start.snap is not None
    nodes = body.boundary.nodes(layout)
    if not len(nodes):
        return np.zeros(layout.cells)
    middles, flat = (
        x[nodes[:, edge_pairs(dim)]].mean(axis=2) for x in (start.unsnapped, body.origin)
    )
    gaps = np.linalg.norm(start.snap(middles.reshape(-1, dim)).reshape(flat.shape) - flat, axis=2)
    areas = facet_areas(body.origin[nodes]) * mean_weights(layout.symmetry, body.origin[nodes])
    masses = gaps.sum(axis=1) * 4 / (dim * (dim + 1)) * areas * density[nodes].mean(axis=1)
    return np.bincount(body.boundary.cell, masses, layout.cells)


def _densities(equation: Equation) -> list[str]:
    return list(equation.species) if isinstance(equation, DensityEquation) else []


def _distance(part: Density, formula: Formula, *, is_density: bool) -> Floats:
    layout = part.layout
    count = max(round(_POINTS / sum_of(layout.comm, layout.cells)), 2)
    points = scattered_in(layout.corners(), count)[..., 1:].reshape(-1, layout.dim)
    cells = np.arange(layout.cells).repeat(count)
    places = np.einsum("pn,pni->pi", layout.basis.values(points), part.x[layout.cell_nodes[cells]])
    data = np.maximum(formula(places), 0) if is_density else formula(places)
    gaps, sizes = (
        np.abs(each).reshape(-1, count).mean(axis=1) * layout.volumes
        for each in (part.in_cells(cells, points) - data, data)
    )
    return gaps / max(sum_of(layout.comm, sizes), part.size)
