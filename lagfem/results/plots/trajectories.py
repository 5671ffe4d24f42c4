"""The paths of mesh nodes."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats, Ints, Mask
from lagfem.base.atomic import PathLike
from lagfem.base.errors import InputError
from lagfem.results.frame import Frame
from lagfem.results.plots.extent import cell_sums, measure
from lagfem.results.plots.picture import INK, Picture, check_path, finish, new_figure
from lagfem.results.plots.profiles import spread
from lagfem.results.plots.skeleton import boundary


def draw_trajectories(frames: Sequence[Frame], path: PathLike | None = None) -> Picture:
    """Draw the paths of some nodes: against time in 1D, and in the plane in 2D.

    They go on through every change of mesh. Only in frames without markers, as earlier releases
    stored them, do the lines break there.
    """
    check_path(path)
    frames = frames if isinstance(frames, Sequence) else list(frames)
    dim = len(measure(frames).lower)
    if dim == 3:
        raise InputError("Trajectories need frames in 1D or 2D, but these are in 3D.")
    with new_figure(*((6.4, 4.4) if dim == 1 else (6.0, 5.0))) as figure:
        (_against_time if dim == 1 else _in_the_plane)(figure, frames)
        return finish(figure, path)


def _against_time(figure: Any, frames: Sequence[Frame]) -> None:
    """Draw the paths of the nodes of a 1D mesh, with time upwards."""
    axes = figure.add_subplot(
        xlabel=frames[0].axis_labels[0], ylabel="$t$", title="Node trajectories"
    )
    for times, positions, outer in _stretches(frames):
        marker = "." if len(times) == 1 else ""
        for chosen, colour, width in ((~outer, INK, 0.6), (outer, "#c8452d", 1.4)):
            if chosen.any():
                axes.plot(positions[:, chosen, 0], times, c=colour, lw=width, marker=marker, ms=2)
    axes.margins(x=0.03, y=0)


def _in_the_plane(figure: Any, frames: Sequence[Frame]) -> None:
    """Draw the paths of the nodes of a 2D mesh, coloured by time."""
    from matplotlib.collections import LineCollection

    across, up = frames[0].axis_labels
    axes = figure.add_subplot(xlabel=across, ylabel=up, title="Node paths", aspect="equal")
    first = frames[0]
    last = frames[-1]
    for frame, colour in ((first, "0.7"), (last, "0.2")):
        outline = frame.points[boundary(frame.cells)[0]]
        axes.add_collection(LineCollection(list(outline), colors=colour, linewidths=0.8))
    segments = []
    middles = []
    for times, positions, _ in _stretches(frames):
        segments.append(np.stack([positions[:-1], positions[1:]], axis=2).reshape(-1, 2, 2))
        middles.append(np.repeat((times[:-1] + times[1:]) / 2, positions.shape[1]))
    paths = LineCollection(list(np.concatenate(segments)), linewidths=1.0, cmap="viridis_r")
    paths.set_array(np.concatenate(middles))
    paths.set_clim(first.t, last.t)
    axes.add_collection(paths)
    axes.plot(*positions[-1].T, ".", color=INK, ms=2.5)
    figure.colorbar(paths, ax=axes, label="$t$")
    figure.set_layout_engine("compressed")


def _stretches(frames: Sequence[Frame]) -> Iterator[tuple[Floats, Floats, Mask]]:
    """Yield times, the positions of some particles at each, and which are on the mesh's edge."""
    if (markers := _markers(frames)) is not None:
        times, paths = markers
        yield times, paths, np.zeros(paths.shape[1], dtype=bool)
        if paths.shape[2] == 1:
            yield from _ends(frames)
        return
    yield from _by_mesh(frames)


def _markers(frames: Sequence[Frame]) -> tuple[Floats, Floats] | None:
    """Return the times and the positions of the markers, if all frames have the same ones."""
    times, markers = zip(*((frame.t, frame.notes.markers) for frame in frames), strict=True)
    counts = set(map(len, markers))
    return (np.array(times), np.array(markers)) if len(counts) == 1 and 0 not in counts else None


def _ends(frames: Sequence[Frame]) -> Iterator[tuple[Floats, Floats, Mask]]:
    """Yield the paths of the ends of a 1D mesh, for as long as their number stays the same."""
    ends = ((f.t, np.sort(f.points[boundary(f.cells)[0][:, 0]], axis=0)) for f in frames)
    for count, stretch in groupby(ends, key=lambda each: len(each[1])):
        times, positions = map(np.array, zip(*stretch, strict=True))
        yield times, positions, np.ones(count, dtype=bool)


def _by_mesh(frames: Sequence[Frame]) -> Iterator[tuple[Floats, Floats, Mask]]:
    previous = frames[0]
    nodes, outer = _some_nodes(previous)
    times: list[float] = []
    positions: list[Floats] = []
    for frame in frames:
        if not _same_mesh(previous, frame):
            yield np.array(times), np.array(positions), outer
            nodes, outer = _some_nodes(frame)
            times = []
            positions = []
        times.append(frame.t)
        positions.append(frame.points[nodes])
        previous = frame
    yield np.array(times), np.array(positions), outer


def _same_mesh(old: Frame, new: Frame) -> bool:
    """Tell whether the nodes of two frames are the same particles."""
    if not (np.array_equal(old.cells, new.cells) and np.array_equal(old.parent, new.parent)):
        return False

    def close(a: Floats, b: Floats) -> bool:
        return a.shape == b.shape and bool(np.abs(a - b).max() <= 1e-3 * np.abs(a).max())

    # A new mesh may be numbered like the old, above all in 1D. But while a mesh lasts, its cells
    # keep their mass (Wasserstein flows) or its nodes keep their value (Allen–Cahn).
    # With growth neither holds, but then the count of the meshes tells, in a frame that has it.
    if None not in (old.generation, new.generation):
        return old.generation == new.generation
    masses = (cell_sums(frame, frame.density * frame.volumes) for frame in (old, new))
    return close(*masses) or close(old.nodal_density, new.nodal_density)


def _some_nodes(frame: Frame) -> tuple[Ints, Mask]:
    """Choose few enough nodes to draw, and mark those on the boundary."""
    used = np.unique(frame.cells)
    ends = boundary(frame.cells)[0].ravel()
    points = frame.points[used]
    if frame.dim == 1:
        nodes = np.union1d(used[np.argsort(points[:, 0])][spread(len(used), 41)], ends)
    else:
        # One node from each square of a grid covers the mesh evenly, however it is numbered.
        squares = (points - points.min(axis=0)) // (np.ptp(points, axis=0).max() / 14)
        nodes = used[np.unique(squares, axis=0, return_index=True)[1]]
    return nodes, np.isin(nodes, ends)
