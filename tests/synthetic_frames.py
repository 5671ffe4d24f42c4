"""Frames with known contents, made without the solver."""

from dataclasses import replace
from itertools import permutations, product

import numpy as np

from lagfem.results.frame import Frame


def bump(x):
    return np.maximum(1 - (x**2).sum(axis=-1), 0)


def box(dim, n=4, t=0.0, *, profile=bump, scale=1.0, split=1):
    """Return [−1, 1]^dim stretched by 1 + t, with its mass kept. Cells are cut `split` ways."""
    m = n * split
    grid = np.array(list(product(range(m + 1), repeat=dim)))
    walks = [np.eye(dim, dtype=int)[list(axes)].cumsum(0) for axes in permutations(range(dim))]
    walks = np.pad(walks, ((0, 0), (1, 0), (0, 0)))
    corners = (grid[(grid < m).all(axis=1), None, None] + walks).reshape(-1, dim + 1, dim)
    corners = corners[np.random.default_rng(0).permutation(len(corners))]
    cells = corners @ (m + 1) ** np.arange(dim)[::-1]
    cube, inside = np.divmod(corners.mean(axis=1), split)
    keys = np.column_stack([cube, np.argsort(inside, axis=1)])
    parent = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    x = 2 * grid / m - 1
    nodal = profile(x) / (1 + t) ** dim
    quality = 0.2 + 0.8 * parent / max(parent.max(), 1)
    return Frame(t, x * (1 + t) * scale, cells, nodal[cells].mean(axis=1), nodal, quality, parent)


def part(frame, chosen):
    """Return the chosen pieces, with their points numbered afresh."""
    used, cells = np.unique(frame.cells[chosen], return_inverse=True)
    return replace(
        frame,
        points=frame.points[used],
        cells=cells.reshape(-1, frame.dim + 1),
        density=frame.density[chosen],
        nodal_density=frame.nodal_density[used],
        quality=frame.quality[chosen],
        parent=frame.parent[chosen],
    )


def share(comm, frame):
    """Return this rank's share. On three ranks or more, rank 0 has no cells."""
    idle = int(comm.size > 2)
    return part(frame, frame.parent % (comm.size - idle) + idle == comm.rank)
