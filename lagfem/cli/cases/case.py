"""From a case file to a solution."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import lagfem as lf
from lagfem.base.errors import InputError
from lagfem.base.parallel import Comm, on_root
from lagfem.cli.cases import build, schema
from lagfem.cli.cases.petsc import try_out
from lagfem.cli.cases.readers import Section
from lagfem.cli.cases.text import read_toml
from lagfem.run.folder import check_unused
from lagfem.solvers.options import Options


def read_case(path: Path, comm: Comm) -> Section:
    """Return the case as resolved: checked, with defaults, and the full paths of its files."""

    def read() -> Section:
        case = schema.resolve(read_toml(path))
        owners = {"mesh": case["mesh"]} | {f"tables.{n}": t for n, t in case["tables"].items()}
        for key, owner in owners.items():
            if "file" in owner:
                owner["file"] = str(_full_path(path, key, owner["file"]))
        return case

    with _naming(path):
        return on_root(comm, read)


def run_case(
    path: Path, out: Path, comm: Comm, *, overwrite: bool, progress: bool, petsc_options: Options
) -> lf.Solution:
    """Solve a case into the folder `out`. `petsc_options` override those of the file."""
    case = read_case(path, comm)
    case["petsc"] |= petsc_options
    on_root(comm, lambda: try_out(case["petsc"]))
    check_unused(out, overwrite, comm)
    with _naming(path):
        settings = build.settings(case)
        settings |= build.problem(case, comm, progress=progress)
    return lf.solve(out=out, overwrite=overwrite, progress=progress, case=case, **settings)


def _full_path(case_path: Path, key: str, name: str) -> Path:
    if any(character < " " for character in name):
        raise InputError(f"{key}.file = {name!r} holds an escape. Write paths with /.")
    # A case written on Windows should run on the cluster.
    return case_path.absolute().parent / os.path.expanduser(name.replace("\\", "/"))


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
