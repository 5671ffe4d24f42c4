"""What the user asks of a picture's look."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lagfem.base import checks
from lagfem.base.errors import InputError
from lagfem.results.frame import Frame
from lagfem.results.plots.extent import Extent
from lagfem.results.plots.picture import INK

PAPER = "#e3edf6"
"""The colour of cells that show no value."""
EDGE_OPACITY = {"density": 0.35, "quality": 0.6, "mesh": 1.0}
"""By view, how strongly the cells are outlined."""

_MOST_CELLS_WITH_EDGES = {2: 6_000, 3: 30_000}


@dataclass(frozen=True)
class Look:
    """The arguments of `Solution.plot`. What is None is left to the picture."""

    edges: bool | None = None
    log: bool = False
    cmap: Any = None
    clim: Any = None
    title: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.title, str | None):
            raise InputError(f"title must be text, not {self.title!r}.")
        if self.clim is None:
            return
        if not hasattr(self.clim, "__len__") or len(self.clim) != 2:
            raise InputError(f"clim must be a pair (least, greatest), not {self.clim!r}.")
        least = (checks.positive if self.log else checks.finite)("clim[0]", self.clim[0])
        checks.above("clim[1]", self.clim[1], least)

    def norm(self, extent: Extent, view: str) -> Any:
        """Return Matplotlib's scale for a view."""
        from matplotlib.colors import LogNorm, Normalize

        if self.clim is not None:
            return (LogNorm if self.log else Normalize)(*self.clim)
        return extent.norm(self.log) if view == "density" else Normalize(0, 1)

    def colours(self, extent: Extent, view: str) -> Any:
        """Return Matplotlib's colour map for a view."""
        from matplotlib import colormaps

        of_density = "RdBu_r" if extent.signed else "viridis"
        default = of_density if view == "density" else "RdYlBu"
        try:
            return colormaps.get_cmap(default if self.cmap is None else self.cmap)
        except (TypeError, ValueError):
            raise InputError(
                f"cmap must be a colour map of Matplotlib, or the name of one, not {self.cmap!r}."
            ) from None

    def check_view(self, view: str) -> None:
        """Refuse colours for a view that has none."""
        if view == "mesh" and not (self.cmap is None and self.clim is None):
            raise InputError('The view "mesh" has no colours, and so takes no cmap or clim.')


def edges_of(frame: Frame, view: str, wanted: bool | None) -> tuple[bool, float]:
    """Tell whether the cells of a 2D or 3D frame are outlined, and by lines of how many points."""
    count = len(np.unique(frame.parent))
    has_few = view == "mesh" or count <= _MOST_CELLS_WITH_EDGES[frame.dim]
    across = count ** (1 / frame.dim)
    return has_few if wanted is None else wanted, float(np.clip(16 / across, 0.15, 0.5))


def edge_colour(colours: Any) -> str:
    """Return a colour for outlines that shows on a colour map."""
    return "white" if np.mean(colours(0.5)[:3]) < 0.5 else INK
