"""The mean of a formula over each cell, however narrow its peaks or sharp its jumps."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lagfem.base.arrays import Floats, Ints, Mask
from lagfem.base.parallel import Comm, all_rows, sum_of, total
from lagfem.body.profile import ROUGH, Profile
from lagfem.fem.layout import Layout
from lagfem.fem.reference import barycentric, quadrature, simplex, subdivision

# The first scan has about so many points, or one piece for each cell if that is more.
_SCANNED = 20_000
_RULE_DEGREE = 5
_ROUND_OFF = 1e-12
# A piece is also looked at all over its faces, or a jump could cut into it unseen. The points lie
# just inside, so that a jump along a face does not count.
_INSIDE = 1e-7
# Rough pieces are halved until their errors, which are independent, add up to this share of the
# mass. The error of each is about the second share of its range.
_MASS_ERROR, _PIECE_ERROR = 2e-5, 0.12
_MOST_PIECES, _MOST_HALVINGS = 400_000, 40
# Fewer rough pieces than this belong to a feature that is hardly larger than they are.
_FEW_PIECES = 300
# The points in each piece that is still rough at the end, and their steps in each direction.
_LAST_POINTS, _STEPS = 16, np.array([1 / 16, math.sqrt(2) - 1, (math.sqrt(5) - 1) / 2])


class Scan(NamedTuple):
    """For each cell, the mean of the data, and the mean distance of a profile from it."""

    means: Floats
    misfits: Floats


def scan(
    layout: Layout, origin: Floats, formula: Callable[[Floats], Floats], profile: Profile
) -> Scan:
    """Integrate non-negative data over the reference cell of each cell. Collective."""
    dim, comm = layout.dim, layout.comm
    probes, weights, residual = _probes(dim)
    cells = sum_of(comm, layout.cells)
    corners = subdivision(dim, max(int((_SCANNED / (cells * len(probes))) ** (1 / dim)), 1))
    count, points = len(corners), (probes @ corners).reshape(-1, dim)
    values = np.maximum(formula(layout.positions(origin, points)), 0)
    misfits = np.abs(values - profile.at(points)) @ np.tile(weights, count) / count

    values = values.reshape(-1, len(probes))
    cell, piece = np.divmod(np.arange(len(values)), count)
    means, share, halves = np.zeros(layout.cells), 1 / count, subdivision(dim, 2)
    for halvings in range(_MOST_HALVINGS + 1):
        ranges = values.max(axis=1) - values.min(axis=1)
        is_rough = (
            np.abs(values @ residual).max(axis=1) > ROUGH * ranges + _ROUND_OFF * values[:, 0]
        )
        estimates, volumes = values @ weights * share, layout.volumes[cell]
        errors = _PIECE_ERROR * ranges * share * volumes * is_rough
        mass, variance, pieces = total(
            comm, [means @ layout.volumes + estimates @ volumes, errors @ errors, is_rough.sum()]
        )
        # A piece that holds too little to matter is left as it is.
        is_rough &= errors > _MASS_ERROR * mass / max(pieces, 1)
        is_last = halvings == _MOST_HALVINGS or pieces * len(halves) > _MOST_PIECES
        is_last |= variance <= (_MASS_ERROR * mass) ** 2
        corners = corners if halvings else corners[piece]
        if not is_last and pieces < _FEW_PIECES:
            is_rough = _with_neighbours(comm, _positions(layout, origin, cell, corners), is_rough)
        means += np.bincount(cell[~is_rough], estimates[~is_rough], layout.cells)
        cell, corners = cell[is_rough], corners[is_rough]
        if is_last:
            break
        corners = (barycentric(halves) @ corners[:, None]).reshape(-1, dim + 1, dim)
        cell, share = cell.repeat(len(halves)), share / len(halves)
        values = np.maximum(formula(_positions(layout, origin, cell, probes @ corners)), 0)

    places = _positions(layout, origin, cell, corners)
    values = np.maximum(formula(_scattered(places) @ places), 0)
    return Scan(means + np.bincount(cell, values.mean(axis=1) * share, layout.cells), misfits)


def _with_neighbours(comm: Comm, corners: Floats, chosen: Mask) -> Mask:
    """Also choose the pieces beside the chosen ones, into which a small feature may reach."""
    centres = corners.mean(axis=1)
    reaches = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    return KDTree(all_rows(comm, centres[chosen])).query(centres)[0] < 2 * reaches


@cache
def _probes(dim: int) -> tuple[Floats, Floats, Floats]:
    """Return barycentric points, their weights, and the matrix for what no quadratic fits."""
    points, weights = quadrature(dim, _RULE_DEGREE + 2 * (dim == 1))
    lattice = barycentric(simplex(dim, dim).lattice) * (1 - (dim + 1) * _INSIDE) + _INSIDE
    probes = np.vstack([barycentric(points), lattice])
    table = simplex(dim, 2).values(probes[:, 1:])
    residual = np.eye(len(probes)) - table @ np.linalg.pinv(table)
    return probes, np.append(weights, np.zeros(len(lattice))), residual


def _positions(layout: Layout, origin: Floats, cells: Ints, points: Floats) -> Floats:
    """Return the images of reference points of shape (cells, points, dim)."""
    nodes = origin[layout.cell_nodes[cells]]
    if layout.degree == 1:
        return nodes[:, :1] + points @ (nodes[:, 1:] - nodes[:, :1])
    table = layout.basis.values(points.reshape(-1, layout.dim))
    return table.reshape(*points.shape[:2], nodes.shape[1]) @ nodes


def _scattered(corners: Floats) -> Floats:
    """Return barycentric points that differ from piece to piece, but not from run to run.

    One rule for all would make the same error in each piece along a straight jump.
    """
    dim = corners.shape[2]
    places = corners.mean(axis=1) / np.abs(corners - corners[:, :1]).max(axis=(1, 2))[:, None]
    phases = np.sin(places @ np.sqrt([2, 3, 5][:dim]))[:, None] * np.sqrt([2e6, 3e6, 5e6][:dim])
    cube = (phases[:, None] + np.arange(_LAST_POINTS)[:, None] * _STEPS[:dim]) % 1
    return np.diff(np.sort(cube, axis=2), prepend=0, append=1, axis=2)
