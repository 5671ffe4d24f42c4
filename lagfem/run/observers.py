"""Observers: functions of a `Solution`, called at t = 0 and after each step.

One that has an attribute `times` is called only at those times, which the run hits exactly.
"""

import sys
import time
import traceback
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Self

from lagfem.base.atomic import PathLike
from lagfem.base.errors import InputError
from lagfem.base.parallel import Comm, on_root, together
from lagfem.results import plots
from lagfem.results.solution import Solution

type Observer = Callable[[Solution], Any]

# The seconds for which a rank whose observer has raised waits for the others to leave theirs.
_PATIENCE = 60.0


class Audience:
    """Calls observers, so that an error on one rank ends the run on all. Collective."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm

    def __enter__(self) -> Self:
        # Our messages must not be matched with those of an observer that is still at work.
        self._private = self._comm.Dup()
        return self

    def __exit__(self, *_: object) -> None:
        self._private.Free()

    def show(self, solution: Solution, observer: Observer) -> bool:
        """Call an observer, and tell whether it raised KeyboardInterrupt on this rank."""
        pressed = False
        with together(self._private):
            try:
                observer(solution)
            except KeyboardInterrupt:
                pressed = True
            except Exception:
                self._await_others()
                raise
            self._private.Ibarrier().Wait()
        return pressed

    def _await_others(self) -> None:
        request = self._private.Ibarrier()
        deadline = time.monotonic() + _PATIENCE
        while not request.Test():
            time.sleep(0.001)
            if time.monotonic() > deadline:
                # The others are in a collective call, which this rank will never join.
                traceback.print_exc()
                print("An observer raised on some ranks only.", file=sys.stderr, flush=True)
                time.sleep(1)  # mpirun drops the output that it has not forwarded yet.
                self._comm.Abort(1)


class Recorder:
    """Keeps solutions in memory, to look at or to draw. Drawing is collective.

    Args:
        times: A list of times, a number of equal intervals, or None for every step.

    Attributes:
        solutions: What was seen so far.
    """

    def __init__(self, times: Iterable[float] | int | None = None) -> None:
        self.times = list(times) if isinstance(times, Iterable) else times
        self.solutions: list[Solution] = []

    def __call__(self, solution: Solution) -> None:
        self.solutions.append(solution)

    def animate(self, path: PathLike, *, view: str = "density", fps: float = 8) -> Path:
        """Write a GIF."""
        return self._draw(lambda frames: plots.animate(frames, path, view=view, fps=fps))

    def plot_profiles(self, path: PathLike | None = None) -> plots.Picture:
        """Draw a 1D density at several times."""
        return self._draw(lambda frames: plots.draw_profiles(frames, path))

    def plot_trajectories(self, path: PathLike | None = None) -> plots.Picture:
        """Draw the paths of some nodes."""
        return self._draw(lambda frames: plots.draw_trajectories(frames, path))

    def _draw[T](self, draw: Callable[[Sequence[Any]], T]) -> T:
        if not self.solutions:
            raise InputError("Nothing is recorded. Pass the Recorder to solve, in `observers`.")
        comm = self.solutions[0].mesh.comm
        frames = [plots.gather(comm, solution.frame()) for solution in self.solutions]
        return on_root(comm, lambda: draw(frames))
