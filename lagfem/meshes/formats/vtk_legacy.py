"""Legacy VTK files. meshio drops strips and polylines, and refuses POLYDATA and recent grids."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import InputError
from lagfem.meshes.formats import vtk_cells
from lagfem.meshes.formats.raw import RawMesh, gmsh_names, runs, unsupported
from lagfem.meshes.sizing import MAX_CELLS

_NUMBER_TYPES = {
    "float": "f4",
    "double": "f8",
    "char": "i1",
    "signed_char": "i1",
    "unsigned_char": "u1",
    "short": "i2",
    "unsigned_short": "u2",
    "int": "i4",
    "unsigned_int": "u4",
    "long": "i8",
    "unsigned_long": "u8",
    "vtkidtype": "i4",
}
# The sections of POLYDATA, in the order in which its cells are numbered.
_POLYDATA = {
    "VERTICES": vtk_cells.POLY_VERTEX,
    "LINES": vtk_cells.POLY_LINE,
    "POLYGONS": vtk_cells.POLYGON,
    "TRIANGLE_STRIPS": vtk_cells.STRIP,
}
_AXES = ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES")
_COMPONENTS = {
    "VECTORS": 3,
    "NORMALS": 3,
    "TENSORS": 9,
    "TENSORS6": 6,
    "GLOBAL_IDS": 1,
    "PEDIGREE_IDS": 1,
    "EDGE_FLAGS": 1,
}


def read_legacy_vtk(path: Path) -> RawMesh:
    """Read a data set of any type, as text or binary."""
    file = _File(path.read_bytes())
    dataset = file.words()[-1].upper()
    grid: dict[str, Floats] = {}
    points = np.zeros((0, 3))
    kinds = np.zeros(0)
    cells = {}
    data: dict[str, dict[str, Floats]] = {"DATASET": {}, "POINT_DATA": {}, "CELL_DATA": {}}
    owner = "DATASET"
    count = 0
    while words := file.words():
        keyword = words[0].upper()
        if keyword == "POINTS":
            points = file.numbers(3 * int(words[1]), words[2]).reshape(-1, 3)
        elif keyword == "CELLS" or keyword in _POLYDATA:
            cells[keyword] = _cells(file, int(words[1]), int(words[2]))
        elif keyword == "CELL_TYPES":
            kinds = file.numbers(int(words[1]), "int")
        elif keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
            grid[keyword.replace("ASPECT_RATIO", "SPACING")] = np.array(words[1:], dtype=float)
        elif keyword in _AXES:
            grid[keyword] = file.numbers(int(words[1]), words[2])
        elif keyword in data:
            owner = keyword
            count = int(words[1])
        else:
            data[owner] |= _arrays(file, words, count)
    if "DIMENSIONS" in grid:
        counts = grid["DIMENSIONS"].astype(np.int64)
        kinds, cells["CELLS"] = _grid_cells(counts)
        points = points if dataset == "STRUCTURED_GRID" else _grid_points(counts, grid)
        if len(points) != counts.prod():
            raise InputError("it is damaged: its points do not match its DIMENSIONS.")
    if not cells:
        raise InputError("it has no cells.")
    present = [name for name in ("CELLS", *_POLYDATA) if name in cells]
    sizes, nodes = (np.concatenate([cells[name][k] for name in present]) for k in (0, 1))
    if "CELLS" not in cells:
        kinds = np.concatenate([np.full(len(cells[n][0]), _POLYDATA[n]) for n in present])
    on_points = _scalars(data["POINT_DATA"], len(points))
    on_cells = _scalars(data["CELL_DATA"], len(sizes))
    blocks = list(vtk_cells.vtk_blocks(kinds, np.append(0, np.cumsum(sizes)), nodes, on_cells))
    return RawMesh(points, blocks, gmsh_names(data["DATASET"], blocks), on_points)


class _File:
    """The lines of keywords and the arrays of a file, taken in turn."""

    def __init__(self, content: bytes) -> None:
        self._content = content.split(b"\n", 2)[-1]  # After the version and the title.
        self._position = 0
        storage = " ".join(self.words()).upper()
        if storage not in ("ASCII", "BINARY"):
            raise InputError("its third line must be ASCII or BINARY, as in a legacy VTK file.")
        self.binary = storage == "BINARY"

    def words(self) -> list[str]:
        """Take the next line that is not blank, or nothing at the end of the file."""
        self._take(rb"(?s)\s*METADATA\s*?\n(?:.*?\n)??\r?\n")
        return self._take(rb"\s*[^\n]*\n?").decode(errors="replace").split()

    def skip_line(self, keyword: bytes) -> bytes:
        """Take the next line only if it starts with this keyword."""
        return self._take(rb"(?i)\s*" + keyword + rb"\b[^\n]*\n")

    def numbers(self, count: int, type_name: str) -> Floats:
        """Take an array. Those of text and of bits are passed over, and come back as NaN."""
        name = type_name.lower()
        if name in ("string", "utf8_string", "bit"):
            self._skip_array(count, name)
            return np.full(count, np.nan)
        kind = np.dtype(_NUMBER_TYPES.get(name, name.removeprefix("vtktype")))
        if self.binary:
            values = np.frombuffer(self._bytes(count * kind.itemsize), kind.newbyteorder(">"))
        else:
            text = self._take(rb"(?i)(?:\s*+[-+]?+(?:[\d.][-+\d.e]*+|nan\b|inf\b)){0,%d}+" % count)
            values = np.fromstring(text, sep=" ")
        if len(values) != count:
            raise InputError("it is cut short or damaged: an array is shorter than it announces.")
        return values.astype(float if kind.kind == "f" else np.int64)

    def _skip_array(self, count: int, name: str) -> None:
        """Pass over an array of bits or of texts."""
        if not self.binary:
            self._take((rb"(?:\s*\d){%d}+" if name == "bit" else rb"(?:[^\n]*\n){%d}+") % count)
        elif name == "bit":
            self._bytes(-(-count // 8))
        else:
            for _ in range(count):
                # The first two bits say how many bytes hold the length of the text.
                first = self._bytes(1)[0]
                rest = self._bytes((7, 3, 1, 0)[first >> 6])
                self._bytes(int.from_bytes(bytes([first & 0b111111]) + rest))

    def _bytes(self, count: int) -> bytes:
        if not 0 <= count <= len(self._content) - self._position:
            raise InputError("it is cut short or damaged: an array is shorter than it announces.")
        self._position += count
        return self._content[self._position - count : self._position]

    def _take(self, pattern: bytes) -> bytes:
        match = re.compile(pattern).match(self._content, self._position)
        return self._bytes(match.end() - self._position if match else 0)


def _cells(file: _File, count: int, length: int) -> tuple[Ints, Ints]:
    """Return the number of nodes in each cell, and all the nodes."""
    if heading := file.skip_line(b"OFFSETS"):
        offsets = file.numbers(count, heading.split()[1].decode())
        return np.diff(offsets), file.numbers(length, file.words()[1])
    # Before version 5, each cell starts with its number of nodes.
    tables = list(runs(file.numbers(length, "int"), slice(0, 1), lambda cell: 1 + cell[0]))
    tables.append(np.zeros((0, 1), dtype=np.int64))
    sizes = np.concatenate([table[:, 0] for table in tables])
    if len(sizes) != count:
        raise InputError(f"it does not have the {count} cells that it announces.")
    return sizes, np.concatenate([table[:, 1:].ravel() for table in tables])


def _grid_cells(counts: Ints) -> tuple[Ints, tuple[Ints, Ints]]:
    """Return the types, sizes and nodes of the cells of a grid with this many points each way."""
    dim = (counts > 1).sum()
    total = counts.prod(dtype=float)
    if dim == 3:
        raise unsupported("a 3D grid", "hexahedra")
    if total > MAX_CELLS:
        raise InputError(f"it has about {total:.2g} cells, and the limit is {MAX_CELLS:,}.")
    index = np.arange(counts.prod()).reshape(counts[counts > 1][::-1])
    if dim == 2:
        corners = [index[:-1, :-1], index[:-1, 1:], index[1:, :-1], index[1:, 1:]]
    else:
        corners = [index.ravel()[:-1], index.ravel()[1:]]
    kind = vtk_cells.PIXEL if dim == 2 else vtk_cells.POLY_LINE
    count = corners[0].size
    return np.full(count, kind), (np.full(count, len(corners)), np.stack(corners, -1).ravel())


def _grid_points(counts: Ints, grid: dict[str, Floats]) -> Floats:
    """Return the points of a grid that is given by its axes, or by an origin and a spacing."""
    origin = grid.get("ORIGIN", np.zeros(3))
    spacing = grid.get("SPACING", np.ones(3))
    axes = [origin[k] + spacing[k] * np.arange(counts[k]) for k in range(3)]
    axes = [grid[name] for name in _AXES] if grid.keys() & _AXES else axes
    return np.column_stack([x.ravel(order="F") for x in np.meshgrid(*axes, indexing="ij")])


def _arrays(file: _File, words: list[str], count: int) -> dict[str, Floats]:
    """Take one section of data. Return its named arrays, with a column for each component."""
    keyword = words[0].upper()
    arrays = {}
    if keyword == "FIELD":
        for _ in range(int(words[2])):
            if (heading := file.words()) != ["NULL_ARRAY"]:
                name = heading[0]
                width = int(heading[1])
                rows = int(heading[2])
                arrays[unquote(name)] = file.numbers(rows * width, heading[3]).reshape(rows, width)
    elif keyword == "SCALARS":
        width = int(words[3]) if len(words) > 3 else 1
        file.skip_line(b"LOOKUP_TABLE")
        arrays[unquote(words[1])] = file.numbers(count * width, words[2]).reshape(count, width)
    elif keyword in _COMPONENTS:
        file.numbers(count * _COMPONENTS[keyword], words[2])
    elif keyword == "TEXTURE_COORDINATES":
        file.numbers(count * int(words[2]), words[3])
    elif keyword in ("COLOR_SCALARS", "LOOKUP_TABLE"):
        rows = count if keyword == "COLOR_SCALARS" else len("RGBA")
        file.numbers(rows * int(words[2]), "unsigned_char" if file.binary else "float")
    else:
        raise InputError(f"it is damaged: {words[0]!r:.40} stands where a keyword should.")
    return arrays


def _scalars(arrays: dict[str, Floats], count: int) -> dict[str, Floats]:
    """Pick the user's arrays that have one number for each of `count` points or cells."""
    if any(len(values) != count for values in arrays.values()):
        raise InputError("it is damaged: its data do not match its numbers of points and cells.")
    return {
        name: values[:, 0]
        for name, values in arrays.items()
        if values.shape[1] == 1 and not name.startswith("vtk") and not np.isnan(values).all()
    }
