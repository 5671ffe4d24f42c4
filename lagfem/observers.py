"""Observers: functions of a `Solution`, called at t = 0 and after each step.

One that has an attribute `times` is called only at those times, which the run hits exactly.
"""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from lagfem import plots
from lagfem.errors import InputError
from lagfem.io.atomic import PathLike
from lagfem.parallel import on_root
from lagfem.solution import Solution

type Observer = Callable[[Solution], Any]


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
        frames = [plots.gather(comm, solution._frame()) for solution in self.solutions]
        return on_root(comm, lambda: draw(frames))
