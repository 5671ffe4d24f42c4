"""The friction that cells lack to stay regular, for want of mass. All is collective."""

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.parallel import largest
from lagfem.body.body import Body
from lagfem.geometry.quality import squared_edges

# The friction of empty cells and of those that the support's edge cuts, over the typical density.
_IN_VACUUM = 1e-3
# A thin tail still has a pressure of its own, and more friction than this would hold it back.
_IN_A_TAIL = 1e-5
# It fades at this slow rate with the density, or the first cells without it would be crushed.
_FADING = 0.01
# A cell that is nearly empty at one end gets up to this share of its mean density there.
_AT_THE_LIGHT_END = 0.1


def missing_friction(body: Body, has_fronts: bool) -> Floats:
    """Return the friction that each cell lacks, for being empty or empty at one end."""
    layout = body.layout
    density = body.initial_means
    typical = body.typical_density
    empty = body.empty
    least = body.weight.min(axis=1)
    lack = np.zeros(layout.cells)
    if largest(layout.comm, empty.any()):
        touched = layout.to_nodes(np.broadcast_to(empty[:, None], layout.cell_nodes.shape)) > 0
        cut = touched[layout.cell_nodes].any(axis=1) & (least == 0)
        floor = typical * np.where(cut | (density == 0), _IN_VACUUM, _IN_A_TAIL)
        lack += np.maximum(floor - _FADING * least, 0) + _AT_THE_LIGHT_END * cut * density
    if layout.degree > 1 and not has_fronts:
        # A curved cell in a steep tail would fold at its light end.
        lack += np.maximum(_AT_THE_LIGHT_END * density - least, 0) / layout.degree**2
    return lack * squared_edges(body.origin, layout.cell_nodes)
