"""A drawn problem's mesh, as a user would make it."""

import itertools
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import shapely
import ufl

import lagfem as lf
from benchmarks.gauntlet.problems.domains import Domain
from benchmarks.gauntlet.problems.drawing import Setup
from benchmarks.gauntlet.problems.equations import Problem

# Both keep structured meshes within the drawn range of cells.
_MOST_CUBES_PER_BLOCK = 2
_STRUCTURED_COARSENING = 1.1


def mesh_of(problem: Problem, setup: Setup) -> Any:
    domain, data, length = problem.domain, problem.data, setup.units.length
    dim, h = domain.dim, setup.h * length
    if data.cut_at is not None:
        return _ball(dim, data.cut_at * length, h)
    if domain.is_open:
        corner = np.full(dim, _support_reach(problem) * length)
        return lf.meshes.support(lambda x: data.values(x[:dim] / length), -corner, corner, h)
    if dim == 1 or domain.is_radial:
        return _ball(dim, domain.upper[0] * length, h)
    if domain.coordinates == "polar":
        inner, outer = domain.lower[0] * length, domain.upper[0] * length

        def ring(x: Any) -> Any:
            return (np.hypot(x[0], x[1]) - inner) * (outer - np.hypot(x[0], x[1]))

        return lf.meshes.support(ring, (-1.1 * outer,) * 2, (1.1 * outer,) * 2, h)
    if not domain.has_reentrant_corners:
        lower, upper = np.multiply([domain.lower, domain.upper], length)
        h *= _STRUCTURED_COARSENING if setup.structured else 1
        return lf.meshes.rectangle(lower, upper, h, structured=setup.structured)
    return _polygon(domain, length, h) if dim == 2 else _tetrahedra(domain, length, h)


def _ball(dim: int, radius: float, h: float) -> Any:
    if dim == 1:
        return lf.meshes.interval(-radius, radius, round(2 * radius / h))
    return (lf.meshes.disk if dim == 2 else lf.meshes.ball)(radius, h)


def _support_reach(problem: Problem) -> float:
    """The half-width of a cube that holds the support with a small margin."""
    dim, limit = problem.domain.dim, problem.domain.upper[0]
    axes = np.meshgrid(*[np.linspace(-limit, limit, 51)] * dim)
    points = np.reshape(axes, (dim, -1))
    return float(np.abs(points[:, problem.data.values(points) > 0]).max() + limit / 10)


def _polygon(domain: Domain, length: float, h: float) -> Any:
    squares = [shapely.box(i, j, i + 1, j + 1) for i, j in np.argwhere(domain.blocks)]
    shape = shapely.union_all(squares).simplify(1e-9)
    outline, *holes = (
        (domain.lower + np.array(ring.coords[:-1]) * domain.pitch) * length
        for ring in (shape.exterior, *shape.interiors)
    )
    return lf.meshes.polygon(outline, h, holes=holes)


def _tetrahedra(domain: Domain, length: float, h: float) -> Any:
    """Cut the blocks into cubes, and each cube into six."""
    per_block = min(max(round(domain.pitch[0] * length / h), 1), _MOST_CUBES_PER_BLOCK)
    cubes = np.argwhere(np.kron(domain.blocks, np.ones((per_block,) * 3)))
    steps = np.eye(3, dtype=int)
    paths = [np.cumsum([0 * steps[0], *order], axis=0) for order in itertools.permutations(steps)]
    corners = (cubes[:, None, None] + np.array(paths)).reshape(-1, 3)
    nodes, cells = np.unique(corners, axis=0, return_inverse=True)
    points = (domain.lower + nodes * domain.pitch / per_block) * length
    element = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    return dolfinx.mesh.create_mesh(MPI.COMM_WORLD, cells.reshape(-1, 4), element, points)
