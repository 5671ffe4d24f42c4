"""Pictures of frames in 1D."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.atomic import PathLike
from lagfem.base.errors import InputError
from lagfem.results.frame import Frame
from lagfem.results.plots.extent import Extent, measure
from lagfem.results.plots.look import Look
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
    # These curves are of the whole density, and not of each species.
    chosen = [replace(each, notes=replace(each.notes, species=())) for each in chosen]
    extent = measure(chosen)
    if len(extent.lower) != 1:
        raise InputError(f"Profiles need frames in 1D, but these are in {len(extent.lower)}D.")
    colours = colormaps["viridis"](np.linspace(0.88, 0, len(chosen)))
    with new_figure(7.0, 3.9) as figure:
        axes = figure.add_subplot()
        # Spreading by a factor of ten or so still reads best on a linear scale.
        log = extent.needs_log and extent.peaks.max() > 30 * extent.peaks.min()
        _density_axes(axes, extent, Look(log=log))
        for frame, colour, label in zip(chosen, colours, time_labels(extent.times), strict=True):
            axes.plot(*_profile(frame, frame.nodal_density), color=colour, label=label)
        figure.legend(loc="outside right upper", frameon=False)
        return finish(figure, path)


def draw_line(axes: Any, frame: Frame, extent: Extent, view: str, look: Look) -> None:
    """Draw one view of a 1D frame, on axes that hold the whole extent."""
    parent = np.unique(frame.parent, return_inverse=True)[1]
    ends = frame.points[frame.cells, 0]
    left = np.full(parent.max() + 1, np.inf)
    right = np.full(parent.max() + 1, -np.inf)
    np.minimum.at(left, parent, ends.min(axis=1))
    np.maximum.at(right, parent, ends.max(axis=1))

    if view == "density":
        _density_axes(axes, extent, look)
        shown = {name: frame.named[name] for name in frame.notes.species}
        shown = shown or {frame.label: frame.nodal_density}
        curves = {name: _profile(frame, values) for name, values in shown.items()}
    elif view == "mesh":
        small, large = extent.volumes
        _x_axis(axes, extent)
        axes.set(ylabel="cell length", ylim=(0, 1.1 * large))
        if large > 20 * small > 0:
            axes.set(ylim=(small / 2, large * 2), yscale="log")
        curves = {view: _curve(frame, np.column_stack([(right - left)[parent]] * 2))}
    else:
        _x_axis(axes, extent)
        axes.set(ylabel="cell quality", ylim=(0, 1.05) if look.clim is None else look.clim)
        curves = {view: _curve(frame, np.column_stack([frame.quality] * 2))}
    _draw_curves(axes, curves, None if look.cmap is None else look.colours(extent, view))

    has_few_cells = view == "mesh" or len(left) <= _MOST_CELLS_WITH_MARKS
    if has_few_cells if look.edges is None else look.edges:
        nodes = np.union1d(left, right)
        axes.vlines(nodes, 0, 0.025, transform=axes.get_xaxis_transform(), color=INK, lw=0.5)


def _draw_curves(axes: Any, curves: Mapping[str, tuple[Floats, Floats]], colours: Any) -> None:
    """A curve that is alone is filled. Beside others, it takes the axes' next colour."""
    is_alone = len(curves) == 1 and not axes.lines
    for index, (name, (x, y)) in enumerate(curves.items()):
        colour = INK if is_alone else None
        if colours is not None:
            colour = colours((index + 0.5) / len(curves))
        axes.plot(x, y, color=colour, label=name)
    if len(curves) > 1:
        axes.legend(frameon=False)
    if is_alone and colours is None:
        base = axes.get_ylim()[0] if axes.get_yscale() == "log" else 0.0
        axes.fill_between(x, np.maximum(y, base) if base else y, base, color="#d5e4f2", lw=0)


def spread(count: int, most: int) -> Ints:
    """Pick at most `most` evenly spaced indices below `count`, with the first and the last."""
    return np.rint(np.linspace(0, count - 1, min(count, most))).astype(int)


def _x_axis(axes: Any, extent: Extent) -> None:
    margin = 0.03 * (extent.upper[0] - extent.lower[0])
    limits = extent.lower[0] - margin, extent.upper[0] + margin
    axes.set(xlabel=extent.axis_labels[0], xlim=_widened(axes, axes.get_xlim(), limits))
    axes.grid(color="0.92")
    axes.set_axisbelow(True)


def _density_axes(axes: Any, extent: Extent, look: Look) -> None:
    """Set limits and labels that suit all the frames."""
    _x_axis(axes, extent)
    norm = look.norm(extent, "density")
    low = norm.vmin
    high = norm.vmax
    margin = 0.05 * (high - low)
    limits = (low / 1.5, high * 1.5) if look.log else (low - margin, high + margin)
    axes.set_ylim(_widened(axes, axes.get_ylim(), limits) if look.clim is None else look.clim)
    if look.log:
        axes.set_yscale("log")
    axes.set_ylabel(extent.label)


def _widened(axes: Any, old: Sequence[float], new: Sequence[float]) -> Sequence[float]:
    """Return limits that still hold what the user has drawn before."""
    return (min(old[0], new[0]), max(old[1], new[1])) if axes.has_data() else new


def _profile(frame: Frame, nodal: Floats) -> tuple[Floats, Floats]:
    """Return the curve of a density, which comes down to zero at a free end."""
    x, y = _curve(frame, nodal[frame.cells])
    # An end has one piece, and so is in the curve once: on the left or the right of that piece.
    ends = np.flatnonzero(np.isin(x, frame.notes.free_ends))
    is_left = np.isnan(np.append(np.nan, x))[ends]
    places = ends + ~is_left
    return np.insert(x, places, x[ends]), np.insert(y, places, 0.0)


def _curve(frame: Frame, values: Floats) -> tuple[Floats, Floats]:
    """Join the values at both ends of each piece from left to right, with NaN across gaps."""
    ends = frame.points[frame.cells, 0]
    flips = np.argsort(ends, axis=1)
    order = np.argsort(ends.min(axis=1))
    x, y = (np.take_along_axis(array, flips, axis=1)[order] for array in (ends, values))
    lengths = x[:, 1] - x[:, 0]
    gaps = 2 + 2 * np.flatnonzero(x[1:, 0] - x[:-1, 1] > 1e-6 * lengths[1:])
    return np.insert(x.ravel(), gaps, np.nan), np.insert(y.ravel().astype(float), gaps, np.nan)
