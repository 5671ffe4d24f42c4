"""The axis of a body of revolution. It is a wall that needs no condition. All is collective."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError
from lagfem.base.parallel import all_rows, max_of, range_of
from lagfem.body.boundaries import SLIDING, Boundaries, Boundary, BoundaryFacets, Flux, Sliding
from lagfem.body.walls import Walls
from lagfem.fem.layout import Layout

AXIS = -2
"""The tag of the facets on the axis."""

# A radius of this share of the greatest is 0 but for round-off.
_ON_THE_AXIS = 1e-12
# A front comes to rest on the axis, where it has no area left, and may miss it by this share.
_BEYOND_THE_AXIS = 1e-3


def check_radii(mesh: Any) -> None:
    """Refuse a mesh that reaches across the axis."""
    least, greatest = range_of(mesh.comm, mesh.geometry.x[:, 0])
    if least < -_ON_THE_AXIS * greatest:
        raise InputError(
            f"With a symmetry, x[0] is the radius, but the mesh reaches to the negative radius "
            f"{least:.6g}. Mesh only the part with x[0] ≥ 0."
        )


def has_passed_the_axis(layout: Layout, x: Floats) -> bool:
    """Tell whether a map has taken some node to a negative radius."""
    if not layout.symmetry:
        return False
    least, greatest = range_of(layout.comm, x[:, 0])
    return least < -_BEYOND_THE_AXIS * greatest


def on_the_axis(layout: Layout, facets: BoundaryFacets) -> BoundaryFacets:
    """Give the facets on the axis its tag."""
    if not layout.symmetry:
        return facets
    radii = layout.corners()[:, :, 0]
    vertices = layout.basis.facet_nodes[facets.side, : layout.dim]
    farthest = radii[facets.cell[:, None], vertices].max(axis=1, initial=0)
    is_on_it = farthest <= _ON_THE_AXIS * max_of(layout.comm, radii)
    return replace(facets, tag=np.where(is_on_it, AXIS, facets.tag))


def with_the_centre(layout: Layout, walls: Walls) -> Walls:
    """Add it to the walls of a ring or a shell, whose hole may then close."""
    if not layout.symmetry or layout.dim > 1 or AXIS in walls.tag:
        return walls
    return Walls(
        np.vstack([walls.points, [0.0]]),
        np.vstack([walls.facets, [len(walls.points)]]),
        np.append(walls.kind, SLIDING),
        np.append(walls.tag, AXIS),
        np.append(walls.patch, len(walls.patch)),
    )


def without_conditions(
    mesh: Any, by_tag: Mapping[int, Boundary | None], given: Boundaries, facets: BoundaryFacets
) -> dict[int, Boundary | None]:
    """Return the conditions by tag, with a closed wall in the place of any on the axis."""
    tags = set(all_rows(mesh.comm, np.unique(facets.tag)).tolist())
    if AXIS not in tags:
        return dict(by_tag)
    names = getattr(mesh, "facet_names", {})
    for key, condition in given.items() if isinstance(given, Mapping) else ():
        tag = names.get(key, key)
        is_closed = isinstance(condition, Sliding) or (
            isinstance(condition, Flux) and isinstance(condition.j, Real) and not condition.j
        )
        if tag in by_tag and tag not in tags and not is_closed:
            raise InputError(
                f"The boundary {key!r} is the axis, which has no area and takes no condition. "
                "Leave it out."
            )
    return {tag: each for tag, each in by_tag.items() if tag in tags} | {AXIS: Sliding()}
