"""The cell size `h`, and the limit on how many cells it may ask for."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lagfem.base import checks
from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError, format_point
from lagfem.meshes import memory, simplices
from lagfem.meshes.sampling import Sampler, is_function

MAX_CELLS = 50_000_000

# The most that a curved boundary turns along one edge: a sixteenth of a circle.
MAX_TURN = math.pi / 8

# A size is probed at the centre of a simplex, and this share of the way from there to each vertex.
_PROBE = 0.9
# The cells are counted on simplices of at most this share of the region, found by up to so many
# bisections for each dimension. Sizes below the last share of it would overflow the count.
_COUNTED_ON = 1 / 32
_BISECTIONS = 24
_UNCOUNTABLE = 1e-40
# Along a path, the size is sampled a little over every half cell, after up to so many halvings.
_SAMPLED_EVERY = 0.53
_HALVINGS = 60
# A path that is longer than a whole number of cells by less than this gets no further cell.
_SPARE_LENGTH = 1e-3
# Gmsh merges points that are closer than this share of the region.
_SMALLEST_CELL = 1e-8

type CellSize = float | Callable[[Floats], Any]


def limit_cells(count: float, dim: int, slack: float = 1.0) -> None:
    """Refuse more cells than `MAX_CELLS` or the memory allow, or `slack` times as many."""
    if not count <= slack * MAX_CELLS:
        raise InputError(
            f"The mesh would have about {count:.2g} cells, and the limit is {MAX_CELLS:,}. "
            "Increase h."
        )
    memory.check_making(count / slack, dim)


def rounded(values: Any) -> Floats:
    """Keep six digits, so that round-off in the input does not change the mesh."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa * 2**20) / 2**20, exponent)


