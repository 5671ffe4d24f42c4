"""The distance between two solutions on different meshes."""

import numpy as np

from lagfem.base.arrays import TINY, Floats
from lagfem.base.parallel import all_rows, sum_of
from lagfem.meshes.simplices import from_cube, scattered
from lagfem.results.solution import Solution

# The integrals are sampled at about so many points. That gives two digits, which is plenty.
_POINTS = 40_000
_LATTICE_STEPS = np.sqrt([2, 3, 5, 7])


def relative_distance(first: Solution, second: Solution) -> float:
    """Return the L¹ distance over the L¹ norm of the second. Collective.

    With species or fields, it is the greatest of any. Each mesh samples its own region, so that a
    front that is further out counts in either.
    """
    here, weights = _samples(second)
    there, shares = _samples(first)
    points = np.vstack([here, there])
    count = len(here)
    distances = []
    equation = second.flow.equation
    state = second.flow.state
    names = second.names if equation.is_mixture else [None, *second.names]
    for name, least in zip(names, state.sizes.least(len(names)), strict=True):
        values, others = ((s[name] if name else s).density_at(points) for s in (second, first))
        if name in equation.field_names:
            # Where the meshes differ, the density has counted that.
            values, others = (each * ~np.isnan(values + others) for each in (values, others))
        values = np.nan_to_num(values)
        others = np.nan_to_num(others)
        gaps = np.abs(values - others)
        beyond = gaps[count:] @ (shares * (values[count:] == 0))
        within = gaps[:count] @ (weights * (values[:count] != 0))
        distances.append((within + beyond) / max(np.abs(values[:count]) @ weights, least, TINY))
    return float(max(distances))


def _samples(solution: Solution) -> tuple[Floats, Floats]:
    """Return points that are scattered over all cells of the deformed mesh, and their weights."""
    frame = solution.frame(recovered=False)
    comm = solution.mesh.comm
    corners = frame.points[frame.cells]
    cells = sum_of(comm, len(frame.cells))
    count = max(round(_POINTS / cells), 1)
    kept = min(_POINTS / cells, 1)
    places = corners.mean(axis=1) / frame.sizes[:, None] ** (1 / frame.dim)
    # One more axis decides which cells are sampled, if there are too many.
    numbers = scattered(places, count, _LATTICE_STEPS[: frame.dim + 1])
    chosen = numbers[:, 0, -1] < kept
    points = from_cube(numbers[chosen, :, :-1]) @ corners[chosen]
    weights = frame.volumes[chosen].repeat(count) / (count * kept)
    return all_rows(comm, points.reshape(-1, frame.dim)), all_rows(comm, weights)
