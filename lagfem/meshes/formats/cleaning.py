"""From what a file holds to a valid mesh of simplices, or to the reason why there is none."""

from dataclasses import dataclass

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import InputError, format_point
from lagfem.meshes import simplices
from lagfem.meshes.formats.raw import Block, RawMesh, Shape
from lagfem.meshes.mesh import MeshData
from lagfem.meshes.sizing import MAX_CELLS
from lagfem.meshes.snapping import QuadraticSnap

# The edges whose middle nodes follow the corners of a second-order element, by its node count.
_SIDES = [(0, 1), (1, 2), (2, 3), (3, 0)]
_EDGES = {
    (Shape.TRIANGLE, 6): [(0, 1), (1, 2), (2, 0)],
    (Shape.QUADRILATERAL, 8): _SIDES,
    (Shape.QUADRILATERAL, 9): _SIDES,
    (Shape.TETRAHEDRON, 10): [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)],
}


@dataclass
class Cleaned:
    """A mesh, its curved boundary if it has one, and what the user should be warned of."""

    data: MeshData
    snap: QuadraticSnap | None
    warnings: list[str]


def clean(raw: RawMesh) -> Cleaned:
    """Keep the cells of the highest dimension, once each, as positively oriented simplices."""
    blocks = [block for block in raw.blocks if len(block.nodes)]
    dim = max((block.shape.dim for block in blocks), default=0)
    if dim == 0:
        raise InputError("it has no cells.")
    for block in blocks:
        if block.nodes.min() < 0 or block.nodes.max() >= len(raw.points):
            raise InputError("a cell refers to a point that the file does not have.")
        if block.nodes.shape[1] < block.shape.corners:
            raise InputError("a cell has too few points for its type.")
    top = [block for block in blocks if block.shape.dim == dim]
    points = _flattened(raw.points.astype(float), top, dim)
    cells, fields = _simplices(points, top)
    if len(cells) > MAX_CELLS:
        raise InputError(f"it has {len(cells):,} cells, and the limit is {MAX_CELLS:,}.")
    cells = simplices.oriented(points, cells)
    facets = simplices.facets_of(cells)
    outer = _check(points, cells, facets)

    warnings: list[str] = []
    names = {name: tag for group_dim, tag, name in raw.names if group_dim == dim - 1}
    tagged, tags = _tags([b for b in blocks if b.shape.dim == dim - 1], facets, names, warnings)
    snap = _snap(points, top, outer, warnings)
    rim = points[np.unique(outer)]
    distinct, copies = np.unique(rim, axis=0, return_counts=True)
    if len(distinct) < len(rim):
        warnings.append(
            f"it has separate points at the same place, such as "
            f"{format_point(distinct[copies.argmax()])}."
            " The cells are not joined there, and the seam is a boundary. Merge the points unless"
            " that is meant."
        )
    used = np.flatnonzero(np.bincount(cells.ravel()))
    row = np.zeros(len(points), dtype=np.int64)
    row[used] = np.arange(len(used))
    point_fields = {name: values[used].astype(float) for name, values in raw.point_fields.items()}
    data = MeshData(points[used], row[cells], row[tagged], tags, names, point_fields, fields)
    return Cleaned(data, snap, warnings)


def _flattened(points: Floats, blocks: list[Block], dim: int) -> Floats:
    """Drop the coordinates beyond the cells' dimension, which must be constant."""
    used = np.zeros(len(points), dtype=bool)
    for block in blocks:
        used[block.nodes] = True
    own = points[used]
    if not np.isfinite(own).all():
        raise InputError("a point has a coordinate that is not finite.")
    if points.shape[1] < dim:
        raise InputError(f"its cells are {dim}D, but its points have {points.shape[1]} components.")
    spread = np.ptp(own, axis=0)
    if (spread[dim:] > 1e-7 * spread.max() + 16 * np.spacing(np.abs(own).max(axis=0)[dim:])).any():
        fault, whole = (
            ("its cells are lines that do not lie along the x axis", "surface")
            if dim == 1
            else (f"the mesh is not in the xy plane (z varies by {spread[2]:.3g})", "volume")
        )
        raise InputError(
            f"{fault}. Rotate it, or, if this is the boundary of a {whole}, mesh the {whole} and "
            "put it in a physical group so that Gmsh saves it."
        )
    return points[:, :dim]


def _simplices(points: Floats, blocks: list[Block]) -> tuple[Ints, dict[str, Floats]]:
    """Return the cells without repeats and with quadrilaterals split, and their fields."""
    names = list(dict.fromkeys(name for block in blocks for name in block.fields))
    cells, values = [], []
    for shape in dict.fromkeys(block.shape for block in blocks):
        alike = [block for block in blocks if block.shape is shape]
        nodes = np.concatenate([block.nodes[:, : shape.corners] for block in alike])
        table = np.full((len(nodes), len(names)), np.nan)
        for k, name in enumerate(names):
            parts = [b.fields.get(name, np.full(len(b.nodes), np.nan)) for b in alike]
            table[:, k] = np.concatenate(parts)
        # Format 2.2 repeats a cell for each physical group that it is in.
        once = np.sort(np.unique(simplices.labels(nodes), return_index=True)[1])
        nodes, table = nodes[once], table[once]
        if shape is Shape.QUADRILATERAL:
            nodes, table = _split(points, nodes), np.repeat(table, 2, axis=0)
        cells.append(nodes)
        values.append(table)
    return np.concatenate(cells), dict(zip(names, np.concatenate(values).T, strict=True))


