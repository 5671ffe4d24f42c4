"""VTU files.

Of a file with several pieces meshio keeps only the last, and VTK can abort the process on a
damaged one. So they are parsed here.
"""

import base64
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError
from lagfem.meshes.formats.raw import Block, RawMesh, gmsh_names
from lagfem.meshes.formats.vtk_cells import vtk_blocks

# The closing tag is looked for in this many bytes, which leaves room for blank lines after it.
_TAIL = 4096
_DECOMPRESS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}


def read_vtu(path: Path) -> RawMesh:
    """Read an unstructured grid, joining its pieces."""
    file = _File(path.read_bytes())
    pieces = file.root.findall("UnstructuredGrid/Piece")
    pieces = [piece for piece in pieces if int(piece.attrib["NumberOfCells"])]
    if not pieces:
        raise InputError("it has no cells.")
    parts: list[Floats] = []
    fields = []
    blocks = []
    for piece in pieces:
        count = int(piece.attrib["NumberOfPoints"])
        points = piece.findall("Points/DataArray")[0]
        width = int(points.get("NumberOfComponents", 3))
        blocks += list(_blocks(file, piece, count, start=sum(len(part) for part in parts)))
        parts.append(file.array(points, count * width).reshape(count, width))
        fields.append(file.scalars(piece.findall("PointData/DataArray"), count))
    shared = [name for name in fields[0] if all(name in other for other in fields)]
    point_fields = {name: np.concatenate([piece[name] for piece in fields]) for name in shared}
    raw = RawMesh(np.concatenate(parts), blocks, [], point_fields)
    if len(pieces) > 1:
        # Each piece has its own copy of the points on a seam.
        _, first, copy = np.unique(raw.points, axis=0, return_index=True, return_inverse=True)
        for block in blocks:
            block.nodes = first[copy.ravel()[block.nodes]]
    pairs = file.root.findall("UnstructuredGrid/FieldData/DataArray[@NumberOfTuples='2']")
    raw.names = gmsh_names(file.scalars(pairs, 2), blocks)
    return raw


def _blocks(file: "_File", piece: Element, points: int, start: int) -> Iterator[Block]:
    """Read the cells of a piece whose points are numbered from `start` in the whole mesh."""
    count = int(piece.attrib["NumberOfCells"])
    arrays = {array.get("Name"): array for array in piece.findall("Cells/DataArray")}
    kinds = file.array(arrays["types"], count)
    offsets = np.concatenate([[0], file.array(arrays["offsets"], count).astype(np.int64)])
    nodes = file.array(arrays["connectivity"], offsets[-1]).astype(np.int64)
    if nodes.min() < 0 or nodes.max() >= points:
        raise InputError("a cell refers to a point that the file does not have.")
    cell_fields = file.scalars(piece.findall("CellData/DataArray"), count)
    return vtk_blocks(kinds, offsets, start + nodes, cell_fields)


class _Bytes:
    """Bytes taken in turn, from raw data or from base64 that may restart after a header."""

    def __init__(self, data: bytes, encoded: bool, start: int = 0) -> None:
        self._data = memoryview(data)[start:]
        self._encoded = encoded
        self._spare = b""

    def take(self, count: int) -> bytes:
        """Return the next bytes, decoding only as much as they need."""
        length = 4 * -((len(self._spare) - count) // 3) if self._encoded else count
        chunk = self._data[:length]
        self._data = self._data[length:]
        data = self._spare + (base64.b64decode(chunk) if self._encoded else bytes(chunk))
        if len(data) < count:
            raise InputError("it is damaged: an array is shorter than it announces.")
        self._spare = data[count:]
        return data[:count]


class _File:
    """The XML of a VTU file, and its arrays."""

    def __init__(self, content: bytes) -> None:
        if b"</VTKFile>" not in content[-_TAIL:]:
            raise InputError("it does not end with </VTKFile>, so it is cut short or is not VTU.")
        # Raw appended data are not valid XML.
        self._appended = b""
        self._encoded = False
        if match := re.search(rb"<AppendedData([^>]*)>\s*_", content):
            self._appended = content[match.end() :]
            self._encoded = b"base64" in match[1]
            content = content[: match.start()] + b"</VTKFile>"
        self.root = ElementTree.fromstring(content)
        if self.root.get("type") != "UnstructuredGrid":
            raise InputError(f"it holds a {self.root.get('type')}, not an UnstructuredGrid.")
        self._order: Literal["<", ">"] = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._word = np.dtype(
            self._order + ("u8" if "64" in self.root.get("header_type", "") else "u4")
        )

    def scalars(self, arrays: list[Element], count: int) -> dict[str, Floats]:
        """Return the arrays with one number for each item, other than VTK's own."""
        return {
            array.attrib["Name"]: self.array(array, count)
            for array in arrays
            if int(array.get("NumberOfComponents") or 1) == 1
            and array.get("type") not in ("String", "Bit")
            and not array.get("Name", "vtk").startswith("vtk")
        }

    def array(self, array: Element, count: int) -> Floats:
        """Return an array that must have `count` numbers."""
        kind = np.dtype(array.attrib["type"].lower())
        storage = array.get("format", "ascii")
        text = "".join([array.text or "", *(child.tail or "" for child in array)])
        if storage == "ascii":
            values = np.fromstring(text, float if kind.kind == "f" else np.int64, sep=" ")
        else:
            if storage == "appended":
                source = _Bytes(self._appended, self._encoded, int(array.attrib["offset"]))
            else:
                source = _Bytes("".join(text.split()).encode(), encoded=True)
            values = np.frombuffer(self._unpack(source), kind.newbyteorder(self._order))
        if len(values) != count:
            raise InputError(
                f"it is damaged: the array {array.get('Name', 'Points')!r} has {len(values)} "
                f"numbers, not {count}."
            )
        return values

    def _unpack(self, source: _Bytes) -> bytes:
        """Return the bytes of one array, whose header gives the sizes of its compressed blocks."""

        def words(count: int) -> list[int]:
            return np.frombuffer(source.take(count * self._word.itemsize), self._word).tolist()

        compressor = self.root.get("compressor")
        if not compressor:
            return source.take(words(1)[0])
        if compressor not in _DECOMPRESS:
            raise InputError(f"it is packed by {compressor}. Save it with ZLib, LZMA or none.")
        sizes = words(words(3)[0])
        try:
            return b"".join(_DECOMPRESS[compressor](source.take(size)) for size in sizes)
        except (zlib.error, lzma.LZMAError) as error:
            raise InputError(f"it is damaged: an array cannot be unpacked ({error}).") from error
