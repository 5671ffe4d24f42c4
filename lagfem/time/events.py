"""The record of why the mesh changed."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from lagfem.base.parallel import Comm

_LOGGER = logging.getLogger("lagfem")


@dataclass(frozen=True)
class Event:
    """One change of the mesh. `docs/mesh-changes.md` explains the reasons.

    Attributes:
        t: When it was made.
        action: "hold", "move", "remesh" or "refine".
        reason: A sentence with what was measured and its limit.
    """

    t: float
    action: str
    reason: str


def log_events(comm: Comm, events: Iterable[Event]) -> None:
    """Give events to the logger `lagfem`, on rank 0."""
    if comm.rank == 0:
        for event in events:
            _LOGGER.info("t = %.6g, %s: %s", event.t, event.action, event.reason)


@contextmanager
def events_unlogged() -> Iterator[None]:
    """Keep events out of the log, for a run whose result the user may never see."""

    def reject(_: logging.LogRecord) -> bool:
        return False

    _LOGGER.addFilter(reject)
    try:
        yield
    finally:
        _LOGGER.removeFilter(reject)