def _split(points: Floats, quads: Ints) -> Ints:
    """Cut each quadrilateral along the diagonal that lies inside it and gives better triangles."""
    options = quads[:, [[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]]]
    corners = points[options.reshape(-1, 3)]
    signs = np.sign(simplices.signed_volumes(corners)).reshape(-1, 2, 2).prod(axis=2)
    scores = signs * simplices.quality(corners).reshape(-1, 2, 2).min(axis=2)
    if (scores.max(axis=1) < 0).any():
        at = points[quads[scores.max(axis=1).argmin()]].mean(axis=0)
        raise InputError(f"the quadrilateral at {format_point(at)} crosses itself.")
    second = scores[:, 1] > scores[:, 0] + 1e-6 * np.abs(scores[:, 0])
    return options[np.arange(len(quads)), second.astype(int)].reshape(-1, 3)


def _check(points: Floats, cells: Ints, facets: Ints) -> Ints:
    """Refuse flat cells, branches and folds, and return the boundary facets."""
    corners, dim = points[cells], points.shape[1]
    longest = simplices.edge_lengths(corners).max(axis=1)
    noise = 1e-13 * longest + 4 * np.spacing(np.abs(corners).max(axis=(1, 2)))
    flat = simplices.signed_volumes(corners) <= noise * longest ** (dim - 1)
    if flat.any():
        at = corners[flat.argmax()].mean(axis=0)
        raise InputError(f"it has {flat.sum()} degenerate cells, the first at {format_point(at)}.")
    label = simplices.labels(facets)
    sharing = np.bincount(label)[label]
    if sharing.max() > 2:
        at = points[facets[sharing.argmax()]].mean(axis=0)
        raise InputError(
            f"it is not a manifold: {sharing.max()} cells share the facet at {format_point(at)}."
        )
    # Cells on opposite sides of a facet give it opposite orientations.
    signs = np.tile((-1) ** np.arange(dim + 1), len(cells))
    for i, j in simplices.edge_pairs(dim):
        signs *= np.sign(facets[:, j] - facets[:, i])
    folded = np.abs(np.bincount(label, signs))[label] > 1
    if folded.any():
        at = points[facets[folded.argmax()]].mean(axis=0)
        raise InputError(f"it is folded: two cells overlap at {format_point(at)}.")
    return facets[sharing == 1]


def _tags(
    blocks: list[Block], facets: Ints, names: dict[str, int], warnings: list[str]
) -> tuple[Ints, Ints]:
    """Return the tagged facets, once each, and their tags."""
    dim = facets.shape[1]
    rows = [np.zeros((0, dim + 1), dtype=np.int64)]
    for block in blocks:
        if block.tags is not None and block.shape.corners == dim:
            rows.append(np.column_stack([block.nodes[:, :dim], block.tags])[block.tags >= 0])
    tagged, tags = np.concatenate(rows)[:, :dim], np.concatenate(rows)[:, dim]
    if tags.max(initial=0) > np.iinfo(np.int32).max:
        raise InputError(f"its facet tag {tags.max()} is too large for a 32-bit integer.")

    def listed(some: Ints) -> str:
        name = {tag: f" ({name!r})" for name, tag in names.items()}
        return ", ".join(f"{tag}{name.get(tag, '')}" for tag in np.unique(some))

    stray = simplices.find(tagged, facets[np.isin(facets, tagged).all(axis=1)]) < 0
    if stray.any():
        warnings.append(f"some facets with tag {listed(tags[stray])} belong to no cell.")
    tagged, tags = tagged[~stray], tags[~stray]
    # A facet has one tag. The smaller group is the more specific, as "inlet" is within "all".
    _, group, sizes = np.unique(tags, return_inverse=True, return_counts=True)
    order = np.lexsort([tags, sizes[group]])
    tagged, tags = tagged[order], tags[order]
    _, first, label = np.unique(simplices.labels(tagged), return_index=True, return_inverse=True)
    kept = tags[first][label]
    lost = tags != kept
    if lost.any():
        warnings.append(
            "some facets are in several groups, and keep the tag of the smallest. So tag "
            f"{listed(tags[lost])} does not select those that have {listed(kept[lost])}."
        )
    return tagged[first], tags[first]


def _snap(
    points: Floats, blocks: list[Block], outer: Ints, warnings: list[str]
) -> QuadraticSnap | None:
    """Return the boundary that the middle nodes of second-order cells describe, if it is curved."""
    dim, edges, middles = points.shape[1], [], []
    on_boundary = np.zeros(len(points), dtype=bool)
    on_boundary[outer] = True
    for block in blocks:
        nodes = block.nodes[on_boundary[block.nodes].any(axis=1)]
        if pairs := _EDGES.get((block.shape, nodes.shape[1])):
            edges.append(nodes[:, pairs].reshape(-1, 2))
            middles.append(nodes[:, block.shape.corners :][:, : len(pairs)].ravel())
        elif dim > 1 and nodes.shape[1] > block.shape.corners:
            warnings.append("its cells are of order 3 or more, and only their corners are used.")
    if not edges:
        return None
    wanted = outer[:, simplices.edge_pairs(dim)].reshape(-1, 2)
    rows = simplices.find(wanted, np.concatenate(edges))
    bulges = points[np.concatenate(middles)[rows]] - points[wanted].mean(axis=1)
    bulges[rows < 0] = 0
    lengths = simplices.edge_lengths(points[wanted])[:, 0]
    noise = 1e-9 * lengths + 8 * np.spacing(np.abs(points[wanted]).max())
    curved = (np.linalg.norm(bulges, axis=1) > noise).reshape(len(outer), -1).any(axis=1)
    if not curved.any():
        return None
    return QuadraticSnap(points[outer[curved]], bulges.reshape(len(outer), -1, dim)[curved])
