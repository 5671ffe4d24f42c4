"""Flows on which a moving mesh locks. The answers are from fixed grids at several resolutions."""

from mpi4py import MPI

import gmsh
import numpy as np

import lagfem as lf
from lagfem.base.parallel import on_root

WORLD = MPI.COMM_WORLD

# By the strength of the entropy: times, and the share of the mass that has crossed by then.
BARRIER_SHARES = {
    0.1: {100: 0.03919, 1000: 0.3273, 5000: 0.8581},
    0.06: {1e4: 0.02511, 2e5: 0.3968, 1e6: 0.9199},
}


def closed(mesh, initial, energy, degree=1):
    return lf.WassersteinFlow(mesh, initial, energy, lf.Sliding(), degree)


def grid(lower, upper, counts):
    """The centres of a grid's cells."""
    counts = np.broadcast_to(counts, len(lower))
    axes = [
        a + (b - a) * (np.arange(n) + 0.5) / n for a, b, n in zip(lower, upper, counts, strict=True)
    ]
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def share(solution, points, chosen):
    density = solution.density_at(points, recovered=True)
    return density[chosen].sum() / density.sum()


def unevenness(solution, points):
    density = solution.density_at(points)
    return np.abs(density[density > 0] / density[density > 0].mean() - 1).max()


def barrier(strength, dim=1, comm=WORLD, boundary=None):
    def potential(x):
        return (x[0] ** 2 - 1) ** 2 + x[0] / 4 + (2 * x[1] ** 2 if dim == 2 else 0)

    mesh = (
        lf.meshes.interval(-2, 2, 200, comm=comm)
        if dim == 1
        else lf.meshes.rectangle((-2, -1), (2, 1), 0.08, comm=comm)
    )
    return lf.WassersteinFlow(
        mesh,
        lambda x: np.exp(-((x[0] - 1) ** 2 + x[1] ** 2) / 0.1),
        lf.Entropy(strength) + lf.Potential(potential),
        boundary or lf.Sliding(),
    )


def corridor(m, h, comm=WORLD, width=0.2):
    half = [
        (-1.5, -0.5),
        (-0.5, -0.5),
        (-0.5, -width / 2),
        (0.5, -width / 2),
        (0.5, -0.5),
        (1.5, -0.5),
    ]
    mesh = lf.meshes.polygon([*half, *((-x, -y) for x, y in half)], h, comm=comm)

    def initial(x):
        square = (x[0] + 1) ** 2 + x[1] ** 2
        return 0.1 + np.exp(-square / 0.1) if m == 1 else 2 * np.maximum(1 - square / 0.16, 0)

    return closed(mesh, initial, lf.Entropy() if m == 1 else lf.PorousMedium(m))


def two_rooms(h, folder):
    def write():
        gmsh.initialize()
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.option.setNumber("Mesh.MeshSizeMax", h)
            boxes = [(0, 0, 0, 1, 1, 1), (2, 0, 0, 1, 1, 1), (1, 0.25, 0.25, 1, 0.5, 0.5)]
            solids = [(3, gmsh.model.occ.addBox(*box)) for box in boxes]
            gmsh.model.occ.fuse(solids[:1], solids[1:])
            gmsh.model.occ.synchronize()
            gmsh.model.mesh.generate(3)
            gmsh.write(str(folder / "rooms.msh"))
        finally:
            gmsh.finalize()

    on_root(WORLD, write)
    mesh = lf.meshes.read(folder / "rooms.msh")
    return closed(mesh, lambda x: 1 + np.cos(np.pi * x[0] / 3) / 2, lf.Entropy())


def block(h):
    hole = [(0.3, 0.3), (0.7, 0.3), (0.7, 0.7), (0.3, 0.7)]
    mesh = lf.meshes.polygon([(0, 0), (1, 0), (1, 1), (0, 1)], h, holes=[hole])
    return closed(mesh, lambda x: 1 + np.cos(np.pi * x[0]) / 2, lf.Entropy())


def aerofoil(h):
    angle = 2 * np.pi * np.arange(100) / 100
    s = (1 + np.cos(angle)) / 2
    hole = np.stack([0.6 + 0.8 * s, 0.25 + 0.06 * np.sin(angle) * np.sqrt(1 - s) + 0.15 * s**2], 1)
    mesh = lf.meshes.polygon([(0, 0), (2, 0), (2, 0.6), (0, 0.6)], h, holes=[hole])
    return closed(mesh, lambda x: 1 + np.cos(np.pi * x[0] / 2) / 2, lf.Entropy())


def blob(dim, h, comm=WORLD):
    mesh = lf.meshes.rectangle([0] * dim, [1] * dim, h, comm=comm)
    return closed(mesh, lambda x: np.exp(-((x[:dim] - 0.5) ** 2).sum(0) / 0.15**2), lf.Entropy())


def spread_blob(t):
    """The exact solution of `blob`, by images."""
    square = 0.15**2 + 4 * t

    def exact(x):
        images = np.exp(-((x[..., None] - 0.5 - np.arange(-6, 7)) ** 2) / square).sum(axis=-1)
        return (0.15 / np.sqrt(square) * images).prod(axis=0)

    return exact


def keller_segel():
    return lf.Entropy() + lf.Interaction(lf.kernels.Logarithmic(1 / (2 * np.pi)))


def spike(cells, comm=WORLD):
    return closed(
        lf.meshes.interval(0, 2 * np.pi, cells, comm=comm), spread_spike(0), lf.Entropy(0.02)
    )


def spread_spike(t):
    square = 0.002**2 + 0.08 * t
    return lambda x: (
        sum(np.exp(-((x[0] - side * np.pi / 4) ** 2) / square) for side in (-1, 1))
        / np.sqrt(np.pi * square)
    )


def corner_collapse(h):
    mesh = lf.meshes.rectangle((-1, -1), (1, 1), h)
    return closed(
        mesh,
        lambda x: 0.5 + 140 * np.exp(-((x[0] - 0.8) ** 2 + (x[1] - 0.8) ** 2) / 0.1),
        keller_segel(),
    )


def square_block(h):
    mesh = lf.meshes.rectangle((-2, -2), (2, 2), h)
    return closed(mesh, lambda x: 1.0 * (abs(x).max(axis=0) < 0.5), lf.PorousMedium(30))
