"""Particles that go with the material. A moving mesh carries them by itself. All is collective."""

import numpy as np

from lagfem.base.arrays import TINY, Floats, Ints, Mask
from lagfem.base.cellwise import CellSearch
from lagfem.base.dual import plain
from lagfem.base.parallel import all_rows, bounding_box
from lagfem.body.body import Body
from lagfem.body.boundaries import FREE
from lagfem.body.conditions import tagged
from lagfem.fem.graph import Graph
from lagfem.flows.densities import DensityEquation
from lagfem.meshes.simplices import hat_gradients
from lagfem.schemes.held.edge_scheme import EdgeScheme
from lagfem.time.state import State

# By dimension, a picture shows the paths of about so many particles along the longest side.
_MARKERS_ACROSS = {1: 40, 2: 14}
# A particle goes this share of a cell's least height at a time.
_COURANT = 0.2
# At a node of a wall, a direction is closed if it has this share of the normals round it.
_CLOSED = 0.1
# Beside a front, the density counts as at least this share of its cell's greatest.
_VACUUM = 0.01
_ROUND_OFF = 1e-9


def markers_on(body: Body) -> Floats | None:
    """Choose the particles whose paths a picture shows: a vertex from each box of a grid."""
    layout = body.layout
    if layout.dim not in _MARKERS_ACROSS:
        return None
    lower = bounding_box(layout.comm, body.origin)[0]
    width = body.extent / _MARKERS_ACROSS[layout.dim]

    def one_in_each_box(points: Floats) -> Floats:
        points = points[np.lexsort(points.T)]
        boxes = np.floor((points - lower) / width + _ROUND_OFF) @ 100.0 ** np.arange(layout.dim)
        return points[np.unique(boxes, return_index=True)[1]]

    is_used = np.zeros(layout.nodes, dtype=bool)
    is_used[layout.cell_nodes[~body.empty | body.empty.all(), : layout.dim + 1]] = True
    return one_in_each_box(all_rows(layout.comm, one_in_each_box(body.origin[is_used])))


