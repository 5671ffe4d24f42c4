"""The old density as linear functions on straight pieces, on one rank."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from lagfem.base.arrays import Floats, Ints, Mask
from lagfem.body.boundaries import FREE
from lagfem.body.density import Density
from lagfem.fem.reference import Simplex, barycentric, quadrature
from lagfem.flows.densities import DensityEquation
from lagfem.flows.species import STIFF, VACUUM
from lagfem.geometry.clipping import Overlaps, overlaps
from lagfem.meshes.simplices import components, signed_volumes
from lagfem.remeshing.rim import Rim
from lagfem.terms.transport import needs_of
from lagfem.time.state import State

# The share of the mass that may be swept up from the vacuum.
_SPARE = 3e-4
# An old piece of which less than this share is missing lies within the new mesh.
_ROUND_OFF = 1e-10
# The density is a root of its pressure. Below this steepness, that root magnifies errors too much.
_GENTLEST = 0.45
# A steepness is a difference quotient, good to so many digits.
_DIGITS = 6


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

    @classmethod
    def of(cls, equation: DensityEquation, state: State) -> "OldDensity":
        """Cut up a state that lives on one rank."""
        body, layout, x = state.body, state.body.layout, state.x
        pieces, per_cell = layout.pieces().reshape(-1, layout.dim + 1), len(layout.basis.pieces)
        # Until the mesh has moved, there is no noise to recover from.
        nodal = equation.density(state, recovered=not np.array_equal(x, body.origin)).nodal
        values = np.maximum(nodal @ _onto_pieces(layout.basis).T, 0)
        values = layout.oriented(values.reshape(layout.cells, per_cell, -1)).reshape(pieces.shape)
        volumes = np.abs(signed_volumes(x[pieces]))

        # The recovered density gives the slopes, and each cell keeps its own mass.
        found = (values.mean(axis=1) * volumes).reshape(-1, per_cell).sum(axis=1)
        values *= (body.masses / np.where(found > 0, found, 1)).repeat(per_cell)[:, None]

        occupied = np.ones(layout.cells, dtype=bool)
        has_fronts = equation.rho.has_fronts(body.typical_density)
        # A field lives in all of a container, wherever the density is.
        if has_fronts and not (equation.fields and not body.boundary_mesh.has_free):
            means = body.masses / layout.deformed_volumes(x)
            drop = _drops(layout.cell_nodes, ~body.empty)
            peaks = np.zeros(drop.max() + 1)
            np.maximum.at(peaks, drop, means)
            levels = np.where(body.empty, 0, means / np.maximum(peaks[drop], 1e-300))
            # A thin film that holds real mass is no vacuum.
            cut = VACUUM
            while body.masses[(levels > 0) & (levels <= cut)].sum() > _SPARE * body.masses.sum():
                cut /= 10
            occupied = levels > cut
            if equation.rho.is_stiff(body.typical_density):
                occupied &= ~_fringe(layout.cell_nodes, means, occupied, body.nodes_on(FREE))
        if layout.degree > 1 and "rho" in needs_of(equation.rho.transport.mobility):
            # A polynomial overshoots a jump, perhaps past the density at which the mobility ends.
            peak = (body.masses / layout.deformed_volumes(x)).max()
        else:
            raw = body.weight_at_nodes / layout.det_at(x, layout.basis.nodes)
            peak = max(raw.max(), (body.weight / layout.det(x)).max())
        steepness = equation.rho.steepness(body.typical_density)
        is_smooth = has_fronts and equation.rho.diffusive and layout.dim == 2
        return cls(
            x,
            pieces,
            values,
            occupied.repeat(per_cell),
            has_fronts,
            peak,
            steepness,
            equation.density(state, recovered=False),
            round(steepness, _DIGITS) if is_smooth and _GENTLEST <= steepness <= STIFF else 0.0,
        )

    @property
    def occupied_cells(self) -> Mask:
        """The cells that the new mesh must cover."""
        return self.occupied[:: len(self.density.layout.basis.pieces)]

    @cached_property
    def rim(self) -> Rim:
        """The edge of those cells, in 2D."""
        return Rim.of(self.density.body, self.points, self.occupied_cells)

    @cached_property
    def corners(self) -> Floats:
        """The corners of each piece."""
        return self.points[self.pieces]

    @cached_property
    def volumes(self) -> Floats:
        """The volume of each piece."""
        return np.abs(signed_volumes(self.corners))

    @cached_property
    def masses(self) -> Floats:
        """The mass of each piece."""
        return self.values.mean(axis=1) * self.volumes

    def overlaps(self, corners: Floats) -> Overlaps:
        """Integrate over other simplices. What lies outside them all goes to the nearest."""
        moments, ranges, covered = overlaps(self.corners, self.values, corners)
        lost = self.masses - covered
        outside = np.flatnonzero(lost > _ROUND_OFF * self.masses)
        nearest = KDTree(corners.mean(axis=1)).query(self.corners[outside].mean(axis=1))[1]
        moments += np.bincount(nearest, lost[outside], len(corners))[:, None] / corners.shape[1]
        return Overlaps(np.maximum(moments, 0), np.minimum(ranges, self.peak), self.masses)


def _fringe(cell_nodes: Ints, means: Floats, occupied: Mask, is_on_front: Mask) -> Mask:
    """Mark the cells at the edge that a stiff front fills by less than half.

    They have no pressure, so that front would only crush them.
    """
    peaks, is_outside = np.zeros(len(is_on_front)), is_on_front.copy()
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
    fit = np.linalg.solve((hats.T * weights) @ hats, hats.T * weights)
    return np.concatenate([fit @ basis.values(hats @ piece) for piece in basis.nodes[basis.pieces]])
