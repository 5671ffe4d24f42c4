"""The formats that meshio reads, without its printing, its exits and its endless loops."""

import ctypes
import gzip
import io
import re
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError
from lagfem.meshes.formats.raw import Block, RawMesh, Shape, polygon_shape, tags_among, unsupported

# meshio's names, without the number of nodes at their end.
_SHAPES = {
    "vertex": Shape.POINT,
    "line": Shape.LINE,
    "triangle": Shape.TRIANGLE,
    "quad": Shape.QUADRILATERAL,
    "tetra": Shape.TETRAHEDRON,
}
_SOLIDS = {
    "hexahedron": "hexahedra",
    "wedge": "prisms",
    "pyramid": "pyramids",
    "polyhedron": "polyhedra",
}
# The last words of text files. meshio does not miss them, and reads as far as the file goes.
_ENDINGS = {".mesh": "End", ".vol": "endmesh", ".post": "$FIN", ".dato": "$FIN", ".stl": "endsolid"}
# Where a file announces numbers of elements that meshio does not check.
_COUNTS = {"su2": rb"(?m)^\s*(?:NELEM|MARKER_ELEMS)=\s*(\d+)", "ply": rb"\nelement face (\d+)"}
# Files of which meshio would give a wrong mesh without a word.
_MISREAD = {
    "tecplot": (rb"(?ims)^\s*ZONE\b.*^\s*ZONE\b", "it has several zones. Save it with only one."),
    "nastran": (
        # A coordinate system, and a node that names one: in short, long or free fields.
        rb"(?ms)\A(?=.*^CORD[12])"
        rb"(?=.*^GRID(?:[ \d]{12} {0,7}|\*[ \d]{19} {0,15}|\*? *,[^,]*, *)[1-9])",
        "its nodes are in local coordinate systems. Save it with all nodes in the basic one.",
    ),
}
# meshio's remarks on parts of a file that do not bear on the mesh.
_HARMLESS = "tags of string type|doesn't know|Zone specification|Unknown index|tag data|geomtype"
# A reader that has met the end of its file this often is waiting for a line that never comes.
_MOST_READS_AT_END = 1000

_LOCK = threading.Lock()


def meshio_formats() -> dict[str, list[str]]:
    """Return the formats that meshio can read, by suffix."""
    from meshio._helpers import extension_to_filetypes, reader_map

    return {
        suffix: names
        for suffix, names in extension_to_filetypes.items()
        if all(name in reader_map for name in names)
    }


def read_with_meshio(path: Path, format_name: str) -> RawMesh:
    """Read a file in one of `meshio_formats`, with its tags, its sets and its scalar fields."""
    _refuse_misread(path, format_name)
    mesh, remarks = _load(path, format_name)
    points = np.asarray(mesh.points)
    raw = RawMesh(points, [], point_fields=_scalars(mesh.point_data, len(points)))
    for k, cells in enumerate(mesh.cells):
        nodes = np.asarray(cells.data, dtype=np.int64)
        fields = _scalars({name: parts[k] for name, parts in mesh.cell_data.items()}, len(nodes))
        shape = _shape(cells.type, nodes.shape[-1])
        raw.blocks.append(Block(shape, nodes, tags_among(fields), fields))
    raw.warnings = [f"meshio says: {text}" for text in remarks if not re.search(_HARMLESS, text)]
    raw.point_sets = {name: np.asarray(rows) for name, rows in mesh.point_sets.items()}
    if format_name == "med":
        _add_families(raw, mesh.cell_tags)
    elif format_name == "su2":
        raw.names = _su2_markers(path, points.shape[1] - 1)
    elif format_name == "netgen":
        raw.names = _netgen_names(path, points.shape[1] - 1)
    _check_complete(raw, path, format_name)
    return raw


def _check_complete(raw: RawMesh, path: Path, format_name: str) -> None:
    if format_name in _COUNTS:
        announced = sum(map(int, re.findall(_COUNTS[format_name], path.read_bytes())))
        if announced != sum(len(block.nodes) for block in raw.blocks):
            raise InputError(f"it does not have the {announced} elements that it announces.")
    if ending := _ENDINGS.get(path.suffix.lower()):
        content = path.read_bytes()
        is_text = b"\0" not in content
        if is_text and not re.search(rb"(?im)^\s*%b\b" % re.escape(ending.encode()), content):
            raw.warnings.append(f"it lacks the last line, {ending}, so it may be cut short.")


