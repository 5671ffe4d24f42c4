"""The folder of a run. The checkpoint rules: on resuming, all else is cut back to it."""

import fcntl
import json
import os
import platform
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict, replace
from importlib import metadata
from pathlib import Path
from typing import Any, Self

from mpi4py import MPI  # noqa: F401

import dolfinx
from petsc4py import PETSc

from lagfem.base.atomic import PathLike, replacing
from lagfem.base.errors import InputError, LagfemError
from lagfem.base.parallel import Comm, on_root
from lagfem.flows.flow import Flow
from lagfem.results.series import INDEX, TimeSeries
from lagfem.results.solution import RESULTS, Solution, Status
from lagfem.run import checkpoint
from lagfem.run.settings import Settings
from lagfem.time.history import Row

CHECKPOINT = "checkpoint.npz"
HISTORY = "history.csv"
SUMMARY = "summary.json"
FINAL = "final.vtu"
_PICTURES = ("density", "mesh", "quality", "history", "profiles", "trajectories")


def check_unused(path: PathLike, overwrite: bool, comm: Comm) -> None:
    """Refuse a folder that holds an earlier run, unless it is to be overwritten. Collective."""
    path = Path(path)

    def check() -> None:
        existing = next(p for p in (path.absolute(), *path.absolute().parents) if p.exists())
        if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
            raise InputError(f"Cannot write to {path}: {existing} is not a writable folder.")
        if not overwrite and _holds_a_run(path):
            raise InputError(
                f"{path} holds an earlier run. Resume it, choose another folder, or ask to "
                "overwrite it (overwrite=True, or --overwrite)."
            )

    on_root(comm, check)


