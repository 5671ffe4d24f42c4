"""Reading a mesh from a file."""

import os
from pathlib import Path

from mpi4py import MPI

from lagfem.base.errors import InputError
from lagfem.base.parallel import Comm, on_root, warn
from lagfem.meshes.formats.cleaning import Cleaned, clean
from lagfem.meshes.formats.msh import read_msh
from lagfem.meshes.formats.vtu import read_vtu
from lagfem.meshes.formats.xdmf import read_xdmf
from lagfem.meshes.mesh import Mesh, distribute

_READERS = {".msh": read_msh, ".xdmf": read_xdmf, ".xmf": read_xdmf, ".vtu": read_vtu}


def read(path: str | os.PathLike[str], *, comm: Comm = MPI.COMM_WORLD) -> Mesh:
    """Read a mesh with its facet tags, their names, and its scalar fields.

    Quadrilaterals are split, unused points and a constant z are dropped, and second-order cells
    become straight ones with a `snap`.

    Args:
        path: A Gmsh (2.2 or 4.1), XDMF or VTU file. Only rank 0 opens it.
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
    try:
        if not path.is_file():
            raise InputError("it is not a file." if path.exists() else "it does not exist.")
        if path.suffix.lower() not in _READERS:
            raise InputError("its name must end in .msh, .xdmf or .vtu.")
        if path.stat().st_size == 0:
            raise InputError("it is empty.")
        return clean(_READERS[path.suffix.lower()](path))
    except InputError as error:
        raise InputError(f"Cannot use the mesh file {path}: {error}") from error
    except OSError as error:
        raise InputError(f"Cannot read the mesh file {path}: {error}") from error
    except (ValueError, LookupError, TypeError, ArithmeticError, SyntaxError) as error:
        raise InputError(
            f"Cannot use the mesh file {path}: it is damaged ({type(error).__name__}: {error})."
        ) from error
