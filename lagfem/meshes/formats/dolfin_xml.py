"""The XML files of legacy DOLFIN. meshio drops their facet markers and refuses intervals."""

import glob
import gzip
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import InputError
from lagfem.meshes import simplices
from lagfem.meshes.formats.raw import Block, RawMesh, Shape, unsupported

_SIMPLICES = [Shape.POINT, Shape.LINE, Shape.TRIANGLE, Shape.TETRAHEDRON]
_SHAPES = dict(zip(("interval", "triangle", "tetrahedron"), _SIMPLICES[1:], strict=True))
_SHAPES["quadrilateral"] = Shape.QUADRILATERAL
# DOLFIN fills what is not marked with the largest unsigned integer.
_UNMARKED = 2**32 - 1


def read_dolfin_xml(path: Path) -> RawMesh:
    """Read a mesh with its markers, and those in files such as `name_facet_region.xml`."""
    mesh = next(_root(path).iter("mesh"), None)
    if mesh is None:
        raise InputError("it is XML, but has no <mesh> as DOLFIN's files do.")
    kind = mesh.attrib["celltype"]
    if kind not in _SHAPES:
        raise unsupported(f"type {kind}", "hexahedra" if kind == "hexahedron" else None)
    shape = _SHAPES[kind]
    points = _table(mesh.findall("vertices")[0], list("xyz"[: int(mesh.attrib["dim"])]))
    cells = _table(mesh.findall("cells")[0], [f"v{k}" for k in range(shape.corners)])
    # DOLFIN numbers a quadrilateral's corners row by row.
    cells = cells[:, [0, 1, 3, 2]] if shape is Shape.QUADRILATERAL else cells
    raw = RawMesh(points, [Block(shape, cells.astype(np.int64))])
    for markers in mesh.findall("domains/mesh_value_collection"):
        _add_values(raw, markers.get("name", "domains"), markers)
    stem = path.name[: path.name.lower().rfind(".xml")] + "_"
    for other in sorted(path.parent.glob(glob.escape(stem) + "*.xml*")):
        name, _, suffix = other.name.removeprefix(stem).partition(".")
        if suffix not in ("xml", "xml.gz"):
            continue
        try:
            root = _root(other)
            collections = root.findall("mesh_value_collection") or root.findall(
                "mesh_function/mesh_value_collection"
            )
            for values in collections or root.findall("mesh_function"):
                _add_values(raw, name, values)
        except (ValueError, LookupError) as error:
            raw.warnings.append(f"{other.name} beside it is not used: {error}")
    return raw


def _root(path: Path) -> Element:
    """Parse an XML file, which may be compressed."""
    try:
        with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
            return ElementTree.parse(file).getroot()
    except (ElementTree.ParseError, EOFError) as error:
        raise InputError(f"it is cut short, or is not XML ({error}).") from error


def _columns(parent: Element, keys: list[str]) -> Floats:
    if len(parent) != int(parent.attrib["size"]):
        raise InputError(f"its <{parent.tag}> does not have as many entries as it announces.")
    rows = [[child.attrib[key] for key in keys] for child in parent]
    return np.array(rows, dtype=float).reshape(-1, len(keys))


def _table(parent: Element, keys: list[str]) -> Floats:
    """Return attributes of the children, in the order of their indices."""
    table = _columns(parent, ["index", *keys])
    table = table[np.argsort(table[:, 0])]
    if not np.array_equal(table[:, 0], np.arange(len(table))):
        raise InputError(f"the indices in its <{parent.tag}> have gaps or repeats.")
    return table[:, 1:]


def _add_values(raw: RawMesh, name: str, values: Element) -> None:
    """Add values on cells or vertices as a field, and whole numbers on facets or cells as tags."""
    cells = raw.blocks[0]
    dim = int(values.attrib["dim"])
    on_facets = dim == cells.shape.dim - 1 and values.get("type") not in ("double", "float", "bool")
    if values.get("type") == "bool" or not (on_facets or dim in (0, cells.shape.dim)):
        return
    if on_facets and cells.shape is Shape.QUADRILATERAL:
        raw.warnings.append("the markers on the facets of its quadrilaterals are not read.")
        return
    # A cell's entities are numbered by its vertices in ascending order.
    ordered = np.sort(cells.nodes, axis=1)
    facets = ordered[:, :, None]
    if dim > 0 and on_facets:
        facets = np.stack([np.delete(ordered, k, axis=1) for k in range(dim + 2)], axis=1)
    count = len(raw.points) if dim == 0 else len(ordered)
    if values.tag == "mesh_value_collection":
        table = _columns(values, ["cell_index", "local_entity", "value"])
        owners, local = table[:, :2].astype(np.int64).T
        numbers = table[:, 2]
        entities = facets[owners, local] if dim < cells.shape.dim else owners[:, None]
    else:
        numbers = _table(values, ["value"])[:, 0]
        if on_facets and dim > 0:
            entities = _numbered_facets(facets.reshape(-1, dim + 1), numbers)
        elif len(numbers) == count:
            entities = np.arange(count)[:, None]
        else:
            raise InputError("it belongs to another mesh.")
    if on_facets:
        tags = np.where(numbers < _UNMARKED, numbers, -1).astype(np.int64)
        raw.blocks.append(Block(_SIMPLICES[dim], entities, tags))
    else:
        field = np.full(count, np.nan)
        field[entities[:, 0]] = numbers
        (cells.fields if dim else raw.point_fields)[name] = field
        if dim and cells.tags is None and values.get("type") not in ("double", "float"):
            cells.tags = np.where(field < _UNMARKED, field, -1).astype(np.int64)


def _numbered_facets(facets: Ints, markers: Floats) -> Ints:
    """Return the facets in the order of a mesh function, which the file does not state.

    Versions of DOLFIN number facets by their vertices, or as they first appear in the cells. An
    order is trusted only if it alone leaves all inner facets with the same marker.
    """
    by_vertices, first, cells = np.unique(facets, axis=0, return_index=True, return_counts=True)
    if len(markers) != len(by_vertices):
        raise InputError("it belongs to another mesh.")
    orders = [np.arange(len(first)), np.argsort(first)]
    fitting = [by_vertices[o] for o in orders if len(np.unique(markers[cells[o] > 1])) <= 1]
    if not fitting or (markers[simplices.find(fitting[0], fitting[-1])] != markers).any():
        raise InputError(
            "it lists facets by DOLFIN's own numbers, which cannot be recovered here. Read the "
            "mesh file that it was converted from."
        )
    return fitting[0]
