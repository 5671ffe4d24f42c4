"""One frame in VTK's XML formats: a .vtu file, or a .pvtu file that lists several."""

import json
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from html import escape
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from lagfem.base.atomic import PathLike, replacing
from lagfem.base.errors import InputError
from lagfem.base.parallel import Comm, on_root
from lagfem.fem.symmetry import checked_symmetry
from lagfem.results.frame import Frame, Notes, gather, join

_CELL_TYPES = {1: "line", 2: "triangle", 3: "tetra"}
# No species or field has a dot in its name.
_PREFIX = "lagfem."

_PVTU = """\
<?xml version="1.0"?>
<VTKFile type="PUnstructuredGrid" version="0.1">
<PUnstructuredGrid GhostLevel="0">
{time}
<PPoints><PDataArray type="Float64" Name="Points" NumberOfComponents="3"/></PPoints>
<PPointData><PDataArray type="Float64" Name="nodal_density"/>{named}</PPointData>
<PCellData Scalars="density">
<PDataArray type="Float64" Name="density"/>
<PDataArray type="Float64" Name="quality"/>
<PDataArray type="Int64" Name="{cell}"/>
</PCellData>
{pieces}
</PUnstructuredGrid>
</VTKFile>
"""


def write_frame(comm: Comm, frame: Frame, path: PathLike) -> None:
    """Gather the frame into one .vtu file, atomically. Collective.

    The file has the cell data `density`, `quality` and `cell` (the parent), the point data
    `nodal_density` and that of each species and field, and the field data `TimeValue` and
    `remeshings`. If a species or field is called `cell` or `remeshings`, it keeps that name, and
    the other array has `lagfem.` before its own.
    """
    if Path(path).suffix.lower() != ".vtu":
        raise InputError(f"A frame is written as a .vtu file, which {path} is not.")
    whole = gather(comm, frame)
    on_root(comm, lambda: write_vtu(whole or frame, Path(path)))


def read_frame(path: PathLike) -> Frame:
    """Read a whole frame from a .vtu or .pvtu file that lagfem wrote."""
    path = Path(path)
    if path.suffix.lower() == ".vtu":
        return _read_vtu(path)
    if path.suffix.lower() != ".pvtu":
        raise InputError(f"A frame is read from a .vtu or .pvtu file, which {path} is not.")
    return join([_read_vtu(piece) for piece in read_pvtu(path)[1]])


def write_vtu(frame: Frame, path: Path) -> None:
    """Write this process's frame, atomically."""
    import meshio

    if not len(frame.cells):
        raise InputError(f"The frame for {path} has no cells.")
    points = np.zeros((len(frame.points), 3))
    points[:, : frame.dim] = frame.points
    mesh = meshio.Mesh(
        points,
        [(_CELL_TYPES[frame.dim], frame.cells.astype(np.int64))],
        point_data={"nodal_density": frame.nodal_density.astype(np.float64), **frame.named},
        cell_data={
            "density": [frame.density.astype(np.float64)],
            "quality": [frame.quality.astype(np.float64)],
            _own_name("cell", frame.named): [frame.parent.astype(np.int64)],
        },
    )
    with replacing(path) as temporary:
        meshio.vtu.write(temporary, mesh)
        # meshio reads field data, but does not write it.
        tag = b"<UnstructuredGrid>"
        numbers = {"TimeValue": frame.t}
        if frame.generation is not None:
            numbers[_own_name("remeshings", frame.named)] = frame.generation
        notes = json.dumps({"label": frame.label, **asdict(frame.notes)})
        stamped = tag + f"\n{_field_data(numbers)}\n<!-- lagfem {notes} -->".encode()
        temporary.write_bytes(temporary.read_bytes().replace(tag, stamped, 1))


def write_pvtu(t: float, pieces: Sequence[str], path: Path, names: Collection[str] = ()) -> None:
    """List the .vtu files beside `path` that make up the frame at time `t`, atomically."""
    if not pieces:
        raise InputError(f"The frame for {path} has no cells.")
    sources = "\n".join(f'<Piece Source="{escape(piece)}"/>' for piece in pieces)
    named = "".join(f'<PDataArray type="Float64" Name="{escape(name)}"/>' for name in names)
    time = _field_data({"TimeValue": t})
    text = _PVTU.format(time=time, pieces=sources, named=named, cell=_own_name("cell", names))
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def read_pvtu(path: Path) -> tuple[float, list[Path]]:
    """Return the time of a .pvtu file and the files it lists."""
    with reading(path):
        root = ElementTree.parse(path).getroot()
        pieces = [path.parent / piece.attrib["Source"] for piece in root.iter("Piece")]
        if not pieces:
            raise ValueError("it lists no pieces")
        return float(root.findtext(".//DataArray[@Name='TimeValue']", "")), pieces


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a parser raises on a missing or damaged file into an error that names it."""
    try:
        yield
    except MemoryError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    except Exception as error:
        raise InputError(f"{path} is damaged, or lagfem did not write it: {error!r}.") from error


def _read_vtu(path: Path) -> Frame:
    """Read back a frame, or one rank's part of it."""
    import meshio

    with reading(path):
        # Not meshio.read, which exits the process on a damaged file.
        mesh = meshio.vtu.read(path)
        (block,) = mesh.cells
        dim = {name: dim for dim, name in _CELL_TYPES.items()}[block.type]
        cell_data = {n.removeprefix(_PREFIX): values for n, values in mesh.cell_data.items()}
        count = mesh.field_data.get(_PREFIX + "remeshings", mesh.field_data.get("remeshings"))
        comment = re.search(rb"<!-- lagfem (.*) -->", path.read_bytes())
        notes = json.loads(comment[1]) if comment else {}
        label = notes.pop("label", "density")
        notes["symmetry"] = checked_symmetry(notes.get("symmetry"), dim)
        return Frame(
            label=label,
            notes=Notes(**notes),
            t=float(mesh.field_data["TimeValue"].item()),
            points=np.array(mesh.points[:, :dim]),
            cells=block.data,
            density=cell_data["density"][0],
            nodal_density=mesh.point_data["nodal_density"],
            quality=cell_data["quality"][0],
            parent=cell_data["cell"][0],
            generation=None if count is None else int(count.item()),
            named={n: values for n, values in mesh.point_data.items() if n != "nodal_density"},
        )


def _own_name(name: str, taken: Collection[str]) -> str:
    """Return the name of one of lagfem's arrays, which gives way to a species or a field."""
    return _PREFIX + name if name in taken else name


def _field_data(numbers: Mapping[str, float]) -> str:
    """Return the XML for numbers that belong to a whole file."""
    arrays = "".join(
        f'<DataArray type="Float64" Name="{name}" NumberOfTuples="1" format="ascii">'
        f"{float(value)!r}</DataArray>"
        for name, value in numbers.items()
    )
    return f"<FieldData>{arrays}</FieldData>"
