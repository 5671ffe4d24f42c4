"""XDMF files. DOLFINx puts tags and functions in grids of their own, which meshio refuses."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import InputError
from lagfem.meshes import simplices
from lagfem.meshes.formats.raw import (
    Block,
    RawMesh,
    Shape,
    polygon_shape,
    runs,
    tags_among,
    unsupported,
)

# A type's name may end in its number of nodes, as in Tetrahedron_20.
_SHAPES = {
    Shape.POINT: ("polyvertex",),
    Shape.LINE: ("edge", "polyline"),
    Shape.TRIANGLE: ("triangle", "tri"),
    Shape.QUADRILATERAL: ("quadrilateral", "quad"),
    Shape.TETRAHEDRON: ("tetrahedron", "tet"),
}
_SOLIDS = {"hex": "hexahedra", "wedge": "prisms", "pyramid": "pyramids", "polyhedron": "polyhedra"}
# The types in a mixed topology. The first three are followed by their number of nodes.
_CODES = {
    **{1: "Polyvertex", 2: "Polyline", 3: "Polygon", 4: "Triangle", 5: "Quadrilateral"},
    **{6: "Tetrahedron", 7: "Pyramid", 8: "Wedge", 9: "Hexahedron", 16: "Polyhedron"},
    **{34: "Edge_3", 35: "Quadrilateral_9", 36: "Triangle_6", 37: "Quadrilateral_8"},
    **{38: "Tetrahedron_10", 39: "Pyramid_13", 40: "Wedge_15", 41: "Wedge_18"},
    **{48: "Hexahedron_20", 49: "Hexahedron_24", 50: "Hexahedron_27"},
}
_COUNTED = (1, 2, 3)


def read_xdmf(path: Path) -> RawMesh:
    """Read the one mesh of an XDMF file, with its tags and the last values of its fields."""
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise InputError(f"it is cut short, or is not XML ({error}).") from error
    file = _File(path, root)
    grids = [grid for domain in root.findall("Domain") for grid in _latest(domain)]
    # In a time series, only the first step may hold the mesh that later ones include.
    owners = [grid for grid in grids or root.iter("Grid") if _has_mesh(grid)]
    owners = owners or [grid for grid in root.iter("Grid") if _has_mesh(grid)][:1]
    if not owners:
        raise InputError("it has no grid with both a Topology and a Geometry.")
    points = file.points(owners[0])
    if any(not np.array_equal(points, file.points(other)) for other in owners[1:]):
        names = ", ".join(repr(grid.get("Name")) for grid in owners)
        raise InputError(f"it holds several meshes ({names}). Save one to a file of its own.")

    raw = RawMesh(points, file.blocks(owners[0]), list(_names(root)))
    main = list(raw.blocks)
    for grid in grids:
        blocks = main if grid is owners[0] or grid.find("Topology") is None else file.blocks(grid)
        raw.point_fields |= file.fields(grid, "Node", len(points))
        fields = file.fields(grid, "Cell", sum(len(block.nodes) for block in blocks))
        start = 0
        for block in blocks:
            block.fields |= {k: v[start : start + len(block.nodes)] for k, v in fields.items()}
            start += len(block.nodes)
            block.tags = tags_among(block.fields)
            if blocks is not main:
                if block.tags is None and len(fields) == 1 and block.shape.dim < main[0].shape.dim:
                    block.tags = next(iter(block.fields.values())).astype(np.int64)
                _attach(raw, main, block)
    return raw


def _attach(raw: RawMesh, main: list[Block], block: Block) -> None:
    """Add another grid's elements. If they are the mesh's own cells, add only their values."""
    same = main[0]
    if len(main) == 1 and same.nodes.shape[1] == block.nodes.shape[1] and same.shape is block.shape:
        rows = simplices.find(same.nodes, block.nodes)
        if (rows >= 0).sum() == len(block.nodes):
            same.fields |= {k: np.append(v, np.nan)[rows] for k, v in block.fields.items()}
            if same.tags is None and block.tags is not None:
                same.tags = np.append(block.tags, -1)[rows]
            return
    raw.blocks.append(block)


def _has_mesh(grid: Element) -> bool:
    return grid.find("Topology") is not None and grid.find("Geometry") is not None


def _latest(parent: Element) -> Iterator[Element]:
    """Yield the plain grids, taking only the last step of a time series."""
    grids = parent.findall("Grid")
    for grid in grids[-1:] if parent.get("CollectionType") == "Temporal" else grids:
        yield from [grid] if grid.find("Grid") is None else _latest(grid)


def _names(root: Element) -> Iterator[tuple[int, int, str]]:
    """Yield the names of groups, as meshio writes them."""
    for note in root.iter("Information"):
        if note.text and note.text.strip().startswith("<main"):
            for entry in ElementTree.fromstring(note.text):
                yield int(entry.attrib["dim"]), int(entry.text or ""), entry.attrib["key"]


class _File:
    """The arrays of an XDMF file."""

    def __init__(self, path: Path, root: Element) -> None:
        self._folder = path.parent
        self._root = root

    def points(self, grid: Element) -> Floats:
        """Return the positions of a grid's nodes."""
        geometry = grid.findall("Geometry")[0]
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if kind in ("X_Y", "X_Y_Z"):
            return np.column_stack([self._array(item) for item in geometry.findall("DataItem")])
        if kind not in ("X", "XY", "XYZ"):
            raise InputError(f"its geometry is of type {kind}, not a list of points.")
        return self._array(geometry.find("DataItem")).reshape(-1, len(kind))

    def blocks(self, grid: Element) -> list[Block]:
        """Return a grid's elements, in blocks of one shape."""
        topology = grid.findall("Topology")[0]
        kind = topology.get("TopologyType", topology.get("Type", ""))
        if kind.lower() != "mixed":
            _, nodes = _type(kind, int(topology.get("NodesPerElement", 0)))
        stream = self._array(topology.find("DataItem")).astype(np.int64)
        base = int(topology.get("BaseOffset", 0))
        if kind.lower() == "mixed":
            blocks = [_block(name, table - base) for name, table in _mixed(stream)]
        else:
            blocks = [_block(kind, stream.reshape(-1, nodes) - base)]
        count = sum(len(block.nodes) for block in blocks)
        if int(topology.get("NumberOfElements", count)) != count:
            raise InputError("it does not have as many elements as it announces.")
        return blocks

    def fields(self, grid: Element, centre: str, count: int) -> dict[str, Floats]:
        """Return the arrays that have one value for each of a grid's `count` nodes or cells."""
        fields = {}
        for attribute in grid.findall("Attribute"):
            if attribute.get("Center", "Node") == centre:
                values = self._array(attribute.find("DataItem"))
                if len(values) == count:
                    fields[attribute.get("Name", "")] = values
        return fields

    def _array(self, item: Element | None) -> Floats:
        """Return an item's values as a flat array, from the XML, HDF5 or a binary file."""
        if item is not None and (reference := item.get("Reference")):
            target = (item.text or "") if reference == "XML" else reference
            item = self._root.find("." + target.strip().removeprefix("/Xdmf"))
        if item is None or item.get("ItemType", "Uniform") != "Uniform":
            raise InputError("an array is missing, or is computed from others.")
        text = (item.text or "").strip()
        storage = item.get("Format", "XML")
        kind = item.get("DataType", item.get("NumberType", "Float"))
        if storage == "XML":
            values = np.fromstring(text, sep=" ")
            values = values if kind == "Float" else values.astype(np.int64)
        elif storage == "HDF":
            values = self._dataset(*text.rsplit(":", 1))
        elif storage == "Binary":
            order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
            code = {"Float": "f", "Int": "i", "UInt": "u"}[kind] + item.get("Precision", "4")
            values = np.fromfile(self._folder / text, order + code, offset=int(item.get("Seek", 0)))
        else:
            raise InputError(f"it stores an array in the unknown format {storage!r}.")
        if values.size != np.prod([int(n) for n in item.attrib["Dimensions"].split()]):
            raise InputError("an array does not have the size that it announces.")
        return values.ravel()

    def _dataset(self, name: str, key: str) -> Floats:
        """Return an array of an HDF5 file in the same folder."""
        import h5py

        try:
            with h5py.File(self._folder / name, "r") as file:
                return np.asarray(file[key])
        except (OSError, KeyError) as error:
            raise InputError(f"its data file {name} is missing or damaged ({error}).") from error