class RunFolder:
    """Writes the files of one run, and keeps a second run out meanwhile. Collective."""

    def __init__(self, path: PathLike, comm: Comm) -> None:
        if not isinstance(path, str | os.PathLike) or path == "":
            raise InputError(f"The folder of a run must be a path, not {path!r}.")
        # An observer may change the working directory.
        self._path = Path(path).absolute()
        self._comm = comm
        self._lock: int | None = None
        self._replaces_a_run = False
        self._loaded: Settings | None = None
        self._frames: tuple[float, ...] = ()
        self._started = time.monotonic()
        self._earlier_seconds = self._output_seconds = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._lock is not None:
            os.close(self._lock)

    def claim(self, overwrite: bool) -> None:
        """Take the folder for a new run."""
        check_unused(self._path, overwrite, self._comm)
        self._on_root(self._take_lock)
        # Another run may have come and gone before the lock was ours.
        check_unused(self._path, overwrite, self._comm)
        self._replaces_a_run = on_root(self._comm, lambda: _holds_a_run(self._path))

    def load(self) -> tuple[Flow, Settings]:
        """Take the folder, and return the run in it."""
        if not on_root(self._comm, (self._path / CHECKPOINT).is_file):
            raise InputError(
                f"There is no {self._path / CHECKPOINT} to resume from. If the run was stopped "
                "before it wrote one, start it again."
            )
        self._on_root(self._take_lock)
        stored = checkpoint.read(self._path / CHECKPOINT, self._comm)
        self._frames = stored.frames
        self._earlier_seconds = stored.seconds
        self._loaded = stored.settings
        return stored.run, stored.settings

    def begin(self, run: Flow, settings: Settings) -> None:
        """Make all files agree with the run. The checkpoint is first, so that a kill can resume."""
        self._settings = settings
        self._first_rows = self._written = len(run.rows)
        # On resuming too: after a kill, a new t_end must not fall back to the old one.
        self.save(run)

        def reset() -> None:
            self._summarise(run, Status.RUNNING, None)
            stale = [FINAL]
            if self._replaces_a_run:
                stale += ["animation.gif", *(f"{name}.png" for name in _PICTURES)]
                stale += [
                    path.name
                    for path in self._path.glob("unknown-*")
                    if path.suffix in (".png", ".gif")
                ]
            for name in stale:
                (self._path / name).unlink(missing_ok=True)
            with replacing(self._path / HISTORY) as temporary:
                text = _lines([run.rows[0].columns(), *_numbers(run.rows)])
                temporary.write_text(text, encoding="utf-8")

        self._on_root(reset)
        self._series = self._writing(lambda: TimeSeries(self._comm, self._path, self._frames))

    def record(self, solution: Solution, *, with_frame: bool) -> None:
        """Add the new rows of the history, and the frame if it is wanted and new."""

        def append() -> None:
            with (self._path / HISTORY).open("a") as file:
                file.write(_lines(_numbers(rows)))

        rows = solution.history.rows(self._written)
        self._on_root(append)
        self._written += len(rows)
        if with_frame and solution.t not in self._frames[-1:]:
            self._writing(lambda: self._series.append(solution.frame(self._settings.recovered)))
            self._frames = self._series.times

    def save(self, run: Flow) -> None:
        """Write the checkpoint."""
        settings = self._settings
        if self._loaded and len(run.rows) == self._first_rows:
            # New options that cannot take a step would stay in the way of every later resumption.
            settings = replace(settings, petsc_options=self._loaded.petsc_options)
        stored = checkpoint.Checkpoint(run, settings, self._frames, self._seconds())
        self._writing(lambda: checkpoint.write(self._path / CHECKPOINT, stored))

    def finish(self, run: Flow, solution: Solution, message: str | None) -> None:
        """Write the last files."""
        # A frame at a chance moment would make a resumed series differ from an unbroken one.
        self.record(solution, with_frame=solution.status in RESULTS)
        self.save(run)
        self._writing(lambda: solution.save(self._path / FINAL, recovered=self._settings.recovered))
        self._on_root(lambda: self._summarise(run, solution.status, message))

    def _summarise(self, run: Flow, status: Status, message: str | None) -> None:
        """Write summary.json."""
        summary = {
            "status": status,
            "t": run.state.t,
            "message": message,
            "warnings": [text for text in run.warnings.values() if text],
            "events": [asdict(event) for event in run.state.events],
            "error_estimate": self._settings.error_estimate if status in RESULTS else None,
            "steps": len(run.rows) - 1,
            "last": run.rows[-1].columns(),
            "case": (settings := self._settings.to_data()).pop("case"),
            "settings": settings,
            "versions": _versions(),
            "ranks": self._comm.size,
            "timings": {"total_seconds": self._seconds(), "output_seconds": self._output_seconds},
        }
        # JSON has no infinity and no NaN, and strict parsers refuse Python's words for them.
        summary = json.loads(json.dumps(summary), parse_constant=lambda _: None)
        with replacing(self._path / SUMMARY) as temporary:
            temporary.write_text(json.dumps(summary, indent=2) + "\n")

    def _seconds(self) -> float:
        return self._earlier_seconds + time.monotonic() - self._started

    def _take_lock(self) -> None:
        self._path.mkdir(parents=True, exist_ok=True)
        self._lock = os.open(self._path, os.O_RDONLY)
        # Some cluster file systems have no locks.
        with suppress(OSError):
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"Another run is still writing to {self._path}.") from None

    def _on_root(self, work: Callable[[], None]) -> None:
        self._writing(lambda: on_root(self._comm, work))

    def _writing[T](self, work: Callable[[], T]) -> T:
        start = time.monotonic()
        try:
            return work()
        except OSError as error:
            raise LagfemError(
                f"Writing to {self._path} failed: {error}. An earlier checkpoint is still whole."
            ) from error
        finally:
            self._output_seconds += time.monotonic() - start


def _holds_a_run(path: Path) -> bool:
    names = (CHECKPOINT, SUMMARY, FINAL, HISTORY, INDEX)
    return any((path / name).exists() for name in names) or any(path.glob("frames/[0-9]*vtu"))


def _numbers(rows: Iterable[Row]) -> list[Iterable[float]]:
    return [row.columns().values() for row in rows]


def _lines(rows: Iterable[Iterable[Any]]) -> str:
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def _versions() -> dict[str, str]:
    versions = {
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
    }
    for name in ("lagfem", "numpy", "gmsh"):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
