"""A problem's mesh, in the setup's unit of length."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import spatial

import lagfem as lf
from benchmarks.gauntlet.fronts.problem import Blob, Coating, Drop, Problem, Setup
from benchmarks.radial import Array
from lagfem.meshes.mesh import MeshData, distribute
from lagfem.meshes.simplices import boundary_facets, grid

# The facet tag of the axis of a half disk, or of a line's lower end. All others are not this.
INNER = 1
_OUTER = 2
_SAMPLES_OF_AN_OUTLINE = 2001
_FEWEST_EDGES_IN_HALF_A_RING = 3


def mesh_of(problem: Problem, setup: Setup) -> Any:
    length, h = setup.units.length, setup.h
    if isinstance(problem, Blob):
        corners = _corners(problem, h, setup.shape == "half blob")
        return lf.meshes.polygon(length * corners, length * h)
    if isinstance(problem, Coating) and setup.shape == "rectangle":
        upper = length * np.array(problem.lengths)
        return lf.meshes.rectangle((0, 0), upper, length * h, structured=problem.is_periodic)
    edges = list(problem.edges) if isinstance(problem, Drop) else [0.0, *problem.lengths]
    if not setup.is_fitted:
        edges = [edges[0], edges[-1]]
    if setup.shape == "line":
        if len(edges) == 2:
            return lf.meshes.interval(length * edges[0], length * edges[1], h=length * h)
        places = _divided(edges, h)
        return _tagged(places[:, None], grid(np.array([len(places) - 1]))[1], edges[0], length)
    if setup.shape == "disk" and len(edges) == 2:
        return lf.meshes.disk(length * edges[1], length * h)
    points = _rings(_divided(edges, h), h, setup.shape == "half disk")
    return _tagged(points, spatial.Delaunay(points).simplices, 0.0, length)


def _divided(edges: Sequence[float], h: float) -> Array:
    """Return places about h apart, among which are the edges."""
    counts = [max(round((high - low) / h), 1) for low, high in pairwise(edges)]
    return np.interp(np.arange(sum(counts) + 1), np.cumsum([0, *counts]), edges)


def _rings(radii: Array, h: float, is_half: bool) -> Array:
    """Return the centre and points on circles, whose chords a Delaunay mesh has as edges."""
    rings = [np.zeros((1, 2))]
    for radius in radii[1:]:
        count = max(round(np.pi * radius / h), _FEWEST_EDGES_IN_HALF_A_RING)
        angles = np.pi * np.arange(count + 1 if is_half else 2 * count) / count
        # Rounding puts the ends of half a ring exactly on the axis.
        rings.append(radius * np.column_stack([np.sin(angles).round(14), np.cos(angles)]))
    return np.concatenate(rings)


def _tagged(points: Array, cells: Any, lower: float, length: float) -> Any:
    facets = boundary_facets(cells)
    tags = np.where((points[facets, 0] == lower).all(axis=1), INNER, _OUTER)
    return distribute(MPI.COMM_SELF, MeshData(length * points, cells, facets, tags))


def _corners(blob: Blob, h: float, is_half: bool) -> Array:
    """Return corners about h apart. The first side of half a blob, with the tag 1, is its wall."""
    angles = np.linspace(0, np.pi if is_half else 2 * np.pi, _SAMPLES_OF_AN_OUTLINE)
    arcs = np.append(0, np.cumsum(np.abs(np.diff(blob.outline(angles)))))
    even = np.linspace(0, arcs[-1], round(arcs[-1] / h) + 1)
    corners = blob.outline(np.interp(even, arcs, angles))
    corners = np.roll(corners, 1) if is_half else corners[:-1]
    return np.column_stack([corners.real, corners.imag.round(14)])