def _refuse_misread(path: Path, format_name: str) -> None:
    if format_name in _MISREAD:
        pattern, reason = _MISREAD[format_name]
        if re.search(pattern, path.read_bytes()):
            raise InputError(reason)


def _load(path: Path, format_name: str) -> tuple[Any, list[str]]:
    # `meshio.read` would print and exit where the format's own reader raises.
    from meshio._helpers import reader_map

    reader = reader_map[format_name]
    try:
        with _tamed(sys.modules[reader.__module__]) as remarks:
            return reader(str(path)), remarks
    except ImportError as error:
        raise InputError(f"this format needs a further package: pip install {error.name}") from None
    except Exception as error:
        reason = ": ".join(filter(None, [type(error).__name__, str(error).strip()[:200]]))
        raise InputError(
            f"meshio cannot read it in the format {format_name!r} ({reason}). It is damaged, or "
            "uses a part of the format that meshio does not know."
        ) from error


@contextmanager
def _tamed(module: Any) -> Iterator[list[str]]:
    """Collect what one of meshio's readers would print, and make it stop at the end of a file."""
    remarks: list[str] = []
    with _LOCK, ExitStack() as undo:
        undo.enter_context(warnings.catch_warnings(action="ignore"))
        undo.enter_context(patch.object(module, "warn", remarks.append, create=True))
        # Medit's version 1 would round the digits of a text file to single precision.
        undo.enter_context(patch.object(module, "c_float", ctypes.c_double, create=True))
        for opener in (module, sys.modules["meshio._files"]):
            undo.enter_context(patch.object(opener, "open", _open_finite, create=True))
        yield remarks


class _FiniteFile(io.FileIO):
    """A file that raises if it is read again and again at its end."""

    _reads_at_end = 0

    def readinto(self, buffer: Any) -> int:
        count = super().readinto(buffer) or 0
        self._reads_at_end += count == 0
        if self._reads_at_end > _MOST_READS_AT_END:
            raise EOFError("the file is cut short")
        return count


def _open_finite(path: str | Path, mode: str = "r") -> Any:
    file = io.BufferedReader(_FiniteFile(path))
    return file if "b" in mode else io.TextIOWrapper(file, "utf-8", errors="replace")


def _shape(name: str, nodes: int) -> Shape:
    family = name.rstrip("0123456789")
    if family == "polygon":
        return polygon_shape(nodes)
    if family not in _SHAPES:
        raise unsupported(f"type {name}", _SOLIDS.get(family))
    return _SHAPES[family]


def _scalars(arrays: dict[str, Any], count: int) -> dict[str, Floats]:
    return {
        name: np.ravel(values)
        for name, values in arrays.items()
        if np.shape(values) in ((count,), (count, 1)) and np.asarray(values).dtype.kind in "biuf"
    }


def _add_families(raw: RawMesh, families: dict[int, list[str]]) -> None:
    """Turn MED's families into its groups. A family is the elements that are in the same groups."""
    for block in raw.blocks if families else []:
        block.tags = None
        for family, groups in families.items():
            rows = np.flatnonzero(block.fields.get("cell_tags", np.zeros(0)) == family)
            for name in groups:
                raw.element_sets.append((name, Block(block.shape, block.nodes[rows])))


def _su2_markers(path: Path, dim: int) -> list[tuple[int, int, str]]:
    """Return the names of the markers. meshio gives each the number after the one before."""
    names, tag = [], 0
    for name in re.findall(r"(?m)^\s*MARKER_TAG=\s*(.*\S)", path.read_text(errors="replace")):
        tag = int(name) if name.isdecimal() else tag + 1
        names += [] if name.isdecimal() else [(dim, tag, name)]
    return names


def _netgen_names(path: Path, dim: int) -> list[tuple[int, int, str]]:
    """Return the names of the boundaries. Of a name that several share, meshio keeps the last."""
    content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    section = re.search(r"(?m)^bcnames\s+\d+\s+((?:\d.*\n)*)", content.decode(errors="replace"))
    names = re.findall(r"(?m)^(\d+)[ \t]+(.*\S)", section[1] if section else "")
    return [(dim, int(tag), name) for tag, name in names if name != "default"]
