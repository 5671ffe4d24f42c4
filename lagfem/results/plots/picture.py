"""A finished picture, and the matplotlib figure it is made from."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lagfem.base.atomic import PathLike, replacing
from lagfem.base.errors import InputError

DPI = 200
INK = "#1f3b57"
_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".pdf": "PDF", ".svg": "SVG"}
_VECTOR_FORMATS = (".pdf", ".svg")
_STYLE = {"axes.formatter.limits": (-3, 4), "axes.formatter.use_mathtext": True}


@dataclass(frozen=True)
class Picture:
    """An image that a notebook shows by itself.

    Attributes:
        png: The bytes of a PNG file.
    """

    png: bytes = field(repr=False)

    def save(self, path: PathLike) -> None:
        """Write the image as .png, .jpg, .pdf or .svg. Missing folders are made."""
        check_path(path)
        kind = _FORMATS[Path(path).suffix.lower()]
        with replacing(path) as temporary:
            if kind == "PNG":
                temporary.write_bytes(self.png)
                return
            from PIL import Image

            Image.init()  # The PDF writer needs the JPEG one, but does not load it.
            image = Image.open(io.BytesIO(self.png)).convert("RGB")
            if kind != "SVG":
                image.save(temporary, kind, quality=95, dpi=(DPI, DPI))
                return
            with new_figure(image.width / DPI, image.height / DPI, fit=False) as figure:
                figure.figimage(image)
                figure.savefig(temporary, format="svg")

    def _repr_png_(self) -> bytes:
        return self.png


def check_path(path: PathLike | None) -> None:
    """Refuse a kind of file that a picture cannot be saved as."""
    if path is not None and Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"Cannot save a picture as {path}: use one of {', '.join(_FORMATS)}.")


@contextmanager
def new_figure(width: float, height: float, dpi: int = DPI, *, fit: bool = True) -> Iterator[Any]:
    """Yield a figure that bypasses pyplot, and so neither reads nor sets the user's backend."""
    from matplotlib import style
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    with style.context(["default", _STYLE]):
        figure = Figure((width, height), dpi=dpi, layout="constrained" if fit else None)
        FigureCanvasAgg(figure)
        yield figure
        figure.clear()  # Its cycles would hold the images until the collector next runs.


def finish(figure: Any, path: PathLike | None = None) -> Picture:
    """Turn the figure into a picture, and save it if there is a path."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    picture = Picture(buffer.getvalue())
    if path is not None and Path(path).suffix.lower() in _VECTOR_FORMATS:
        save_figure(figure, path)
    elif path is not None:
        picture.save(path)
    return picture


def save_figure(figure: Any, path: PathLike) -> None:
    """Write a figure. In .pdf and .svg, its lines and letters stay sharp at any size."""
    from matplotlib import rc_context

    # Journals refuse the fonts of type 3 that Matplotlib would embed.
    with replacing(path) as temporary, rc_context({"pdf.fonttype": 42}):
        figure.savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=DPI)


def time_labels(times: list[float]) -> list[str]:
    """Label the times with enough digits to tell them apart, as they crowd before a blow-up."""
    for digits in range(4, 18):
        labels = [f"$t$ = {t:.{digits}g}" for t in times]
        if len(set(labels)) >= len(set(times)):
            break
    return labels
