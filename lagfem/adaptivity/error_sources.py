"""The errors that the curvature of a solution does not show. All is collective."""

import numpy as np

from lagfem.base.arrays import TINY, Floats, Ints
from lagfem.base.function import Values
from lagfem.base.parallel import range_of, sum_of, total
from lagfem.body.boundaries import FREE
from lagfem.body.conditions import tagged
from lagfem.body.walls import facet_areas
from lagfem.fem.modes import Modes
from lagfem.fem.reference import quadrature
from lagfem.fem.symmetry import mean_weights
from lagfem.flows.coefficients import hidden_resistances, least_eigenvalue, positive_values
from lagfem.flows.densities import DensityEquation
from lagfem.flows.field import FieldEquation
from lagfem.geometry.quality import distortion
from lagfem.meshes.simplices import edge_lengths, hat_gradients
from lagfem.time.state import FILM, State

# A wall's cells also drain the rest too fast, which adds up to their own error again.
_WALL_ERROR = 2.0
# A jump at a front misplaces this share of the mass in the last layer of cells, over m.
_JUMP_ERROR = 0.6
# The error of a layer shifts a field by at most this many times its relative error in energy.
_GREATEST_LEVER = 5.0
# The friction of a film is looked at down to this share of its height, in so many halvings.
_THINNEST = 1e-12
_HALVINGS = 40
# Unlike other errors of a rate, what is missed there is never damped, and spoils the angle too.
_SLIP_ERROR = 4.0
# A disjoining pressure is looked at for so many heights in each cell.
_HEIGHTS = 12
# A contact line is all wrong where the square of the nodes' distance, in its widths, is this.
_STUCK = 40.0


def front_errors(equation: DensityEquation, state: State) -> Floats | float:
    """Return about the L¹ error in each cell from the shape of a front.

    A front that began as a jump should fall to zero, but a linear moving cell keeps the jump.
    """
    layout = state.body.layout
    if state.is_held or layout.degree > 1:
        return 0.0
    body = state.material
    typical = state.body.typical_density
    if not (equation.rho.diffusive and equation.rho.has_fronts(typical)):
        return 0.0
    swelling = (layout.det(state.x) / body.origin_det)[:, 0]
    usual, mass = total(layout.comm, [swelling @ body.masses, body.masses.sum()])
    front = body.boundary.where(body.boundary.kind == FREE)
    at_front = body.weight_at_nodes[front.cell[:, None], layout.basis.facet_nodes[front.side]]
    # A layer of simplices has as many for each facet as the dimension.
    jumps = np.bincount(front.cell, at_front.sum(axis=1), layout.cells) * layout.volumes
    has_spread = np.clip(swelling * mass / usual - 1, 0, 1)
    return jumps * has_spread * _JUMP_ERROR / (1 + equation.rho.steepness(typical))


def slip_errors(equation: DensityEquation, state: State) -> Floats | float:
    """Return the share of a film's friction that each cell misses at its contact line.

    Below the height at which it starts to slip, the friction per area rises like 1/h.
    """
    if FILM not in state.now:
        return 0.0
    body, layout = state.body, state.body.layout
    heights = state.now[FILM][:, 0][layout.cell_nodes]

    def friction(height: Floats) -> Floats:
        positive = np.maximum(height, _THINNEST * body.typical_density)
        mobilities = [e.transport.mobility_for(positive.ravel()) for e in equation.species.values()]
        return positive / np.min(mobilities, axis=0).reshape(height.shape)

    volumes = layout.deformed_volumes(state.x)
    seen = layout.cell_means(friction(heights @ layout.basis.values(layout.points).T)) * volumes
    front = body.boundary.where(body.boundary.kind == FREE).cell
    tops = heights[front].max(axis=1, keepdims=True)
    points, weights = quadrature(1, layout.quadrature_degree)
    # The same rule, on intervals that halve towards the front.
    widths = 0.5 ** np.arange(1, _HALVINGS)[:, None]
    fine = friction(tops * (widths * (1 + points.T)).ravel()) @ (widths * weights).ravel()
    missed = np.abs(fine - friction(tops * points.T) @ weights) * volumes[front] * layout.dim
    return _SLIP_ERROR * np.bincount(front, missed, layout.cells) / sum_of(layout.comm, seen)


