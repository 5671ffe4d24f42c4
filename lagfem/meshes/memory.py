"""Refusing a mesh that cannot fit in memory, before the time is spent on finding that out."""

import math
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from lagfem.base.errors import InputError
from lagfem.base.parallel import Comm, together

# Bytes for each cell, by dimension. They are below what the leanest run was measured to take, so
# that nothing is refused that would have fitted.
_TO_RUN = {1: 700, 2: 1000, 3: 1500}
_TO_MAKE = 250

_ROOT = Path("/")


def check_making(cells: float, dim: int) -> None:
    """Refuse a mesh that this process is about to make, even if all ranks were to share the run."""
    needed = cells * max(_TO_MAKE, _TO_RUN[dim] / MPI.COMM_WORLD.size)
    _check(cells, needed, min(_machine_limit(), _process_limit()))


def check_running(comm: Comm, own_cells: float, dim: int) -> None:
    """Refuse a mesh of which each rank has, or will get, so many cells. Collective."""
    machine = MPI.Get_processor_name()
    shares = comm.allgather((machine, own_cells))
    cells = sum(count for _, count in shares)
    on_this_machine = sum(count for name, count in shares if name == machine)
    with together(comm):
        _check(cells, on_this_machine * _TO_RUN[dim], _machine_limit())
        _check(cells, own_cells * _TO_RUN[dim], _process_limit())


def _check(cells: float, needed: float, limit: float) -> None:
    if needed > limit:
        raise InputError(
            f"A mesh of about {cells:.2g} cells cannot fit in memory: a run needs at least "
            f"{needed / 1e9:.3g} GB here, and can have {limit / 1e9:.3g} GB. Use fewer cells, or "
            "more memory."
        )


def _process_limit() -> float:
    """Return the bytes that `ulimit -v` allows this process."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit


def _machine_limit() -> float:
    """Return the bytes that the machine has, or that a container or a batch job may use of them.

    What other programs use now is not taken off, or the same input would be refused only at times.
    """
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in _control_group_files():
        # Most of these files do not exist, and one that sets no limit may hold "max".
        with suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    swap = sum(int(line.split()[1]) for line in _lines("proc/meminfo") if "SwapTotal:" in line)
    return min(limits) + 1024 * swap


def _control_group_files() -> Iterator[Path]:
    """Yield where Linux may state a limit for this process's group, or for one that holds it."""
    for line in _lines("proc/self/cgroup"):
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:
                yield _ROOT / "sys/fs/cgroup" / folder / "memory.max"
            elif controllers == "memory":
                yield _ROOT / "sys/fs/cgroup/memory" / folder / "memory.limit_in_bytes"


def _lines(name: str) -> list[str]:
    try:
        return (_ROOT / name).read_text().splitlines()
    except OSError:
        return []
