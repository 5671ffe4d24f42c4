"""A new moving mesh for the present density in 1D and 2D, on one rank."""

from contextlib import suppress

from lagfem.base.errors import RemeshFailure
from lagfem.body.body import Body
from lagfem.remeshing.filling import filled, straight, with_the_density
from lagfem.remeshing.line import mesh_line
from lagfem.remeshing.old_density import OldDensity
from lagfem.remeshing.plane import PlaneMesher
from lagfem.remeshing.wall_outline import WallOutline

# A coarser mesh than this cannot follow a support that changes its shape.
_FEWEST_CELLS = {1: 16, 2: 100}
# A drop in a container gets this many times its share of the container's cells, to grow into.
_ROOM_TO_GROW = 1.5


def remeshed(old: OldDensity, degree: int, most_cells: int = 0, *, locally: bool = False) -> Body:
    """Return a body of some degree on a new mesh, which follows the density and carries it.

    Args:
        old: The density.
        degree: The degree of the new body.
        most_cells: How far small cells at necks may take the mesh beyond the old one's budget.
        locally: Whether the old cells may stay where they are sound.
    """
    old_body = old.density.body
    budget = max(old_body.cell_budget, _FEWEST_CELLS[old_body.layout.dim])
    if old_body.layout.dim == 1:
        data, ends, on_wall = mesh_line(old, old_body.walls, budget)
        body, _ = straight(old, data, degree, ends, on_wall)
        return with_the_density(old, body)

    container = WallOutline(old_body.walls, old_body.boundary_mesh.points(old_body.origin))
    most = max(budget, most_cells) if old.needs_small_cells else budget
    mesher = PlaneMesher(old, container, _wanted_cells(old, container, budget), most)
    if locally and old.may_keep_cells:
        with suppress(RemeshFailure):
            return filled(old, mesher.local(), container, degree)
    return filled(old, mesher.whole(), container, degree)


def _wanted_cells(old: OldDensity, container: WallOutline, budget: int) -> float:
    """Return the budget, or less for a drop that fills little of its container."""
    if not container.volume:
        return float(budget)
    share = old.volumes[old.occupied].sum() / container.volume
    present = old.occupied_cells.sum()
    return min(float(budget), max(_ROOM_TO_GROW * share * budget, present, 4 * _FEWEST_CELLS[2]))
