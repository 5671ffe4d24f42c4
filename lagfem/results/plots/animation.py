"""An animated GIF of a series of frames."""

import io
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from lagfem.base.atomic import PathLike, replacing
from lagfem.base.checks import positive
from lagfem.base.errors import InputError
from lagfem.results.frame import Frame
from lagfem.results.plots.extent import measure
from lagfem.results.plots.look import Look
from lagfem.results.plots.profiles import spread
from lagfem.results.plots.views import pictures, seen_as

_DPI = 110


def animate(
    frames: Sequence[Frame], path: PathLike, *, view: str = "density", fps: float = 8
) -> Path:
    """Write a looping GIF, with one camera and one colour scale for all frames.

    The scale is logarithmic if the peak density changes more than eightfold, so that the frames
    with a low peak can still be read.

    Args:
        frames: Whole frames, in order.
        path: The .gif file to write.
        view: As in `draw`.
        fps: Frames per second. A GIF counts in hundredths of a second, and shows 50 at most.

    Returns:
        The path.
    """
    from PIL import Image

    path = Path(path)
    if path.suffix.lower() != ".gif":
        raise InputError(f"An animation is saved as a .gif file, which {path} is not.")
    milliseconds = 10 * round(min(max(100 / positive("fps", fps), 2), 65_535))
    frames, view = seen_as(frames if isinstance(frames, Sequence) else list(frames), view)
    extent = measure(frames)
    with closing(pictures(frames, extent, view, Look(log=extent.needs_log), _DPI)) as drawn:
        stills = [picture.png for picture in drawn]

    def decoded(png: bytes) -> Image.Image:
        return Image.open(io.BytesIO(png)).convert("RGB")

    # With a palette for each frame, the colour bar would flicker.
    samples = np.vstack([np.asarray(decoded(stills[index])) for index in spread(len(stills), 4)])
    palette = Image.fromarray(samples).quantize(256, Image.Quantize.MAXCOVERAGE)
    images = (decoded(png).quantize(palette=palette, dither=Image.Dither.NONE) for png in stills)
    with replacing(path) as temporary:
        next(images).save(
            temporary, "GIF", save_all=True, append_images=images, duration=milliseconds, loop=0
        )
    return path
