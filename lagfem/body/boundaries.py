"""What the boundary of the mesh may do."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np

from lagfem.base.arrays import Ints, Mask
from lagfem.base.errors import InputError
from lagfem.base.parallel import Comm, all_rows, sum_of, warn
from lagfem.fem.layout import Layout
from lagfem.meshes.mesh import exterior_facets

FREE = 0
PINNED = 1
SLIDING = 2
UNTAGGED = -1


@dataclass(frozen=True)
class Boundary:
    """A condition on a part of the boundary."""

    kind: ClassVar[int]


class Free(Boundary):
    """The boundary moves with the material: the edge of a support in empty space."""

    kind = FREE


class Pinned(Boundary):
    """The boundary's nodes stay in place. Beyond 1D this is not the no-flux condition."""

    kind = PINNED


class Sliding(Boundary):
    """The boundary is a wall along which material slides: the no-flux condition."""

    kind = SLIDING


@dataclass(frozen=True)
class Value(Boundary):
    """The density or the field has a given value on a wall. `Value(0)` absorbs.

    Args:
        v: A constant or a function.
    """

    v: Any
    kind = SLIDING


@dataclass(frozen=True)
class Flux(Boundary):
    """A given amount enters through a wall, per area and time.

    Args:
        j: A constant or a function. If it asks for the unknown, this is a Robin condition.
    """

    j: Any
    kind = SLIDING


class Periodic(Boundary):
    """What leaves through a side of an interval or a rectangle enters through the opposite one."""

    kind = SLIDING


type Boundaries = Boundary | Mapping[Any, Boundary]


@dataclass(frozen=True)
class BoundaryFacets:
    """The facets on the boundary of one rank's cells.

    Attributes:
        cell: The cell of each facet.
        side: Which facet of that cell it is.
        kind: FREE, PINNED or SLIDING.
        tag: The user's tag.
        patch: For a sliding facet, the smooth piece of wall that it lies on.
    """

    cell: Ints
    side: Ints
    kind: Ints
    tag: Ints
    patch: Ints

    def table(self) -> Ints:
        """Return a row for each facet. `BoundaryFacets(*table.T)` is the inverse."""
        return np.stack([getattr(self, field.name) for field in fields(self)], axis=1).astype(int)

    def nodes(self, layout: Layout) -> Ints:
        """Return the nodes on each facet, its vertices first."""
        return layout.cell_nodes[self.cell[:, None], layout.basis.facet_nodes[self.side]]

    def where(self, chosen: Mask) -> "BoundaryFacets":
        """Return the chosen facets."""
        return BoundaryFacets(*self.table()[chosen].T)


def find_boundary(mesh: Any, facet_tags: Any = None) -> BoundaryFacets:
    """Find the boundary facets and their tags. They are all free. Collective."""
    topology = mesh.topology
    dim = mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    count = topology.index_map(dim - 1).size_local + topology.index_map(dim - 1).num_ghosts
    exterior = np.zeros(count, dtype=bool)
    tags = np.full(count, UNTAGGED)
    exterior[exterior_facets(mesh)] = True
    facet_tags = getattr(mesh, "facet_tags", None) if facet_tags is None else facet_tags
    if facet_tags is not None:
        if getattr(facet_tags, "dim", None) != dim - 1:
            raise InputError(f"facet_tags must be MeshTags of dimension {dim - 1}.")
        tags[facet_tags.indices] = facet_tags.values
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
    cell, side = np.nonzero(exterior[facets[: topology.index_map(dim).size_local]])
    tags = tags[facets[cell, side]]
    return BoundaryFacets(cell, side, np.full(len(cell), FREE), tags, np.full(len(cell), -1))


def by_tag(mesh: Any, boundary: Boundaries, tags: Ints) -> dict[int, Boundary | None]:
    """Return the condition for each of the facets' tags, or None if it has none. Collective."""
    conditions = dict(boundary) if isinstance(boundary, Mapping) else {"default": boundary}
    for condition in conditions.values():
        if not isinstance(condition, Free | Pinned | Sliding | Value | Flux | Periodic):
            raise InputError(
                "A boundary must be Free(), Pinned(), Sliding(), Value(v), Flux(j), Periodic() or "
                f"a dict of them: {condition!r}."
            )
    every = set(all_rows(mesh.comm, np.unique(tags)).tolist())
    present = every - {UNTAGGED}
    names = {n: tag for n, tag in getattr(mesh, "facet_names", {}).items() if tag in present}
    default = None if "default" in names else conditions.pop("default", None)
    given: dict[int, Boundary] = {}
    for key, condition in conditions.items():
        tag = names.get(key, key)
        if tag not in present:
            known = ", ".join([*map(str, sorted(present)), *map(repr, names)])
            raise InputError(
                f"No boundary facet has the tag {key!r}. "
                + (f"Use one of {known}." if known else "The mesh has no tags; pass facet_tags.")
            )
        if (first := given.setdefault(tag, condition)) is not condition and first != condition:
            raise InputError(f"The tag {tag} is given two conditions, by number and by name.")
    return {tag: given.get(tag, default) for tag in sorted(every)}


def with_kinds(
    comm: Comm, facets: BoundaryFacets, conditions: Mapping[int, Boundary | None]
) -> BoundaryFacets:
    """Give each facet the kind of its condition. Collective."""
    kinds = np.full(len(facets.tag), -1)
    for tag, condition in conditions.items():
        kinds[facets.tag == tag] = -1 if condition is None else condition.kind
    if unnamed := sum_of(comm, kinds < 0):
        warn(
            comm,
            f"{unnamed:.0f} boundary facets were given no condition and are free. "
            'Add a "default" entry to the boundary dict to choose.',
        )
    return replace(facets, kind=np.where(kinds < 0, FREE, kinds))
