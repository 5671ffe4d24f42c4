"""The formats that meshio reads, with what it leaves out and a check of what it gives."""

import gzip
import re
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError
from lagfem.meshes.formats.meshio_call import load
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
_ONLY_WRITTEN = ".svg"


def meshio_formats() -> dict[str, list[str]]:
    """Return the formats that meshio can read, by suffix."""
    known = meshio.extension_to_filetypes
    return {suffix: names for suffix, names in known.items() if names and suffix != _ONLY_WRITTEN}


def read_with_meshio(path: Path, format_name: str) -> RawMesh:
    """Read a file in one of `meshio_formats`, with its tags, its sets and its scalar fields."""
    _refuse_misread(path, format_name)
    mesh, remarks = load(path, format_name)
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
        dim = points.shape[1]
        raw.names = _netgen_names(path, "bcnames", dim - 1) + _netgen_names(path, "materials", dim)
    _check_complete(raw, path, format_name)
    return raw


def _check_complete(raw: RawMesh, path: Path, format_name: str) -> None:
    """Refuse a file with fewer elements than it announces, and warn if its last line is missing."""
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


def _shape(name: str, nodes: int) -> Shape:
    """Return the shape that one of meshio's names stands for, or refuse it."""
    family = name.rstrip("0123456789")
    if family == "polygon":
        return polygon_shape(nodes)
    if family not in _SHAPES:
        raise unsupported(f"type {name}", _SOLIDS.get(family))
    return _SHAPES[family]


def _scalars(arrays: dict[str, Any], count: int) -> dict[str, Floats]:
    """Pick the arrays that have one number for each of `count` points or cells."""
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
    names = []
    tag = 0
    for name in re.findall(r"(?m)^\s*MARKER_TAG=\s*(.*\S)", path.read_text(errors="replace")):
        if name.isdecimal():
            tag = int(name)
        else:
            tag += 1
            names.append((dim, tag, name))
    return names


def _netgen_names(path: Path, kind: str, dim: int) -> list[tuple[int, int, str]]:
    """Return the names in one section. Of a name that several share, meshio keeps the last."""
    content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    section = re.search(rf"(?m)^{kind}\s+\d+\s+((?:\d.*\n)*)", content.decode(errors="replace"))
    names = re.findall(r"(?m)^(\d+)[ \t]+(.*\S)", section[1] if section else "")
    return [(dim, int(tag), name) for tag, name in names if name != "default"]