def pinning_errors(equation: DensityEquation, state: State) -> dict[str, Floats]:
    """Return, by held film, the relative error from cells that are too wide for its contact lines.

    Those are √(κ/|U″|) wide, and hold next to no mass. But they jump from node to node or stick,
    and all the rest of the film hangs on their speed.
    """
    films = {name: each for name, each in equation.species.items() if each.capillarity}
    if not (state.is_held and films):
        return {}
    layout = state.body.layout
    values = positive_values(equation, state)
    first = layout.cell_nodes[:, :1]
    in_cells = {name: each[first] for name, each in values.items() if name not in ("x", "t")}
    in_cells |= {"x": [each[first] for each in values["x"]], "t": values["t"]}
    sizes = edge_lengths(state.x[layout.cell_nodes[:, : layout.dim + 1]]).mean(axis=1)
    errors = {}
    for name, film in films.items():
        nodal = values[name][layout.cell_nodes]
        heights = np.geomspace(nodal.min(axis=1), nodal.max(axis=1), _HEIGHTS, axis=1)
        seen = equation.seen_by(name, in_cells | {name: heights})
        potentials = (term.local_potential for term in film.terms)
        pressures = sum((each(seen) for each in potentials if each), 0 * heights)
        falls = np.nan_to_num(-np.diff(pressures), posinf=0).clip(0)
        bends = (falls / (np.diff(heights) + _THINNEST * heights[:, 1:])).max(axis=1)
        misfits = np.minimum(bends * (sizes / layout.degree) ** 2 / film.capillarity, _STUCK)
        weights = falls.sum(axis=1) * layout.volumes / sizes
        errors[name] = (misfits / _STUCK) ** layout.degree * weights
        errors[name] /= sum_of(layout.comm, weights) + TINY
    return errors


def wall_errors(equation: DensityEquation, state: State) -> dict[str, Floats]:
    """Return, by species, the L¹ error in each held cell from a steep fall to a `Value`."""
    if not state.is_held or state.is_smooth:
        return {}
    body = state.body
    layout = state.body.layout
    errors = {}
    for column, (name, species) in enumerate(equation.species.items()):
        tags = [tag for tags, _ in species.conditions.values for tag in tags]
        if not tags:
            continue
        is_given = body.nodes_of(tagged(body, tags))
        values = state.values[layout.cell_nodes, column]
        greatest = values.max(axis=1)
        least = np.where(is_given[layout.cell_nodes], values, greatest[:, None]).min(axis=1)
        # The pressure is linear there, so the density bulges above its chord by this share.
        steepness = max(species.steepness(body.typical_density), 0)
        bulge = steepness / (2 * steepness + 4) * (1 - least / (greatest + TINY)) ** 4
        errors[name] = _WALL_ERROR * bulge * greatest * layout.volumes
    return errors


def distortions(equation: DensityEquation, state: State) -> dict[str, Floats]:
    """Return, by unknown, how much longer each cell is to a diffusion that has a direction."""
    tensors = {name: field.diffusion for name, field in equation.fields.items()}
    if state.is_held:
        tensors |= {name: each.transport.mobility for name, each in equation.species.items()}
    matrices = {name: tensor for name, tensor in tensors.items() if len(tensor) > 1}
    if not matrices:
        return {}
    layout = state.body.layout
    values, _ = equation.at_nodes(state)
    vertices = layout.cell_nodes[:, : layout.dim + 1]
    factors = {}
    for name, matrix in matrices.items():
        own = equation.seen_by(name, values)
        entries = np.stack([entry(own) + np.zeros(layout.nodes) for entry in matrix], axis=1)
        means = entries[vertices].mean(axis=1).reshape(-1, layout.dim, layout.dim)
        factors[name] = distortion(state.x[vertices], means)
    return factors


