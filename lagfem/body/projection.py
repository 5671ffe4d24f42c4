"""From what each cell holds to continuous values at the nodes. All is collective."""

from collections.abc import Sequence

import numpy as np

from lagfem.base.arrays import TINY, Floats
from lagfem.base.parallel import min_of, range_of, sum_of
from lagfem.body.cell_means import scan
from lagfem.body.initial import Formula
from lagfem.body.profile import fit_density, sample_rule, with_means
from lagfem.fem.graph import Graph
from lagfem.fem.layout import Layout
from lagfem.fem.mass_matrix import MassMatrix
from lagfem.meshes.simplices import scattered_in

# Each damped Jacobi sweep shrinks the error of the projection by at least a third.
_SWEEPS = 30
_DAMPING = 5 / 3
# Each pass of the limiter lets through more of what the last one held back.
_PASSES = 4
# A field is looked at in so many further points. This share of it may lie below its least sample.
_POINTS = 20_000
_HARDLY_BELOW = 1e-4
# Above degree 1, it may fall below that by this share of its range.
_ROOM_BELOW = 0.02
# Samples have missed something if a scan finds a mean that differs from theirs by this share.
_MISSED = 1e-2


def limited(graph: Graph, moments: Floats, ranges: Floats) -> Floats:
    """Return the L² projection of a density, given each cell's ∫ρφᵢ and its range there.

    The lumped projection makes no new extremes, but smears. Mass is then moved along the edges
    towards the full projection, as far as each node stays within the density's range.
    """
    layout = graph.layout

    def change(flows: Floats) -> Floats:
        return layout.summed(graph.gain(flows)) / graph.volumes

    lumped = layout.to_nodes(moments) / graph.volumes
    full = lumped.copy()
    for _ in range(_SWEEPS):
        full += _DAMPING * (lumped - (full + change(graph.overlaps * graph.rise(full))))

    low = lumped.copy()
    high = lumped.copy()
    np.minimum.at(low, layout.cell_nodes, ranges[:, :1])
    np.maximum.at(high, layout.cell_nodes, ranges[:, 1:])
    low = np.maximum(graph.least(low), 0)
    high = -graph.least(-high)
    values = lumped
    flows = -graph.overlaps * graph.rise(full)
    for _ in range(_PASSES):
        allowed = flows * _zalesak(graph, flows, values - low, high - values)
        values = values + change(allowed)
        flows = flows - allowed
    return np.maximum(values, 0)  # Only round-off is below.


def on_nodes(
    layout: Layout,
    origin: Floats,
    samples: Floats,
    formula: Formula | None = None,
    powers: Sequence[float] | None = None,
) -> tuple[Floats, Floats]:
    """Return nodal values for initial data, and each cell's share of their relative misfit.

    Args:
        layout: The nodes.
        origin: Their positions.
        samples: The data at the points of `sample_rule`.
        formula: The data anywhere, in which narrow peaks are then looked for.
        powers: For a density, those of its powers that may be smooth. A field has none.
    """
    floor = 0.0 if powers else _floor(layout, origin, samples, formula)
    profile = fit_density(layout, np.maximum(samples - floor, 0), powers or [1.0])
    misfits = np.zeros(layout.cells)
    if formula:
        means, misfits = scan(layout, origin, lambda x: formula(x) - floor, profile)
        profile = with_means(layout, profile, means)
    inside = profile.at(layout.points)
    at_nodes = profile.at(layout.basis.nodes)
    if layout.degree > 1:
        values = layout.means_at_nodes(at_nodes)
    else:
        moments = (inside * layout.point_shares) @ layout.basis.values(layout.points)
        seen = np.hstack([inside, at_nodes])
        ranges = np.stack([seen.min(axis=1), seen.max(axis=1)], axis=1)
        values = limited(Graph(layout, origin), moments * layout.volumes[:, None], ranges)
    return values + floor, _relative(layout, samples, misfits)


def onto_polynomials(
    layout: Layout, origin: Floats, samples: Floats, formula: Formula | None = None
) -> tuple[Floats, Floats]:
    """Do what `on_nodes` does, by the L² projection. That keeps the order, but not the sign."""
    rule = sample_rule(layout)
    misfits = np.zeros(layout.cells)
    if formula:
        floor = _floor(layout, origin, samples, formula)
        profile = fit_density(layout, np.maximum(samples - floor, 0), [1.0])
        means, misfits = scan(layout, origin, lambda x: formula(x) - floor, profile)
        # The samples are the more accurate, unless they have missed a narrow peak or a jump.
        lacks = means + floor - layout.cell_means(samples, rule)
        samples = samples + (lacks * (np.abs(lacks) > _MISSED * means))[:, None]
    values = MassMatrix(layout, origin).projected(samples, rule)
    return values, _relative(layout, samples, misfits)


def _relative(layout: Layout, samples: Floats, misfits: Floats) -> Floats:
    """Return each cell's share of the relative misfit, given its mean one."""
    sizes = layout.cell_means(np.abs(samples), sample_rule(layout))
    size = sum_of(layout.comm, sizes * layout.volumes)
    size = max(size, sum_of(layout.comm, misfits * layout.volumes), TINY)
    return misfits * layout.volumes / size


def _floor(layout: Layout, origin: Floats, samples: Floats, formula: Formula | None) -> float:
    """Return a level that a field hardly falls below, even between its samples."""
    comm = layout.comm
    floor, ceiling = range_of(comm, samples)
    if layout.degree > 1:
        # Cutting a smooth minimum off at the least sample would cost the order.
        floor -= _ROOM_BELOW * (ceiling - floor)
    if not formula:
        return floor
    corners = origin[layout.cell_nodes[:, : layout.dim + 1]]
    count = max(round(_POINTS / sum_of(comm, layout.cells)), 1)
    between = formula(scattered_in(corners, count) @ corners) - floor
    below, above = (sum_of(comm, np.maximum(sign * between, 0)) for sign in (-1, 1))
    return floor + min_of(comm, between) if below > _HARDLY_BELOW * above else floor


def _zalesak(graph: Graph, flows: Floats, room_below: Floats, room_above: Floats) -> Floats:
    """Return the share of each flow that takes neither of its nodes beyond its room."""
    forward = flows > 0
    gains, loses = np.where(forward, [graph.first, graph.second], [graph.second, graph.first])
    shares = []
    for nodes, room in ((gains, room_above), (loses, room_below)):
        wanted = graph.layout.summed(np.bincount(nodes, np.abs(flows), len(room)))
        shares.append((np.clip(room * graph.volumes, 0, wanted) / (wanted + TINY))[nodes])
    return np.minimum(*shares)
