"""Pictures of frames in 1D."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.atomic import PathLike
from lagfem.base.errors import InputError
from lagfem.results.frame import Frame
from lagfem.results.plots.extent import Extent, measure
from lagfem.results.plots.picture import INK, Picture, check_path, finish, new_figure, time_labels

_MOST_PROFILES = 7
_MOST_CELLS_WITH_MARKS = 150


def draw_profiles(frames: Sequence[Frame], path: PathLike | None = None) -> Picture:
    """Draw the 1D density at up to seven times, the first and the last among them.

    The scale is logarithmic if the peaks differ so much that a linear one would hide some.
    """
    from matplotlib import colormaps

    check_path(path)
    chosen = [frames[int(index)] for index in spread(len(frames), _MOST_PROFILES)]
    extent = measure(chosen)
    if len(extent.lower) != 1:
        raise InputError(f"Profiles need frames in 1D, but these are in {len(extent.lower)}D.")
    colours = colormaps["viridis"](np.linspace(0.88, 0, len(chosen)))
    with new_figure(7.0, 3.9) as figure:
        axes = figure.add_subplot()
        # Spreading by a factor of ten or so still reads best on a linear scale.
        log = extent.needs_log and extent.peaks.max() > 30 * extent.peaks.min()
        _density_axes(axes, extent, log)
        for frame, colour, label in zip(chosen, colours, time_labels(extent.times), strict=True):
            axes.plot(*_curve(frame, frame.nodal_density[frame.cells]), color=colour, label=label)
        figure.legend(loc="outside right upper", frameon=False)
        return finish(figure, path)


def draw_line(
    frame: Frame, extent: Extent, title: str, view: str, edges: bool | None, log: bool, dpi: int
) -> Picture:
    """Draw one view of a 1D frame, on axes that hold the whole extent."""
    parent = np.unique(frame.parent, return_inverse=True)[1]
    ends = frame.points[frame.cells, 0]
    left = np.full(parent.max() + 1, np.inf)
    right = np.full(parent.max() + 1, -np.inf)
    np.minimum.at(left, parent, ends.min(axis=1))
    np.maximum.at(right, parent, ends.max(axis=1))
    if edges is None:
        edges = view == "mesh" or len(left) <= _MOST_CELLS_WITH_MARKS

    with new_figure(6.4, 4.0, dpi, fit=False) as figure:
        axes = figure.add_axes((0.14, 0.13, 0.82, 0.77))
        if view == "density":
            _density_axes(axes, extent, log)
            values = frame.nodal_density[frame.cells]
        elif view == "mesh":
            small, large = extent.volumes
            _x_axis(axes, extent)
            axes.set(ylabel="cell length", ylim=(0, 1.1 * large))
            if large > 20 * small > 0:
                axes.set(ylim=(small / 2, large * 2), yscale="log")
            values = np.column_stack([(right - left)[parent]] * 2)
        else:
            _x_axis(axes, extent)
            axes.set(ylabel="cell quality", ylim=(0, 1.05))
            values = np.column_stack([frame.quality] * 2)
        x, y = _curve(frame, values)
        axes.plot(x, y, color=INK)
        base = axes.get_ylim()[0] if axes.get_yscale() == "log" else 0.0
        axes.fill_between(x, np.maximum(y, base) if base else y, base, color="#d5e4f2", lw=0)
        if edges:
            nodes = np.union1d(left, right)
            axes.vlines(nodes, 0, 0.025, transform=axes.get_xaxis_transform(), color=INK, lw=0.5)
        axes.set_title(title)
        return finish(figure)


def spread(count: int, most: int) -> Ints:
    """Pick at most `most` evenly spaced indices below `count`, with the first and the last."""
    return np.rint(np.linspace(0, count - 1, min(count, most))).astype(int)


def _x_axis(axes: Any, extent: Extent) -> None:
    margin = 0.03 * (extent.upper[0] - extent.lower[0])
    axes.set(xlabel="$x$", xlim=(extent.lower[0] - margin, extent.upper[0] + margin))
    axes.grid(color="0.92")
    axes.set_axisbelow(True)


def _density_axes(axes: Any, extent: Extent, log: bool) -> None:
    """Set limits and labels that suit all the frames."""
    _x_axis(axes, extent)
    norm = extent.norm(log)
    low = norm.vmin
    high = norm.vmax
    if log:
        axes.set(ylim=(low / 1.5, high * 1.5), yscale="log")
    else:
        axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    axes.set_ylabel(extent.label)


def _curve(frame: Frame, values: Floats) -> tuple[Floats, Floats]:
    """Join the values at both ends of each piece from left to right, with NaN across gaps."""
    ends = frame.points[frame.cells, 0]
    flips = np.argsort(ends, axis=1)
    order = np.argsort(ends.min(axis=1))
    x, y = (np.take_along_axis(array, flips, axis=1)[order] for array in (ends, values))
    lengths = x[:, 1] - x[:, 0]
    gaps = 2 + 2 * np.flatnonzero(x[1:, 0] - x[:-1, 1] > 1e-6 * lengths[1:])
    return np.insert(x.ravel(), gaps, np.nan), np.insert(y.ravel().astype(float), gaps, np.nan)
