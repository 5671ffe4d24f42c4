"""The old density as linear functions on straight pieces, on one rank."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from lagfem.base.arrays import Floats, Ints, Mask
from lagfem.body.boundaries import FREE
from lagfem.body.density import Density, at_nodes
from lagfem.body.liquid import LiquidDensity
from lagfem.fem.reference import Simplex, barycentric, least_squares, quadrature
from lagfem.fem.symmetry import body_volumes, hat_shares
from lagfem.flows.densities import DensityEquation
from lagfem.flows.film import thinned_heights, valley_widths
from lagfem.flows.populations import Populations
from lagfem.flows.species import STIFF, VACUUM
from lagfem.geometry.bends import bends
from lagfem.geometry.clipping import Overlaps, overlaps
from lagfem.meshes.simplices import components, signed_volumes
from lagfem.remeshing.old_edge import OldEdge
from lagfem.remeshing.populations import OldPopulations
from lagfem.terms.transport import needs_of
from lagfem.time.state import FILM, State

# The share of the mass that may be swept up from the vacuum.
_MOST_SWEPT_MASS = 3e-4
# An old piece of which less than this share is missing lies within the new mesh.
_ROUND_OFF = 1e-10
# The density is a root of its pressure. Below this steepness, that root magnifies errors too much.
_LEAST_STEEPNESS = 0.45
# A steepness is a difference quotient, good to so many digits.
_DIGITS = 6
# Under a tension, a new edge of the front turns by at most so many radians.
_NEW_BEND = 0.3
_STRAIGHT = 1e-9
# Where a film ruptures, so many rings of cells go too, if they are below this share of its peak.
_RINGS_ROUND_A_HOLE = 2
_RIM_OF_A_HOLE = 0.03


@dataclass(frozen=True)
class OldDensity:
    """The deformed mesh and its density.

    Attributes:
        points: The nodes.
        pieces: Positively oriented simplices.
        values: The density at their corners.
        occupied: The pieces that the new mesh must cover.
        has_fronts: Whether the support has an edge, rather than a tail.
        peak: The greatest density. The linear pieces overshoot it a little.
        steepness: The power of the density like which the pressure's slope grows.
        density: The density itself, of which the pieces are only a likeness.
        power: The power of it that is smooth up to a front, or 0 if none is known to be.
        has_tension: Whether a tension holds it together.
        smooth: The most accurate likeness of it.
        populations: Those that share it.
        valleys: For a film, its `valley_widths`.
    """

    points: Floats
    pieces: Ints
    values: Floats
    occupied: Mask
    has_fronts: bool
    peak: float
    steepness: float
    density: Density
    power: float
    has_tension: bool
    smooth: Density
    populations: OldPopulations | None = None
    valleys: Floats | None = None

    @classmethod
    def of(cls, equation: DensityEquation, state: State) -> "OldDensity":
        """Cut up a state that lives on one rank."""
        body = state.body
        layout = body.layout
        pieces = layout.pieces().reshape(-1, layout.dim + 1)
        has_fronts = equation.rho.has_fronts(body.typical_density)
        # A field lives in all of a container, wherever the density is.
        has_container_field = equation.fields and not body.boundary_mesh.has_free
        if equation.rho.has_tension:
            occupied = _unruptured_cells(equation, state)
        elif has_fronts and not has_container_field:
            occupied = _occupied_cells(equation, state)
        else:
            occupied = np.ones(layout.cells, dtype=bool)

        steepness = equation.rho.steepness(body.typical_density)
        is_smooth = (
            has_fronts
            and equation.rho.diffusive
            and layout.dim == 2
            and not equation.rho.capillarity
        )
        has_power = is_smooth and _LEAST_STEEPNESS <= steepness <= STIFF
        populations = None
        if isinstance(equation, Populations) and body.shares is not None:
            populations = OldPopulations(body, state.x, equation.has_interfaces)
        return cls(
            points=state.x,
            pieces=pieces,
            values=_corner_values(equation, state, pieces),
            occupied=occupied.repeat(len(layout.basis.pieces)),
            has_fronts=has_fronts,
            peak=_peak(equation, state),
            steepness=steepness,
            density=equation.density(state, recovered=False),
            power=round(steepness, _DIGITS) if has_power else 0.0,
            has_tension=equation.rho.has_tension,
            smooth=equation.density(state, recovered=True),
            populations=populations,
            valleys=valley_widths(state) if FILM in state.now else None,
        )

    @property
    def needs_small_cells(self) -> bool:
        """Whether a new mesh may have more cells than the old one, for its necks and bends."""
        return bool(self.power or self.has_tension or self.populations)

    @property
    def may_keep_cells(self) -> bool:
        """Whether the sound cells can stay in a new mesh."""
        return bool(self.power) and not (self.has_tension or self.populations)

    @property
    def occupied_cells(self) -> Mask:
        """The cells that the new mesh must cover."""
        return self.occupied[:: len(self.density.layout.basis.pieces)]

    @cached_property
    def edge(self) -> OldEdge:
        """The edge of those cells, in 2D."""
        return OldEdge.of(self.density.body, self.points, self.occupied_cells)

    @cached_property
    def at_nodes(self) -> Floats:
        """A continuous density."""
        smooth = self.smooth
        pressed = smooth.pressed if isinstance(smooth, LiquidDensity) else None
        return np.maximum(at_nodes(smooth, pressed), 0)

    @cached_property
    def longest_edges(self) -> Floats:
        """For each node, the longest new edge that would keep the shape of a front or a layer."""
        body = self.density.body
        longest = np.full(len(self.points), np.inf)
        if self.populations:
            longest = self.populations.longest_edges()
        if self.valleys is not None:
            np.minimum.at(longest, body.layout.cell_nodes, self.valleys[:, None])
        if self.has_tension and body.layout.dim == 2:
            nodes = body.boundary.where(body.boundary.kind == FREE).nodes(body.layout)
            lengths, angles = bends(self.points, nodes)
            np.minimum.at(longest, nodes, (_NEW_BEND * lengths / (angles + _STRAIGHT))[:, None])
        return longest

    @cached_property
    def corners(self) -> Floats:
        """The corners of each piece."""
        return self.points[self.pieces]

    @cached_property
    def volumes(self) -> Floats:
        """The volume of each piece. Like its mass, this takes no symmetry into account."""
        return np.abs(signed_volumes(self.corners))

    @cached_property
    def masses(self) -> Floats:
        """The mass of each piece."""
        return self.values.mean(axis=1) * self.volumes

    @property
    def mass(self) -> float:
        """The mass of the whole body."""
        return float((self.density.masses if self.density.layout.symmetry else self.masses).sum())

    def overlaps(self, corners: Floats) -> Overlaps:
        """Integrate over other simplices. What lies outside them all goes to the nearest."""
        moments, ranges, covered = overlaps(self.corners, self.values, corners)
        lost = self.masses - covered
        outside = np.flatnonzero(lost > _ROUND_OFF * self.masses)
        nearest = scipy.spatial.KDTree(corners.mean(axis=1)).query(
            self.corners[outside].mean(axis=1)
        )[1]
        moments += np.bincount(nearest, lost[outside], len(corners))[:, None] / corners.shape[1]
        return Overlaps(np.maximum(moments, 0), np.minimum(ranges, self.peak), self.masses)


def _corner_values(equation: DensityEquation, state: State, pieces: Ints) -> Floats:
    """Return the density at the corners of each piece, such that each cell keeps its mass."""
    body = state.body
    layout = body.layout
    per_cell = len(layout.basis.pieces)
    # Until the mesh has moved, there is no noise to recover from.
    has_moved = not np.array_equal(state.x, body.origin)
    nodal = equation.density(state, recovered=has_moved).nodal
    values = np.maximum(nodal @ _onto_pieces(layout.basis).T, 0)
    values = layout.oriented(values.reshape(layout.cells, per_cell, -1)).reshape(pieces.shape)

    corners = state.x[pieces]
    volumes = body_volumes(layout.symmetry, corners)
    means = (values * hat_shares(layout.symmetry, corners)).sum(axis=1)
    found = (means * volumes).reshape(-1, per_cell).sum(axis=1)
    factors = body.masses / np.where(found > 0, found, 1)
    return values * factors.repeat(per_cell)[:, None]


def _occupied_cells(equation: DensityEquation, state: State) -> Mask:
    """Mark the cells that are no vacuum, compared with the peak of their own drop."""
    body = state.body
    layout = body.layout
    means = body.masses / layout.deformed_volumes(state.x)
    drop = _drops(layout.cell_nodes, ~body.empty)
    peaks = np.zeros(drop.max() + 1)
    np.maximum.at(peaks, drop, means)
    levels = np.where(body.empty, 0, means / np.maximum(peaks[drop], 1e-300))

    # A thin film that holds real mass is no vacuum.
    cut = VACUUM
    while body.masses[(levels > 0) & (levels <= cut)].sum() > _MOST_SWEPT_MASS * body.masses.sum():
        cut /= 10
    occupied = levels > cut
    if equation.rho.is_stiff(body.typical_density):
        occupied &= ~_fringe(layout.cell_nodes, means, occupied, body.nodes_on(FREE))
    return occupied


def _unruptured_cells(equation: DensityEquation, state: State) -> Mask:
    """Mark all cells, but for the places in which a film has run dry."""
    body = state.body
    if not equation.is_moving_film:
        return np.ones(body.layout.cells, dtype=bool)
    means = body.masses / body.layout.deformed_volumes(state.x)
    is_dry = thinned_heights(state) < VACUUM
    # A hole of one cell would be taken for a crack between two fronts, and closed again.
    for _ in range(_RINGS_ROUND_A_HOLE):
        is_near = np.isin(body.layout.cell_nodes, body.layout.cell_nodes[is_dry]).any(axis=1)
        is_dry |= is_near & (means < _RIM_OF_A_HOLE * means.max())
    return ~is_dry


def _peak(equation: DensityEquation, state: State) -> float:
    """Return the greatest density that a new mesh may be given."""
    body = state.body
    layout = body.layout
    if layout.degree > 1 and "rho" in needs_of(equation.rho.transport.mobility):
        # A polynomial overshoots a jump, perhaps past the density at which the mobility ends.
        return (body.masses / layout.deformed_volumes(state.x)).max()
    at_nodes = body.weight_at_nodes / layout.det_at(state.x, layout.basis.nodes)
    return max(at_nodes.max(), (body.weight / layout.det(state.x)).max())


def _fringe(cell_nodes: Ints, means: Floats, occupied: Mask, is_on_front: Mask) -> Mask:
    """Mark the cells at the edge that a stiff front fills by less than half.

    They have no pressure, so that front would only crush them.
    """
    peaks = np.zeros(len(is_on_front))
    is_outside = is_on_front.copy()
    np.maximum.at(peaks, cell_nodes, means[:, None])
    is_outside[cell_nodes[~occupied]] = True
    return is_outside[cell_nodes].any(axis=1) & (means < peaks[cell_nodes].max(axis=1) / 2)


def _drops(cell_nodes: Ints, filled: Mask) -> Ints:
    """Number the connected sets of filled cells. Each other cell is a set of its own."""
    nodes = cell_nodes.max() + 1
    labels = components(cell_nodes[filled], nodes)[cell_nodes[:, 0]]
    return np.where(filled, labels, nodes + np.arange(len(filled)))


def _onto_pieces(basis: Simplex) -> Floats:
    """Return the projection onto linear pieces. Interpolation would not keep the moments."""
    points, weights = quadrature(basis.dim, basis.degree + 1)
    hats = barycentric(points)
    fit = least_squares(hats, weights)
    return np.concatenate([fit @ basis.values(hats @ piece) for piece in basis.nodes[basis.pieces]])
