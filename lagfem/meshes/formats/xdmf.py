"""XDMF files. DOLFINx puts tags and functions in grids of their own, which meshio refuses."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import InputError
from lagfem.meshes import simplices
from lagfem.meshes.formats.raw import Block, RawMesh, Shape, runs, tags_among, unsupported

# Each type's code in a mixed topology, its shape, and its number of nodes.
_TYPES = {
    "polyvertex": (1, Shape.POINT, 1),
    "polyline": (2, Shape.LINE, 2),
    "edge_3": (34, Shape.LINE, 3),
    "triangle": (4, Shape.TRIANGLE, 3),
    "triangle_6": (36, Shape.TRIANGLE, 6),
    "quadrilateral": (5, Shape.QUADRILATERAL, 4),
    "quadrilateral_8": (37, Shape.QUADRILATERAL, 8),
    "quadrilateral_9": (35, Shape.QUADRILATERAL, 9),
    "tetrahedron": (6, Shape.TETRAHEDRON, 4),
    "tetrahedron_10": (38, Shape.TETRAHEDRON, 10),
}
_ALIASES = {"tri_6": "triangle_6", "quad_8": "quadrilateral_8", "tet_10": "tetrahedron_10"}
_CODES = {code: (shape, nodes) for code, shape, nodes in _TYPES.values()}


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
                if block.tags is None and len(fields) == 1:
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
        geometry = grid.findall("Geometry")[0]
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if kind in ("X_Y", "X_Y_Z"):
            return np.column_stack([self._array(item) for item in geometry.findall("DataItem")])
        if kind not in ("X", "XY", "XYZ"):
            raise InputError(f"its geometry is of type {kind}, not a list of points.")
        return self._array(geometry.find("DataItem")).reshape(-1, len(kind))

    def blocks(self, grid: Element) -> list[Block]:
        topology = grid.findall("Topology")[0]
        kind = topology.get("TopologyType", topology.get("Type", ""))
        name = _ALIASES.get(kind.lower(), kind.lower())
        if name != "mixed" and name not in _TYPES:
            raise unsupported(f"type {kind}")
        stream = self._array(topology.find("DataItem")).astype(np.int64)
        base = int(topology.get("BaseOffset", 0))
        if name == "mixed":
            blocks = []
            for run in runs(stream, slice(0, 1), _mixed_width):
                shape, nodes = _CODES[run[0, 0]]
                blocks.append(Block(shape, run[:, -nodes:] - base))
        else:
            _, shape, nodes = _TYPES[name]
            if int(topology.get("NodesPerElement", nodes)) != nodes:
                raise unsupported(f"type {kind} with {topology.get('NodesPerElement')} nodes")
            blocks = [Block(shape, stream.reshape(-1, nodes) - base)]
        count = sum(len(block.nodes) for block in blocks)
        if int(topology.get("NumberOfElements", count)) != count:
            raise InputError("it does not have as many elements as it announces.")
        return blocks

    def fields(self, grid: Element, centre: str, count: int) -> dict[str, Floats]:
        fields = {}
        for attribute in grid.findall("Attribute"):
            if attribute.get("Center", "Node") == centre:
                values = self._array(attribute.find("DataItem"))
                if len(values) == count:
                    fields[attribute.get("Name", "")] = values
        return fields

    def _array(self, item: Element | None) -> Floats:
        if item is not None and (reference := item.get("Reference")):
            target = (item.text or "") if reference == "XML" else reference
            item = self._root.find("." + target.strip().removeprefix("/Xdmf"))
        if item is None or item.get("ItemType", "Uniform") != "Uniform":
            raise InputError("an array is missing, or is computed from others.")
        text, storage = (item.text or "").strip(), item.get("Format", "XML")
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
        import h5py

        try:
            with h5py.File(self._folder / name, "r") as file:
                return np.asarray(file[key])
        except (OSError, KeyError) as error:
            raise InputError(f"its data file {name} is missing or damaged ({error}).") from error


def _mixed_width(record: Ints) -> int:
    if record[0] not in _CODES or (record[0] <= 2 and record[1] != record[0]):
        raise unsupported(f"XDMF's type {record[0]}")
    # Points and lines also state their number of nodes.
    return 1 + int(record[0] <= 2) + _CODES[record[0]][1]
