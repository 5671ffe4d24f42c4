"""A new moving mesh for the present density in 1D and 2D, on one rank."""

from contextlib import suppress

from lagfem.base.errors import RemeshFailure
from lagfem.body.body import Body
from lagfem.remeshing.filling import carrying, filled, straight
from lagfem.remeshing.line import cover_line
from lagfem.remeshing.old_density import OldDensity
from lagfem.remeshing.plane import cover_plane
from lagfem.remeshing.wall_outline import WallOutline

# A coarser mesh than this cannot follow a support that changes its shape.
_FEWEST_CELLS = {1: 16, 2: 100}
# A drop in a container gets this many times its share of the container's cells, to grow into.
_ROOM_TO_GROW = 1.5


def remeshed(donor: OldDensity, degree: int, most_cells: int = 0, *, locally: bool = False) -> Body:
    """Return a body of some degree on a new mesh, which follows the density and carries it.

    Args:
        donor: The density.
        degree: The degree of the new body.
        most_cells: How far small cells at necks may take the mesh beyond the old one's budget.
        locally: Whether the old cells may stay where they are sound.
    """
    old = donor.density.body
    budget = max(old.cell_budget, _FEWEST_CELLS[old.layout.dim])
    if old.layout.dim == 1:
        data, middles, on_wall = cover_line(donor, old.walls, budget)
        return carrying(donor, straight(donor, data, degree, middles, on_wall)[0])

    container = WallOutline(old.walls, old.boundary_mesh.points(old.origin))
    # A drop that fills little of its container does not need all of the container's cells.
    cells = float(budget)
    if container.volume:
        share = donor.volumes[donor.occupied].sum() / container.volume
        now = donor.occupied_cells.sum()
        cells = min(cells, max(_ROOM_TO_GROW * share * budget, now, 4 * _FEWEST_CELLS[2]))
    most = max(budget, most_cells) if donor.power else budget
    if locally and donor.power:
        with suppress(RemeshFailure):
            return filled(
                donor, cover_plane(donor, container, cells, most, locally=True), container, degree
            )
    return filled(
        donor, cover_plane(donor, container, cells, most, locally=False), container, degree
    )
