"""From a file's groups and sets to one tag on each facet, and on each cell."""

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import InputError
from lagfem.meshes import simplices
from lagfem.meshes.formats.polygons import split
from lagfem.meshes.formats.raw import Block, RawMesh, Shape

_FACET_SHAPES = {1: Shape.POINT, 2: Shape.LINE, 3: Shape.TRIANGLE}


def facet_tags(
    raw: RawMesh, facets: Ints, outer: Ints, warnings: list[str]
) -> tuple[Ints, Ints, dict[str, int]]:
    """Return the tagged facets, their tags, and the tag that each name stands for.

    Args:
        raw: What the file holds.
        facets: The facets of all cells.
        outer: Those on the boundary.
        warnings: The list to add warnings to.
    """
    dim = facets.shape[1]
    rows = [np.zeros((0, dim + 1), dtype=np.int64)]
    for block in raw.blocks:
        if block.tags is not None and _holds_facets(block, dim):
            rows.append(np.column_stack([block.nodes[:, :dim], block.tags])[block.tags >= 0])
    table = np.concatenate(rows)
    table, names = _with_names(table, raw, dim - 1, _sets(raw, facets, outer), warnings)
    return *_one_each(table[:, :dim], table[:, dim], facets, names, warnings), names


def cell_tags(raw: RawMesh, cells: Ints, points: Floats) -> tuple[Ints, dict[str, int]]:
    """Return the tag of each simplex, or −1, and the tag that each name stands for.

    A cell that is in several groups has the tag of the smallest.
    """
    dim = points.shape[1]

    def rows_of(block: Block) -> Ints:
        """Return the simplices of each element."""
        nodes = block.nodes[:, : block.corners]
        pieces = split(points, nodes) if block.corners > dim + 1 else nodes
        return simplices.find(pieces, cells).reshape(len(nodes), -1)

    parts = [np.zeros((0, 2), dtype=np.int64)]
    for block in raw.blocks:
        if block.shape.dim == dim and len(block.nodes) and block.tags is not None:
            rows = rows_of(block)
            parts.append(np.column_stack([rows.ravel(), block.tags.repeat(rows.shape[1])]))
    table = np.concatenate(parts)
    members: dict[str, list[Ints]] = {}
    for name, block in raw.element_sets:
        if block.shape.dim == dim and len(block.nodes):
            members.setdefault(name, []).append(rows_of(block).ravel())
    sets = {name: np.unique(np.concatenate(each))[:, None] for name, each in members.items()}
    table, names = _with_names(table[table[:, 1] >= 0], raw, dim, sets, [])
    rows, numbers = table[(table[:, 0] >= 0) & (table[:, 1] <= np.iinfo(np.int32).max)].T
    _, group, sizes = np.unique(numbers, return_inverse=True, return_counts=True)
    order = np.lexsort([numbers, sizes[group]])
    tagged, first = np.unique(rows[order], return_index=True)
    tags = np.full(len(cells), -1)
    tags[tagged] = numbers[order][first]
    # A name that has lost some of its cells would silently mean only the rest.
    partial = set(numbers[tags[rows] != numbers].tolist())
    return tags, {name: tag for name, tag in names.items() if tag not in partial}


def _with_names(
    table: Ints, raw: RawMesh, dim: int, sets: dict[str, Ints], warnings: list[str]
) -> tuple[Ints, dict[str, int]]:
    """Add named sets to rows that each end in a tag, and return the tag of each name too."""
    names: dict[str, int] = {}
    for group_dim, tag, name in raw.names:
        # A name stands for one tag, so groups that share a name become one.
        if group_dim == dim and names.setdefault(name, tag) != tag:
            table[table[:, -1] == tag, -1] = names[name]
            warnings.append(f"several groups are called {name!r}, and all get tag {names[name]}.")
    # Sets are numbered on from the file's own tags. Sets of the same members share a number.
    numbers: dict[bytes, int] = {}
    for name, members in sets.items():
        key = members.tobytes()
        if key not in numbers:
            numbers[key] = int(table[:, -1].max(initial=0)) + 1
            table = np.vstack([table, np.insert(members, members.shape[1], numbers[key], axis=1)])
        names[name] = numbers[key]
    return table, names


def _holds_facets(block: Block, dim: int) -> bool:
    return len(block.nodes) > 0 and block.shape is _FACET_SHAPES[dim]


def _sets(raw: RawMesh, facets: Ints, outer: Ints) -> dict[str, Ints]:
    """Return the facets in each named set. A set of boundary points holds those between them."""
    dim = facets.shape[1]
    parts: dict[str, list[Ints]] = {}
    for name, block in raw.element_sets:
        if _holds_facets(block, dim):
            parts.setdefault(name, []).append(block.nodes[:, :dim])
    inner = np.setdiff1d(facets, outer) if raw.point_sets else facets[:0]
    for name, points in raw.point_sets.items():
        between = outer[np.isin(outer, points).all(axis=1)]
        if len(between) and not np.isin(points, inner).any():
            parts.setdefault(name, [between])
    names = sorted(parts, key=lambda name: name in raw.numbered_last)
    return {name: np.unique(np.sort(np.vstack(parts[name])), axis=0) for name in names}


def _one_each(
    tagged: Ints, tags: Ints, facets: Ints, names: dict[str, int], warnings: list[str]
) -> tuple[Ints, Ints]:
    """Return the tagged facets that belong to a cell, once each, and their tags."""
    if tags.max(initial=0) > np.iinfo(np.int32).max:
        raise InputError(f"its facet tag {tags.max()} is too large for a 32-bit integer.")

    def listed(some: Ints) -> str:
        name = {tag: f" ({name!r})" for name, tag in names.items()}
        return ", ".join(f"{tag}{name.get(tag, '')}" for tag in np.unique(some))

    stray = simplices.find(tagged, facets[np.isin(facets, tagged).all(axis=1)]) < 0
    if stray.any():
        warnings.append(f"some facets with tag {listed(tags[stray])} belong to no cell.")
    tagged = tagged[~stray]
    tags = tags[~stray]
    # A facet has one tag. The smaller group is the more specific, as "inlet" is within "all".
    _, group, sizes = np.unique(tags, return_inverse=True, return_counts=True)
    order = np.lexsort([tags, sizes[group]])
    tagged = tagged[order]
    tags = tags[order]
    _, first, label = np.unique(simplices.labels(tagged), return_index=True, return_inverse=True)
    kept = tags[first][label]
    lost = tags != kept
    if lost.any():
        warnings.append(
            "some facets are in several groups, and keep the tag of the smallest. So tag "
            f"{listed(tags[lost])} does not select those that have {listed(kept[lost])}."
        )
    return tagged[first], tags[first]
