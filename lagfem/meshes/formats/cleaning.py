"""From what a file holds to a valid mesh of simplices, or to the reason why there is none."""

from dataclasses import dataclass

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import InputError, format_point
from lagfem.meshes import simplices
from lagfem.meshes.formats.polygons import split
from lagfem.meshes.formats.raw import Block, RawMesh, Shape
from lagfem.meshes.formats.tags import cell_tags, facet_tags
from lagfem.meshes.mesh import MeshData
from lagfem.meshes.sizing import MAX_CELLS
from lagfem.meshes.snapping import QuadraticSnap

# The edges whose middle nodes follow the corners of a second-order element, by its node count.
_SIDES = [(0, 1), (1, 2), (2, 3), (3, 0)]
_EDGES = {
    (Shape.TRIANGLE, 6): [(0, 1), (1, 2), (2, 0)],
    (Shape.TRIANGLE, 7): [(0, 1), (1, 2), (2, 0)],
    (Shape.QUADRILATERAL, 8): _SIDES,
    (Shape.QUADRILATERAL, 9): _SIDES,
    (Shape.TETRAHEDRON, 10): [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)],
}
_QUADRATIC_LINEAR = (Shape.QUADRILATERAL, 6)

# A coordinate counts as constant if it varies by this fraction of the extent: single precision.
_OUT_OF_PLANE = 1e-7
# A cell is degenerate if its height is this fraction of its longest edge, near round-off.
_FLATTEST = 1e-13
# An edge is curved if its middle node is off by this fraction of its length, above printed digits.
_LEAST_BULGE = 1e-9
# Far from the origin each of those tests allows for this many units of round-off in a position.
_PLANE_ULPS = 16
_FLAT_ULPS = 4
_BULGE_ULPS = 8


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

    warnings = list(raw.warnings)
    tagged, tags, names = facet_tags(raw, facets, outer, warnings)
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
    data.cell_tags, data.cell_names = cell_tags(raw, cells, points)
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
    noise = _OUT_OF_PLANE * spread.max() + _PLANE_ULPS * np.spacing(np.abs(own).max(axis=0))
    if (spread > noise)[dim:].any():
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
    """Return the cells without repeats and with polygons split, and their fields."""
    names = list(dict.fromkeys(name for block in blocks for name in block.fields))
    cells = []
    values = []
    for corners in dict.fromkeys(block.corners for block in blocks):
        alike = [block for block in blocks if block.corners == corners]
        nodes = np.concatenate([block.nodes[:, :corners] for block in alike])
        table = np.full((len(nodes), len(names)), np.nan)
        for k, name in enumerate(names):
            parts = [b.fields.get(name, np.full(len(b.nodes), np.nan)) for b in alike]
            table[:, k] = np.concatenate(parts)
        # Format 2.2 repeats a cell for each physical group that it is in.
        once = np.sort(np.unique(simplices.labels(nodes), return_index=True)[1])
        nodes = nodes[once]
        table = table[once]
        if corners > points.shape[1] + 1:
            nodes = split(points, nodes)
            table = np.repeat(table, corners - 2, axis=0)
        cells.append(nodes)
        values.append(table)
    return np.concatenate(cells), dict(zip(names, np.concatenate(values).T, strict=True))


def _check(points: Floats, cells: Ints, facets: Ints) -> Ints:
    """Refuse flat cells, branches and folds, and return the boundary facets."""
    corners = points[cells]
    dim = points.shape[1]
    longest = simplices.edge_lengths(corners).max(axis=1)
    noise = _FLATTEST * longest + _FLAT_ULPS * np.spacing(np.abs(corners).max(axis=(1, 2)))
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


def _snap(
    points: Floats, blocks: list[Block], outer: Ints, warnings: list[str]
) -> QuadraticSnap | None:
    """Return the boundary that the middle nodes of second-order cells describe, if it is curved."""
    dim = points.shape[1]
    edges = []
    middles = []
    on_boundary = np.zeros(len(points), dtype=bool)
    on_boundary[outer] = True
    for block in blocks:
        nodes = block.nodes[on_boundary[block.nodes].any(axis=1)]
        if pairs := _EDGES.get((block.shape, nodes.shape[1])):
            edges.append(nodes[:, pairs].reshape(-1, 2))
            middles.append(nodes[:, block.shape.corners :][:, : len(pairs)].ravel())
        elif block.curves_lost or (block.shape, nodes.shape[1]) == _QUADRATIC_LINEAR:
            warnings.append("only the corners of its curved cells are used.")
        elif dim > 1 and nodes.shape[1] > block.corners:
            warnings.append("its cells are of order 3 or more, and only their corners are used.")
    if not edges:
        return None
    wanted = outer[:, simplices.edge_pairs(dim)].reshape(-1, 2)
    rows = simplices.find(wanted, np.concatenate(edges))
    bulges = points[np.concatenate(middles)[rows]] - points[wanted].mean(axis=1)
    bulges[rows < 0] = 0
    lengths = simplices.edge_lengths(points[wanted])[:, 0]
    noise = _LEAST_BULGE * lengths + _BULGE_ULPS * np.spacing(np.abs(points[wanted]).max())
    curved = (np.linalg.norm(bulges, axis=1) > noise).reshape(len(outer), -1).any(axis=1)
    if not curved.any():
        return None
    return QuadraticSnap(points[outer[curved]], bulges.reshape(len(outer), -1, dim)[curved])
