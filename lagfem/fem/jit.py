"""Compiling forms so that a killed or concurrent compilation does no harm."""

import atexit
import fcntl
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ffcx
import numpy as np
from dolfinx import fem
from dolfinx.jit import DOLFINX_DEFAULT_JIT_OPTIONS, get_options
from ffcx.codegeneration import jit as ffcx_jit

from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError, LagfemError
from lagfem.base.parallel import Comm, on_root, together


class CompileError(LagfemError):
    """The form compiler or the C compiler failed."""


def check_options(jit_options: Mapping[str, Any]) -> None:
    """Refuse options that DOLFINx does not have."""
    for name in jit_options:
        if name not in DOLFINX_DEFAULT_JIT_OPTIONS:
            known = ", ".join(sorted(DOLFINX_DEFAULT_JIT_OPTIONS))
            raise InputError(f"jit_options has no {name!r}. It takes {known}.")
    if not isinstance(folder := jit_options.get("cache_dir", ""), str | os.PathLike):
        raise InputError(f"cache_dir in jit_options must be a path, not {folder!r}.")


def compile_forms(comm: Comm, forms: Sequence[Any], jit_options: Mapping[str, Any]) -> Any:
    """Return the compiled forms, and the one module that holds them. Collective."""

    def build(jit_options: dict[str, Any]) -> Any:
        options = ffcx.get_options({"scalar_type": np.float64})
        return ffcx_jit.compile_forms(list(forms), options, **get_options(jit_options))[:2]

    return _compile(comm, build, jit_options)


def compile_expression(comm: Comm, expression: Any, points: Floats) -> Any:
    """Return the expression, compiled for these reference points. Collective.

    A flow is made before `solve` has named a cache, so this code goes to a temporary folder.
    """
    options = {"cache_dir": _temporary_folder(), "cffi_extra_compile_args": ["-O1", "-g0"]}
    build = partial(fem.Expression, expression, points, MPI.COMM_SELF)
    return _compile(comm, build, options | _from_options_files())


def _from_options_files() -> dict[str, Any]:
    """Return what the user has set in DOLFINx's dolfinx_jit_options.json."""
    defaults = {name: entry[0] for name, entry in DOLFINX_DEFAULT_JIT_OPTIONS.items()}
    return {
        name: value
        for name, value in get_options().items()
        if name in defaults and str(value) != str(defaults[name])
    }


def _default_cache() -> Path:
    """Return the user's cache folder, or a temporary one if that cannot be written."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    with suppress(OSError):
        (folder / "lagfem").mkdir(parents=True, exist_ok=True)
    return folder if os.access(folder / "lagfem", os.W_OK) else _temporary_folder()


@cache
def _temporary_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="lagfem-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _compile(comm: Comm, build: Callable[..., Any], jit_options: Mapping[str, Any]) -> Any:
    """Compile on rank 0, or load from the cache, and then load on the other ranks."""
    check_options(jit_options)
    flags = ["-O3", "-g0", "-fno-math-errno"]
    options = {"cffi_extra_compile_args": flags, **_from_options_files(), **jit_options}
    # A folder of our own, because other programs do not take the lock.
    folder = Path(options.get("cache_dir") or _default_cache()).expanduser().absolute() / "lagfem"
    options["cache_dir"] = folder

    def load() -> Any:
        try:
            with _alone_in(folder):
                return build(jit_options=options)
        except Exception as error:
            raise CompileError(
                f"A form could not be compiled in {folder} ({type(error).__name__}: {error}). "
                "This needs a C compiler, Python's headers and a writable folder."
            ) from error

    compiled = on_root(comm, load, share=False)
    with together(comm):
        compiled = compiled or load()
    return compiled


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Hold a lock that dies with the process, unlike the marker files of FFCx."""
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        # Some cluster file systems have no locks. FFCx's own markers then have to do.
        with suppress(OSError):
            fcntl.flock(stack.enter_context((folder / "lagfem.lock").open("w")), fcntl.LOCK_EX)
            _clear_unfinished(folder)
        yield


def _clear_unfinished(folder: Path) -> None:
    """Remove the markers of modules that a kill or a purge of old files has left incomplete."""
    names = set(os.listdir(folder))
    built = {name.partition(".")[0] for name in names if name.endswith(".so")}
    for module in {name.partition(".")[0] for name in names if name.startswith("libffcx_")}:
        markers = {f"{module}.c", f"{module}.c.cached"}
        if module not in built or not markers <= names:
            for name in markers & names:
                (folder / name).unlink()
