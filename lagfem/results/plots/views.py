"""The density, the mesh or the cell quality of frames, in any dimension."""

from collections.abc import Generator, Iterable, Sequence

import numpy as np

from lagfem.base.atomic import PathLike
from lagfem.base.errors import InputError
from lagfem.results.frame import Frame
from lagfem.results.plots.extent import Extent, measure
from lagfem.results.plots.picture import DPI, Picture, check_path, time_labels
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
        path: Where to save the picture, as .png, .jpg or .pdf.
        view: "density", "mesh", "quality", or the name of a species or field.
            In 1D, "mesh" shows the lengths of the cells.
        edges: Whether to outline the cells. By default, if there are few enough to see.
        log: Whether the density has a logarithmic scale. Vacuum takes its lowest colour.

    Raises:
        InputError: If the view or the suffix is unknown, or the frame cannot be drawn.
        LagfemError: If a picture in 2D or 3D finds no OpenGL.
    """
    (frame,), view = seen_as([frame], view)
    check_path(path)
    (picture,) = pictures([frame], measure([frame]), view, edges, log, DPI)
    if path is not None:
        picture.save(path)
    return picture


def seen_as(frames: Sequence[Frame], view: str) -> tuple[Sequence[Frame], str]:
    """Return the frames and the view to draw. A species or field is drawn as a density."""
    if view in VIEWS:
        return frames, view
    names = list(getattr(frames[0], "named", ())) if len(frames) else []
    if view not in names:
        raise InputError(
            f"view must be one of {', '.join(map(repr, [*VIEWS, *names]))}, not {view!r}."
        )
    return [frame.of(view) for frame in frames], "density"


def pictures(
    frames: Iterable[Frame], extent: Extent, view: str, edges: bool | None, log: bool, dpi: int
) -> Generator[Picture, None, None]:
    """Draw each frame with the same axes and colours, in one render window."""
    timed = zip(frames, time_labels(extent.times), strict=True)
    if len(extent.lower) == 1:
        for frame, time in timed:
            yield draw_line(frame, extent, _title(frame, view, time), view, edges, log, dpi)
        return
    stage = Stage(extent, view, log, dpi)
    with new_plotter(*stage.pixels) as plotter:
        for frame, time in timed:
            yield stage.draw(plotter, frame, _title(frame, view, time), edges)


def _title(frame: Frame, view: str, time: str) -> str:
    """Return the time, with the figure that the view is about."""
    if view == "mesh":
        return f"{time},  {len(np.unique(frame.parent)):,} cells"
    if view == "quality":
        # The worst cell may be too thin to see, or hidden inside.
        return f"{time},  worst quality {frame.quality.min():.2g}"
    return time
