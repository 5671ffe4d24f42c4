"""The density, the mesh or the cell quality of frames, in any dimension."""

from collections.abc import Generator, Iterable, Sequence
from typing import Any

import numpy as np

from lagfem.base.atomic import PathLike
from lagfem.base.errors import InputError
from lagfem.results.frame import Frame
from lagfem.results.plots.extent import Extent, measure
from lagfem.results.plots.look import Look
from lagfem.results.plots.picture import (
    DPI,
    Picture,
    check_path,
    finish,
    new_figure,
    save_figure,
    time_labels,
)
from lagfem.results.plots.plane import draw_plane
from lagfem.results.plots.profiles import draw_line
from lagfem.results.plots.render import new_plotter
from lagfem.results.plots.stage import Stage

VIEWS = ("density", "mesh", "quality")


def draw(
    frame: Frame,
    path: PathLike | None = None,
    *,
    view: str = "density",
    edges: bool | None = None,
    log: bool = False,
) -> Picture:
    """Draw a whole frame. In 3D, a wedge is cut away to show the inside.

    Args:
        frame: A frame from `gather` or from a file.
        path: Where to save the picture, as .png, .jpg, .pdf or .svg.
        view: "density", "mesh", "quality", or the name of a species or field.
            In 1D, "mesh" shows the lengths of the cells.
        edges: Whether to outline the cells. By default, if there are few enough to see.
        log: Whether the density has a logarithmic scale. Vacuum takes its lowest colour.

    Raises:
        InputError: If the view or the suffix is unknown, or the frame cannot be drawn.
        LagfemError: If a picture in 2D or 3D finds no OpenGL.
    """
    return draw_with(frame, path, view, Look(edges, log))


def draw_with(frame: Frame, path: PathLike | None, view: str, look: Look) -> Picture:
    """Do what `draw` does, with any look."""
    (frame,), view = seen_as([frame], view)
    check_path(path)
    look.check_view(view)
    (picture,) = pictures([frame], measure([frame]), view, look, DPI, path)
    return picture


def draw_into(axes: Any, frame: Frame, path: PathLike | None, view: str, look: Look) -> None:
    """Draw a whole frame into Matplotlib's axes, and save their figure if there is a path."""
    from matplotlib.axes import Axes

    if not isinstance(axes, Axes):
        raise InputError(f"ax must be one of Matplotlib's Axes, not {type(axes).__name__}.")
    if frame.dim == 3:
        raise InputError("ax is for 1D and 2D. In 3D, save a picture, or use to_pyvista().")
    (frame,), view = seen_as([frame], view)
    check_path(path)
    look.check_view(view)
    (draw_line if frame.dim == 1 else draw_plane)(axes, frame, measure([frame]), view, look)
    axes.set_title(_title(frame, view, time_labels([frame.t])[0], look))
    if path is not None:
        save_figure(axes.get_figure(), path)


def seen_as(frames: Sequence[Frame], view: str) -> tuple[Sequence[Frame], str]:
    """Return the frames and the view to draw. A species or field is drawn as a density."""
    if len(frames) and isinstance(frames[0], Frame) and frames[0].notes.symmetry:
        frames = [frame.cross_section() for frame in frames]
    if view in VIEWS:
        return frames, view
    names = list(getattr(frames[0], "named", ())) if len(frames) else []
    if view not in names:
        raise InputError(
            f"view must be one of {', '.join(map(repr, [*VIEWS, *names]))}, not {view!r}."
        )
    return [frame.of(view) for frame in frames], "density"


def pictures(
    frames: Iterable[Frame],
    extent: Extent,
    view: str,
    look: Look,
    dpi: int,
    path: PathLike | None = None,
) -> Generator[Picture, None, None]:
    """Draw each frame with the same axes and colours, in one render window."""
    timed = zip(frames, time_labels(extent.times), strict=True)
    if len(extent.lower) == 1:
        for frame, time in timed:
            with new_figure(6.4, 4.0, dpi, fit=False) as figure:
                axes = figure.add_axes((0.14, 0.13, 0.82, 0.77))
                draw_line(axes, frame, extent, view, look)
                axes.set_title(_title(frame, view, time, look))
                picture = finish(figure, path)
            yield picture
        return
    stage = Stage(extent, view, look, dpi)
    with new_plotter(*stage.pixels) as plotter:
        for frame, time in timed:
            yield stage.draw(plotter, frame, _title(frame, view, time, look), path)


def _title(frame: Frame, view: str, time: str, look: Look) -> str:
    """Return the user's title, or else the time with the figure that the view is about."""
    if look.title is not None:
        return look.title
    if view == "mesh":
        copies = 2 if frame.dim == 2 and frame.notes.symmetry else 1
        return f"{time},  {len(np.unique(frame.parent)) // copies:,} cells"
    if view == "quality":
        # The worst cell may be too thin to see, or hidden inside.
        return f"{time},  worst quality {frame.quality.min():.2g}"
    return time
