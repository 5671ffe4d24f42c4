"""What is done where the initial density vanishes at a wall in 1D. All is collective."""

from dataclasses import replace

import numpy as np

from lagfem.base.parallel import all_rows
from lagfem.body.body import Body
from lagfem.body.boundaries import FREE


def averaged_near_walls(body: Body) -> Body:
    """Use cell means of ρ₀ on the side of a wall at which it vanishes.

    Material piles up there, so ρ becomes smooth and J does not. A constant J in each cell then
    needs a constant ρ₀, or the order is lost. At a free front it is the other way round.
    """
    layout = body.layout
    boundary = body.boundary
    profile = body.profile
    values = profile.at(layout.basis.nodes)[boundary.cell]
    at_end, inside = (
        values[np.arange(len(values)), side] for side in (boundary.side, 1 - boundary.side)
    )
    piling = all_rows(
        layout.comm, (boundary.kind != FREE) & (at_end < inside / 2) & ~body.empty[boundary.cell]
    )
    if not piling.any():
        return body
    ends = all_rows(layout.comm, body.origin[layout.cell_nodes[boundary.cell, boundary.side], 0])
    chosen = piling[np.abs(layout.corners().mean(axis=1) - ends).argmin(axis=1)]
    return replace(body, profile=profile.with_constants(chosen, body.initial_means))