def wall_gaps(state: State) -> Floats:
    """Return for each cell the volume between its flat facets and a curved wall."""
    body = state.body
    layout = state.body.layout
    dim = state.body.layout.dim
    facets = body.boundary.where(body.boundary.patch >= 0)
    corners = state.x[facets.nodes(layout)[:, :dim]]
    gaps = np.zeros(len(facets.cell))
    for patch in np.unique(facets.patch):
        chosen = facets.patch == patch
        gaps[chosen] = body.walls.surfaces[patch].level(corners[chosen].mean(axis=1))[0]
    # A facet that cuts into an obstacle leaves none of the domain out.
    volumes = np.maximum(-gaps, 0) * facet_areas(corners) * dim / (dim + 1)
    volumes *= mean_weights(layout.symmetry, corners)
    return np.bincount(facets.cell, volumes, layout.cells)


def field_errors(equation: DensityEquation, state: State) -> dict[str, Floats]:
    """Return, by field, the relative error that each cell causes across the whole domain.

    A layer that is too thin for its cells has the wrong capacitance or resistance. Little of the
    field lies in it, but all the rest hangs on it. So its error counts as a share of the energy.
    """
    layout = state.body.layout
    vertices = layout.cell_nodes[:, : layout.dim + 1]
    errors = {}
    for name, field in equation.fields.items():
        if field.is_reservoir or field.is_hidden:
            continue
        has_layers = state.is_held and field.is_elliptic and field.reaction.needs - {"x", "t"}
        has_barriers = not state.is_held and field.has_uneven_diffusion
        if not (has_layers or has_barriers):
            continue
        values, weights = equation.at_nodes(state)
        own = values[name]
        corners = state.x[vertices]
        volumes = layout.deformed_volumes(state.x)
        squares = (np.einsum("cv,cvi->ci", own[vertices], hat_gradients(corners)) ** 2).sum(axis=1)
        if has_layers:
            diffusion, missed = _unresolved_sources(field, values, corners, vertices)
            if state.is_smooth:
                # The energy that is missed goes with the square of the highest degree's part.
                amplitudes = Modes(layout, own).amplitudes
                missed *= np.minimum(amplitudes[:, -1] / (amplitudes[:, 1] + TINY), 1) ** 2
        else:
            diffusion, hidden = hidden_resistances(field, values, corners, vertices)
            missed = diffusion * squares * hidden
        energy = sum_of(layout.comm, (diffusion * squares + missed) * volumes)
        errors[name] = missed * volumes / (energy + TINY) * _lever(state, own, weights)
    return errors


def _unresolved_sources(
    field: FieldEquation, values: Values, corners: Floats, vertices: Ints
) -> tuple[Floats, Floats]:
    """Return each cell's diffusion, and the energy per volume that its straight line misses."""
    sources, decays = (
        np.nan_to_num(each(values) + np.zeros(len(values[field.name])), posinf=0, neginf=0)[
            vertices
        ]
        for each in (field.reaction, field.reaction.slope(field.name))
    )
    moments = edge_lengths(corners).mean(axis=1) ** 2 / 12
    diffusion = least_eigenvalue(field.diffusion, values)[vertices].max(axis=1)
    # Where a decay far outweighs diffusion, it is the decay that answers a source.
    diffusion = diffusion + moments * np.abs(decays).max(axis=1)
    return diffusion, moments * (sources**2).mean(axis=1) / np.where(
        diffusion > 0, diffusion, np.inf
    )


def _lever(state: State, field: Floats, weights: Floats) -> float:
    """Return the range of a field over its mean size."""
    comm = state.body.layout.comm
    low, high = range_of(comm, field)
    size, volume = total(comm, [np.abs(field) @ weights, weights.sum()])
    return float(min((high - low) * volume / (size + TINY), _GREATEST_LEVER))
