"""All the pictures of a run, from the files in its folder."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.atomic import PathLike
from lagfem.base.errors import InputError
from lagfem.results.frame import Frame
from lagfem.results.plots.animation import animate
from lagfem.results.plots.extent import measure
from lagfem.results.plots.history import draw_history
from lagfem.results.plots.profiles import draw_profiles
from lagfem.results.plots.trajectories import draw_trajectories
from lagfem.results.plots.views import VIEWS, draw
from lagfem.results.series import INDEX, read_series
from lagfem.results.vtk import read_frame, reading


def plot_folder(folder: PathLike, *, animation: bool) -> list[Path]:
    """Draw a run from its final.vtu, history.csv and series.pvd, or from those a kill has left.

    Writes history.png, density.png, mesh.png and quality.png into the folder, in 1D also
    profiles.png and trajectories.png, and animation.gif if asked. A species or field c gets
    unknown-c.png and unknown-c.gif.

    Returns:
        The files written.

    Raises:
        InputError: If the folder holds no run, or a file is damaged.
    """
    folder = Path(folder)
    history = _read_history(folder / "history.csv")
    frames = read_series(folder) if (folder / INDEX).exists() else []
    last = _last_frame(folder / "final.vtu", frames)
    if last is None and not history:
        raise InputError(f"{folder} holds no run: no final.vtu, frames or rows of history.csv.")
    if last is None and animation:
        raise InputError(f"{folder} holds no frames to animate.")

    written: list[Path] = []

    def target(name: str) -> Path:
        written.append(folder / name)
        return written[-1]

    # This one needs no OpenGL, so it comes first.
    if history:
        draw_history(history, target("history.png"))
    if last is None:
        return written
    for view in VIEWS:
        draw(last, target(f"{view}.png"), view=view, log=_concentrated(last))
    for name in last.named:
        draw(last, target(f"unknown-{name}.png"), view=name, log=_concentrated(last.of(name)))
    frames = frames or [last]
    if last.dim == 1:
        frames = [*frames, last] if last.t > frames[-1].t else frames
        draw_profiles(frames, target("profiles.png"))
        draw_trajectories(frames, target("trajectories.png"))
    if animation:
        animate(frames, target("animation.gif"))
        for name in last.named:
            animate(frames, target(f"unknown-{name}.gif"), view=name)
    return written


def _last_frame(final: Path, frames: Sequence[Frame]) -> Frame | None:
    # A run that was extended and then killed has frames later than its final.vtu.
    candidates = [*([read_frame(final)] if final.exists() else []), *frames[-1:]]
    return max(candidates, key=lambda frame: frame.t, default=None)


def _concentrated(frame: Frame) -> bool:
    """Say whether the peak is so far above the mean that a linear scale would show only a dot."""
    mean = np.average(frame.density, weights=frame.volumes)
    return not measure([frame]).signed and bool(frame.density.max() > 200 * mean > 0)


def _read_history(path: Path) -> dict[str, Floats]:
    """Return the columns of a history file, which a running flow may still be writing."""
    if not path.exists():
        return {}
    with reading(path):
        # A line with no end may have been cut inside a number, and still parse.
        lines = path.read_text(encoding="utf-8-sig").split("\n")[:-1]
        rows = [row for row in csv.reader(lines) if row]
        if len(rows) < 2:
            return {}
        return dict(zip(map(str.strip, rows[0]), np.array(rows[1:], dtype=float).T, strict=True))