class Size:
    """The wanted length of edges, checked wherever it is evaluated.

    Attributes:
        constant: The length if it is the same everywhere, or else None.
    """

    def __init__(self, h: CellSize) -> None:
        self._sampler = Sampler("h", h) if is_function(h) else None
        self.constant = None if self._sampler else checks.positive("h", h)

    def __call__(self, points: Floats) -> Floats:
        """Return the size at points of shape (n, dim)."""
        if self._sampler is None:
            return np.full(len(points), self.constant)
        values = self._sampler(points)
        good = (values > 0) & (values < np.inf)
        if not good.all():
            at = good.argmin()
            raise InputError(
                f"h must be positive and finite, but is {values[at]:g} at "
                f"{format_point(points[at])}."
            )
        return values

    def limit(self, corners: Floats, weight: float = 1.0) -> None:
        """Refuse a size that is too small for the region that these simplices fill.

        The number of cells is the integral of h^-dim. The simplices that may hold most are
        halved again and again, which finds a small spot of tiny h at a bounded cost.

        Args:
            corners: Simplices of shape (n, dim + 1, dim), however coarse.
            weight: The region's volume over theirs, if they are only a sample of it.
        """
        dim = corners.shape[2]
        extent = np.ptp(corners, axis=(0, 1)).max()
        pairs = simplices.edge_pairs(dim + 1)
        volume = np.abs(
            simplices.signed_volumes(corners - corners[:, :1])
        ) / simplices.regular_volume(dim)
        # Probes stay inside the simplices, since h need not be defined beyond the region.
        probes = np.vstack(
            [np.full(dim + 1, 1 / (dim + 1)), _PROBE * np.eye(dim + 1) + (1 - _PROBE) / (dim + 1)]
        )
        count = 0.0
        smallest = np.inf
        for remaining in range(_BISECTIONS * dim if self.constant is None else 0, -1, -1):
            h = self((probes @ corners).reshape(-1, dim)).reshape(len(corners), -1)
            smallest = min(smallest, h.min())
            with np.errstate(over="ignore", under="ignore"):
                cells = weight * volume[:, None] * np.clip(h, _UNCOUNTABLE * extent, None) ** -dim
            lengths = simplices.edge_lengths(corners)
            coarse = np.flatnonzero(
                lengths.max(axis=1) > np.minimum(h.min(axis=1), _COUNTED_ON * extent)
            )
            split = coarse[np.argsort(-cells[coarse].max(axis=1))[: 1024 if remaining else 0]]
            count += np.delete(cells[:, 0], split).sum()
            if len(split) == 0 or count > MAX_CELLS:
                count += cells[split, 0].sum()
                break
            rows = np.arange(len(split))
            i, j = pairs[lengths[split].argmax(axis=1)].T
            first, second = corners[split], corners[split]
            first[rows, i] = second[rows, j] = (first[rows, i] + first[rows, j]) / 2
            corners = np.concatenate([first, second])
            volume = np.tile(volume[split] / 2, 2)
        # Gmsh's tetrahedra have edges longer than h, and so are half as many as regular ones.
        limit_cells(count / 2 if dim == 3 else count, dim)
        limit_resolution(smallest, extent if dim > 1 else 0.0, np.abs(corners).max())

    def divide(self, path: Floats, least: int = 1, cap: Floats | None = None) -> Floats:
        """Cut a polyline into at least `least` pieces, each as near to h long as can be.

        Args:
            path: The polyline's points.
            least: The fewest pieces.
            cap: A bound on h at each of the points.

        Returns:
            The cuts, both ends included, as fractional indices into `path`.
        """
        at = np.arange(len(path), dtype=float)
        if self.constant is None and len(path) < 64:
            at = np.linspace(0, len(path) - 1, 64 * (len(path) - 1) + 1)
        for _ in range(_HALVINGS):
            points = along(path, at)
            lengths = np.linalg.norm(np.diff(points, axis=0), axis=1)
            h = self(points)
            if cap is not None:
                h = np.minimum(h, along(cap[:, None], at)[:, 0])
            pieces = lengths * (1 / h[:-1] + 1 / h[1:]) / 2
            coarse = np.flatnonzero(pieces > _SAMPLED_EVERY)
            if self.constant is not None or len(coarse) == 0:
                break
            limit_cells(max(len(at) / 4, np.sum(lengths / np.maximum(h[:-1], h[1:]))), 1)
            at = np.insert(at, coarse + 1, (at[coarse] + at[coarse + 1]) / 2)
        limit_cells(pieces.sum(), 1)
        distances = np.append(0, np.cumsum(lengths))
        return divide(
            distances, h, least, labels=at, whole=lambda count: math.ceil(count - _SPARE_LENGTH)
        )


def divide(
    distances: Floats,
    sizes: Floats,
    least: int,
    *,
    labels: Floats | None = None,
    whole: Callable[[float], int] = round,
) -> Floats:
    """Return the cuts, both ends included, that divide a path into edges of the given sizes.

    Args:
        distances: How far along the path each of its samples is.
        sizes: The wanted length of edges at each sample.
        least: The fewest edges.
        labels: What to interpolate at the cuts, if not the distance.
        whole: Rounds the number of edges.
    """
    counted = np.append(0, np.cumsum(np.diff(distances) * (1 / sizes[1:] + 1 / sizes[:-1]) / 2))
    cuts = np.linspace(0, counted[-1], max(whole(counted[-1]), least) + 1)
    return np.interp(cuts, counted, distances if labels is None else labels)


def limit_resolution(length: float, extent: float, distance: float) -> None:
    """Refuse a length that is lost beside the region's extent or its distance from the origin."""
    if length < 64 * np.spacing(distance):
        raise InputError(
            f"Cells of size {length:.3g} are lost in round-off at a distance {distance:.3g} "
            "from the origin. Move the region nearer to it, or increase h."
        )
    if length < _SMALLEST_CELL * extent:
        raise InputError(
            f"Cells of size {length:.3g} are too small for a region {extent:.3g} across: "
            "the limit is 1e-8 of that. Increase h, and merge points that nearly coincide."
        )


def along(path: Floats, at: Floats) -> Floats:
    """Return the points of a polyline at fractional indices. Whole ones give its own points."""
    index = np.arange(len(path))
    return np.column_stack([np.interp(at, index, coordinate) for coordinate in path.T])
