"""Reading a mesh from a file."""

import codecs
import os
import re
import zlib
from pathlib import Path

from mpi4py import MPI

from lagfem.base.errors import InputError
from lagfem.base.parallel import Comm, on_root, warn
from lagfem.meshes.formats.abaqus import read_abaqus
from lagfem.meshes.formats.cleaning import Cleaned, clean
from lagfem.meshes.formats.dolfin_xml import read_dolfin_xml
from lagfem.meshes.formats.msh import read_msh
from lagfem.meshes.formats.raw import RawMesh
from lagfem.meshes.formats.vtk_legacy import read_legacy_vtk
from lagfem.meshes.formats.vtu import read_vtu
from lagfem.meshes.formats.wkt import read_wkt
from lagfem.meshes.formats.xdmf import read_xdmf
from lagfem.meshes.mesh import Mesh, distribute

# How files begin. That counts for more than their names.
_SIGNATURES = {
    rb"\s*\$(MeshFormat|Comments|NOD\s)": read_msh,
    rb"# vtk DataFile": read_legacy_vtk,
    rb"\s*(<[?!][^>]*>\s*)*<VTKFile": read_vtu,
    rb"\s*(<[?!][^>]*>\s*)*<Xdmf": read_xdmf,
    rb"\s*(<[?!][^>]*>\s*)*<dolfin": read_dolfin_xml,
}
# Enough for a signature after an XML declaration and a comment.
_HEAD_BYTES = 4096
_READERS = {
    ".inp": read_abaqus,
    ".vtk": read_legacy_vtk,
    ".vtu": read_vtu,
    ".wkt": read_wkt,
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
    ".xml": read_dolfin_xml,
    ".xml.gz": read_dolfin_xml,
}


def read(path: str | os.PathLike[str], *, comm: Comm = MPI.COMM_WORLD) -> Mesh:
    """Read a mesh with its facet and cell tags, their names, and its scalar fields.

    Polygons are split, unused points and a constant z are dropped, and second-order cells
    become straight ones with a `snap`.

    Args:
        path: A file in the format of Gmsh, XDMF, VTK, Abaqus or DOLFIN, or in any other that
            meshio reads. Only rank 0 opens it.
        comm: The ranks that share the mesh.

    Raises:
        InputError: On all ranks, if the file is damaged or holds no usable mesh.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a mesh file, not {path!r}.")
    cleaned = on_root(comm, lambda: _load(Path(path)), share=False)
    snap, warnings = on_root(comm, lambda: (cleaned.snap, cleaned.warnings))
    for warning in dict.fromkeys(warnings):
        warn(comm, f"The mesh file {path} was read, but {warning}")
    return distribute(comm, cleaned.data if comm.rank == 0 else None, snap)


def _load(path: Path) -> Cleaned:
    """Read and clean a file, and name it in any error."""
    try:
        if not path.is_file():
            raise InputError("it is not a file." if path.exists() else "it does not exist.")
        if path.stat().st_size == 0:
            raise InputError("it is empty.")
        return clean(_parse(path))
    except InputError as error:
        raise InputError(f"Cannot use the mesh file {path}: {error}") from error
    except (OSError, EOFError) as error:
        raise InputError(f"Cannot read the mesh file {path}: {error}") from error
    except (ValueError, LookupError, TypeError, ArithmeticError, SyntaxError, zlib.error) as error:
        raise InputError(
            f"Cannot use the mesh file {path}: it is damaged ({type(error).__name__}: {error})."
        ) from error


def _parse(path: Path) -> RawMesh:
    """Choose a reader by the file's first bytes, or failing that by its suffix."""
    from lagfem.meshes.formats.through_meshio import meshio_formats, read_with_meshio

    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES).removeprefix(codecs.BOM_UTF8)
    for signature, reader in _SIGNATURES.items():
        if re.match(signature, head):
            return reader(path)
    name = path.name.lower()
    # Two suffixes are each shared by two formats.
    if name.endswith(".msh"):
        if not head.lstrip().startswith(b"("):
            raise InputError("it starts neither with Gmsh's $MeshFormat nor with ANSYS's bracket.")
        return read_with_meshio(path, "ansys")
    if name.endswith(".inp") and re.match(rb"(\s*#.*\n)*\s*\d+([ \t]+\d+){4}\s", head):
        return read_with_meshio(path, "avsucd")
    for suffix, reader in _READERS.items():
        if name.endswith(suffix):
            return reader(path)
    for suffix, formats in meshio_formats().items():
        if name.endswith(suffix):
            return read_with_meshio(path, formats[0])
    suffixes = ", ".join(sorted({*_READERS, *meshio_formats()}))
    raise InputError(
        f"its content is of no known format, so its name must end in one of {suffixes}."
    )
