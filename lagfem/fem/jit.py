"""Compiling forms so that a killed or concurrent compilation does no harm."""

import fcntl
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from lagfem.arrays import Floats
from lagfem.errors import LagfemError
from lagfem.parallel import Comm, on_root, together


def compile_form(comm: Comm, form: Any, jit_options: Mapping[str, Any]) -> Any:
    """Return the compiled form. Collective."""
    return _compile(comm, partial(fem.compile_form, MPI.COMM_SELF, form), jit_options)


def compile_expression(comm: Comm, expression: Any, points: Floats) -> Any:
    """Return the expression, compiled for these reference points. Collective."""
    return _compile(comm, partial(fem.Expression, expression, points, MPI.COMM_SELF), {})


def _compile(comm: Comm, build: Callable[..., Any], jit_options: Mapping[str, Any]) -> Any:
    """Compile on rank 0, or load from the cache, and then load on the other ranks."""
    cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    # A folder of our own, because other programs do not take the lock.
    folder = Path(jit_options.get("cache_dir", cache)) / "lagfem"
    flags = ["-O3", "-g0", "-fno-math-errno"]
    options = {"cffi_extra_compile_args": flags, **jit_options, "cache_dir": folder}

    def load() -> Any:
        try:
            with _alone_in(folder):
                return build(jit_options=options)
        except Exception as error:
            raise LagfemError(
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
            # No one else compiles here now, so an unfinished source was left by a kill.
            names = set(os.listdir(folder))
            for name in names:
                if name.endswith(".c") and f"{name}.cached" not in names:
                    (folder / name).unlink()
        yield