class HeldPaths:
    """On a held mesh, a particle has the velocity of the mass: the flux over the density.

    Every rank moves all particles. One that leaves through an open wall becomes NaN.
    """

    def __init__(self, equation: DensityEquation, body: Body) -> None:
        self._graph = graph = Graph(body.joined(equation.periodic), body.origin)
        self._scheme = EdgeScheme(equation, body, graph)
        corners = self._at_corners(graph.x)
        self._corners = corners
        self._search = CellSearch(corners)
        self._heights = 1 / np.linalg.norm(hat_gradients(corners), axis=2).max(axis=1)
        self._lower = corners.min(axis=(0, 1))
        tags = [tag for each in equation.species.values() for tag in each.conditions.open_tags]
        is_open = tagged(body, tags)
        self._is_open = self._at_corners(body.nodes_of(is_open))
        is_wall = ~(is_open | tagged(body, equation.periodic) | (body.boundary.kind == FREE))
        self._along_walls = _projections(body, graph, is_wall)
        self._known: tuple[Floats | None, Floats] = (None, np.zeros(0))

    def moved(self, before: State, after: State) -> Floats:
        """Return the tracers after a step, by Heun's method, with a flux that is linear in time."""
        assert before.tracers is not None
        ends = np.stack([self._flux_and_density(state) for state in (before, after)])
        points = before.tracers.copy()
        duration = after.t - before.t
        done = np.where(np.isfinite(points).all(axis=1), 0.0, 1.0)
        while len(active := np.flatnonzero(done < 1)):
            start, shares = points[active], done[active]
            velocity, longest = self._velocity(ends, start, shares)
            stride = np.minimum(longest / duration, 1 - shares)
            dt = (stride * duration)[:, None]
            later, _ = self._velocity(ends, self._wrapped(start + dt * velocity), shares + stride)
            points[active] = self._kept_inside(self._wrapped(start + dt * (velocity + later) / 2))
            is_done = np.isnan(points[active, 0]) | (stride == 1 - shares)
            done[active] = np.where(is_done, 1.0, shares + stride)
        return points

    def _flux_and_density(self, state: State) -> Floats:
        """Return those side by side, at the corners of all ranks' pieces."""
        if state.values is self._known[0]:
            return self._known[1]
        scheme, graph = self._scheme, self._graph
        scheme.look_at(state.t)
        x = scheme.packed(state.now).copy()
        densities = x[:, : scheme.count]
        np.maximum(densities, 0, out=densities)
        values = scheme.named(x)
        flows = sum(plain(each.flows(values)) for each in scheme.species) * graph.portions
        halves = (graph.x[graph.first] - graph.x[graph.second]) / 2
        moments = np.stack([graph.shared_gain(flows * each) for each in halves.T], axis=1)
        flux = graph.layout.summed(moments) / graph.volumes[:, None]
        flux = np.einsum("nij,nj->ni", self._along_walls, flux)
        found = self._at_corners(np.column_stack([flux, densities.sum(axis=1)]))
        self._known = state.values, found
        return found

    def _velocity(self, ends: Floats, points: Floats, shares: Floats) -> tuple[Floats, Floats]:
        """Return it at some shares of the step, and for how long it may be followed."""
        cells, weights = self._found(points)
        first, last = ends[:, cells]
        at_corners = first + shares[:, None, None] * (last - first)
        *flux, density = np.einsum("pv,pvk->kp", weights, at_corners)
        around = ends[:, cells]
        density = np.maximum(density, _VACUUM * around[..., -1].max(axis=(0, 2))) + TINY
        greatest_flux = np.linalg.norm(around[..., :-1], axis=3).max(axis=(0, 2))
        with np.errstate(divide="ignore", over="ignore"):
            longest = _COURANT * self._heights[cells] * (density / greatest_flux)
        return np.transpose(flux) / density[:, None], longest

    def _found(self, points: Floats) -> tuple[Ints, Floats]:
        """Return the piece of each point, and the weights of the nearest place in that."""
        cells = self._search.cells_of(points)
        if (is_lost := cells < 0).any():
            gaps = self._corners.mean(axis=1) - points[is_lost, None]
            cells[is_lost] = (gaps**2).sum(axis=2).argmin(axis=1)
        weights = np.maximum(self._search.weights(cells, points), 0)
        return cells, weights / weights.sum(axis=1, keepdims=True)

    def _kept_inside(self, points: Floats) -> Floats:
        cells, weights = self._found(points)
        inside = np.einsum("pv,pvi->pi", weights, self._corners[cells])
        is_outside = np.linalg.norm(inside - points, axis=1) > _ROUND_OFF * self._heights[cells]
        has_left = is_outside & ((weights * self._is_open[cells]).sum(axis=1) > 1 - _ROUND_OFF)
        return np.where(has_left[:, None], np.nan, inside)

    def _wrapped(self, points: Floats) -> Floats:
        periods = self._graph.layout.periods
        within = self._lower + (points - self._lower) % np.where(periods > 0, periods, 1)
        return np.where(periods > 0, within, points)

    def _at_corners(self, values: Floats) -> Floats:
        return all_rows(self._graph.layout.comm, values[self._graph.pieces])


def _projections(body: Body, graph: Graph, is_wall: Mask) -> Floats:
    """Return for each node the matrix that takes off what of a vector would pass some walls."""
    layout = graph.layout
    facets = body.boundary.where(is_wall)
    corners = body.origin[layout.cell_nodes[facets.cell, : layout.dim + 1]]
    vertices = layout.basis.facet_nodes[facets.side, : layout.dim]
    opposite = sum(range(layout.dim + 1)) - vertices.sum(axis=1)
    normals = hat_gradients(corners)[np.arange(len(corners)), opposite]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    products = np.zeros((layout.nodes, layout.dim, layout.dim))
    np.add.at(products, facets.nodes(layout), (normals[:, :, None] * normals[:, None])[:, None])
    sizes, directions = np.linalg.eigh(layout.summed(products))
    is_open = sizes <= _CLOSED * sizes.sum(axis=1, keepdims=True)
    return (directions * is_open[:, None]) @ directions.mT
