"""What is done where the initial density vanishes. All is collective."""

from dataclasses import replace

import numpy as np

from lagfem.arrays import Floats
from lagfem.boundaries import FREE
from lagfem.geometry.quality import squared_edges
from lagfem.material import Material
from lagfem.parallel import all_rows, largest


def missing_friction(material: Material, has_fronts: bool) -> Floats:
    """Return the friction that each cell lacks, for being empty or empty at one end."""
    layout = material.layout
    density, typical, empty = material.initial_means, material.typical_density, material.empty
    least, lack = material.weight.min(axis=1), np.zeros(layout.cells)
    if largest(layout.comm, empty.any()):
        touched = layout.to_nodes(np.broadcast_to(empty[:, None], layout.cell_nodes.shape)) > 0
        cut = touched[layout.cell_nodes].any(axis=1) & (least == 0)
        # A thin tail still has a pressure of its own, and more friction would hold it back.
        floor = typical * np.where(cut | (density == 0), 1e-3, 1e-5)
        # It fades slowly, or the first cells without it would be crushed against the rest.
        lack += np.maximum(floor - 0.01 * least, 0) + 0.1 * cut * density
    if layout.degree > 1 and not has_fronts:
        # A curved cell in a steep tail would fold at its light end.
        lack += np.maximum(0.1 * density - least, 0) / layout.degree**2
    return lack * squared_edges(material.origin, layout.cell_nodes)


def averaged_near_walls(material: Material) -> Material:
    """Use cell means of ρ₀ on the side of a wall at which it vanishes.

    Material piles up there, so ρ becomes smooth and J does not. A constant J in each cell then
    needs a constant ρ₀, or the order is lost. At a free front it is the other way round.
    """
    layout, rim, profile = material.layout, material.rim, material.profile
    values = profile.at(layout.basis.nodes)[rim.cell]
    at_end, inside = (values[np.arange(len(values)), side] for side in (rim.side, 1 - rim.side))
    piling = all_rows(
        layout.comm, (rim.kind != FREE) & (at_end < inside / 2) & ~material.empty[rim.cell]
    )
    if not piling.any():
        return material
    ends = all_rows(layout.comm, material.origin[layout.cell_nodes[rim.cell, rim.side], 0])
    chosen = piling[np.abs(layout.corners().mean(axis=1) - ends).argmin(axis=1)]
    coefficients = profile.coefficients.copy()
    means = material.initial_means[chosen, None]
    coefficients[chosen] = means**profile.power if profile.power else np.log(means)
    return replace(material, profile=replace(profile, coefficients=coefficients))