def _type(name: str, stated: int) -> tuple[Shape, int]:
    """Return a type's shape and its number of nodes. `stated` is 0 if the file gives none."""
    family, digits = re.findall(r"^([a-z]*)_?(.*)", name.lower())[0]
    if family == "polygon" and stated:
        return polygon_shape(stated), stated
    shape = next((shape for shape, names in _SHAPES.items() if family in names), None)
    if shape is None:
        solids = next((solids for key, solids in _SOLIDS.items() if family.startswith(key)), None)
        raise unsupported(f"type {name}", solids)
    return shape, stated or int(digits or shape.corners)


def _block(name: str, nodes: Ints) -> Block:
    if name.lower() == "polyline" and nodes.shape[1] > 2:
        raise InputError("it has polylines of more than two points. Save each segment as a cell.")
    return Block(_type(name, nodes.shape[1])[0], nodes)


def _mixed(stream: Ints) -> Iterator[tuple[str, Ints]]:
    """Yield the type and the nodes of each run of like elements."""

    def width(record: Ints) -> int:
        if record[0] not in _CODES:
            raise unsupported(f"XDMF's type {record[0]}")
        return 2 + record[1] if record[0] in _COUNTED else 1 + _type(_CODES[record[0]], 0)[1]

    def key(record: Ints) -> slice:
        return slice(0, 2 if record[0] in _COUNTED else 1)

    for run in runs(stream, key, width):
        yield _CODES[run[0, 0]], run[:, key(run[0]).stop :]
