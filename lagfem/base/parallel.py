"""Collective helpers, so that every rank sees the same value or the same error."""

import pickle
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lagfem.base.arrays import Floats
from lagfem.base.errors import LagfemError, LagfemWarning
from lagfem.base.messages import Comm as Comm
from lagfem.base.messages import broadcast, gather, gather_on_all
from lagfem.base.messages import exchanged as exchanged


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Raise on all ranks if the body raises on any. The body must not communicate."""
    error: Exception | None = None
    try:
        yield
    except Exception as caught:
        error = caught
    reports = comm.allgather(_portable(error))
    first = next((rank for rank, report in enumerate(reports) if report is not None), None)
    if first is not None:
        try:
            raise error if error is not None and first == comm.rank else reports[first]
        finally:
            # A cycle through this frame would keep meshes, and their communicators, alive.
            if error is not None and first != comm.rank:
                error.__traceback__ = None
            del error, reports


def on_root[T](comm: Comm, work: Callable[[], T], *, share: bool = True) -> T:
    """Run `work` on rank 0 alone. Other ranks get its result, or None if it is not shared."""
    result: Any = None
    with together(comm):
        if comm.rank == 0:
            result = work()
    return broadcast(comm, result) if share else result


def total(comm: Comm, values: ArrayLike) -> Floats:
    """Sum over the ranks, entry by entry."""
    return _reduce(comm, values, MPI.SUM)


def largest(comm: Comm, values: ArrayLike) -> Floats:
    """Take the maximum over the ranks, entry by entry."""
    return _reduce(comm, values, MPI.MAX)


def sum_of(comm: Comm, values: ArrayLike) -> float:
    """Sum all entries on all ranks."""
    return float(total(comm, np.asarray(values).sum()))


def max_of(comm: Comm, values: ArrayLike) -> float:
    """Return the largest entry on any rank. A NaN counts as infinite."""
    local = np.max(np.asarray(values, dtype=float), initial=-np.inf)
    return float(largest(comm, np.inf if np.isnan(local) else local))


def range_of(comm: Comm, values: Floats) -> tuple[float, float]:
    """Return the least and the greatest of all ranks' values."""
    negative_low, high = largest(comm, [(sign * values).max(initial=-np.inf) for sign in (-1, 1)])
    return float(-negative_low), float(high)


def min_of(comm: Comm, values: ArrayLike) -> float:
    """Return the smallest entry on any rank. A NaN counts as minus infinity."""
    return -max_of(comm, -np.asarray(values, dtype=float))


def all_rows(comm: Comm, rows: NDArray[Any]) -> NDArray[Any]:
    """Stack every rank's rows, on every rank."""
    return rows if comm.size == 1 else np.concatenate(gather_on_all(comm, rows))


def bounding_box(comm: Comm, points: Floats) -> tuple[Floats, Floats]:
    """Return the lowest and the highest corner round all ranks' points, given as rows."""
    upper, below = largest(comm, np.stack([points.T, -points.T]).max(axis=2, initial=-np.inf))
    return -below, upper


def root_rows(comm: Comm, rows: NDArray[Any]) -> NDArray[Any]:
    """Stack every rank's rows on rank 0. The other ranks get no rows."""
    shares = gather(comm, rows)
    return np.concatenate(shares) if comm.rank == 0 else rows[:0]


def warn(comm: Comm, message: str) -> None:
    """Warn on rank 0. Where warnings are errors, raise on all ranks."""
    package = (str(Path(__file__).parents[1]),)
    on_root(comm, lambda: warnings.warn(message, LagfemWarning, skip_file_prefixes=package))


class OnceEach:
    """Warns of each topic once."""

    def __init__(self, comm: Comm, given: Mapping[str, str]) -> None:
        self._comm = comm
        self.given = dict(given)

    def __call__(self, topic: str, message: str) -> None:
        if topic not in self.given:
            self.given[topic] = message
            warn(self._comm, message)


def _reduce(comm: Comm, values: ArrayLike, operation: MPI.Op) -> Floats:
    result = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, operation)
    return result


def _portable(error: Exception | None) -> Exception | None:
    """Return the error, or a stand-in if it would not survive being sent."""
    with suppress(Exception):
        # Pickling a solution is collective.
        if getattr(error, "solution", None) is None:
            pickle.loads(pickle.dumps(error))
            return error
    return LagfemError(f"{type(error).__name__}: {error}")
