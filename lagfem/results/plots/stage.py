"""Pictures in 2D and 3D. PyVista renders the mesh, and matplotlib adds axes and lettering."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.atomic import PathLike
from lagfem.results.frame import Frame
from lagfem.results.plots import scene
from lagfem.results.plots.extent import Extent
from lagfem.results.plots.look import EDGE_OPACITY, PAPER, Look, edge_colour, edges_of
from lagfem.results.plots.picture import Picture, finish, new_figure
from lagfem.results.plots.render import photograph

# In inches. The layout is fixed, so that nothing jumps between the frames of an animation.
_LEFT = 0.85
_RIGHT = 1.25
_BELOW = 0.6
_ABOVE = 0.45
_SUPERSAMPLING = 2


class Stage:
    """A camera, a colour scale and a layout that stay the same for all frames in an extent."""

    def __init__(self, extent: Extent, view: str, look: Look, dpi: int) -> None:
        self._extent = extent
        self._view = view
        self._edges = look.edges
        self._dpi = dpi
        self._solid = len(extent.lower) == 3
        self._norm = look.norm(extent, view)
        self._colours = look.colours(extent, view)
        # OpenGL works in single precision, so it is given a scene of unit size at the origin.
        self._centre = (extent.lower + extent.upper) / 2
        self._size = float((extent.upper - extent.lower).max()) or 1.0
        self._rotation = _rotation(azimuth=-52, elevation=24) if self._solid else np.eye(3)
        corners = np.array(list(product(*zip(extent.lower, extent.upper, strict=True))))
        half = np.abs(self._project(corners)).max(axis=0) + (0.13 if self._solid else 0.02)
        self._half = np.maximum(half, half.max() / 8)
        self._inches = self._half * min(6.0 / self._half[0], 4.4 / self._half[1])

    @property
    def pixels(self) -> tuple[int, int]:
        """The size of the render window that `draw` needs."""
        width, height = np.rint(self._inches * self._dpi * _SUPERSAMPLING)
        return int(width), int(height)

    def draw(self, plotter: Any, frame: Frame, title: str, path: PathLike | None) -> Picture:
        """Make the picture of one frame."""
        from matplotlib.cm import ScalarMappable

        image = self._render(plotter, frame)
        left, below = (0.25, 0.1) if self._solid else (_LEFT, _BELOW)
        right = 0.4 if self._view == "mesh" else _RIGHT
        width, height = self._inches
        page = np.array([left + width + right, below + height + _ABOVE] * 2)
        with new_figure(page[0], page[1], self._dpi, fit=False) as figure:
            axes = figure.add_axes(np.array([left, below, width, height]) / page)
            low = -self._half
            high = self._half
            if self._solid:
                self._draw_box(axes)
            else:
                low = self._centre + self._size * low
                high = self._centre + self._size * high
                axes.set(xlabel=frame.axis_labels[0], ylabel=frame.axis_labels[1])
                axes.locator_params(nbins=6)
            axes.imshow(image, extent=(low[0], high[0], low[1], high[1]), aspect="auto", zorder=1)
            axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
            axes.set_title(title, y=1.0, pad=14)
            if self._view != "mesh":
                inset = 0.15 * height if self._solid else 0.0
                place = [left + width + 0.15, below + inset, 0.16, height - 2 * inset]
                bar = figure.colorbar(
                    ScalarMappable(self._norm, self._colours),
                    cax=figure.add_axes(np.array(place) / page),
                    label=self._extent.label if self._view == "density" else "cell quality",
                )
                bar.ax.yaxis.set_offset_position("left")
            return finish(figure, path)

    def _render(self, plotter: Any, frame: Frame) -> Ints:
        """Draw a frame's surfaces and edges, and return the pixels."""
        edges, points = edges_of(frame, self._view, self._edges)
        frame = replace(frame, points=(frame.points - self._centre) / self._size)
        if self._view == "density":
            floor = np.maximum(frame.nodal_density, self._norm.vmin)
            frame = replace(frame, nodal_density=np.asarray(self._norm(floor)))
        else:
            frame = replace(frame, quality=np.asarray(self._norm(frame.quality)))
        if self._solid:
            cut = scene.sliced if self._view == "density" else scene.carved
            parts = cut(frame, self._corner(), edges)
        else:
            parts = scene.flat(frame, edges)

        paint: dict[str, Any] = {"color": PAPER}
        if self._view != "mesh":
            paint = {"scalars": self._view, "cmap": self._colours, "clim": (0, 1)}
        for surface in parts.surfaces:
            if surface.n_cells:
                plotter.add_mesh(
                    self._turned(surface, 0.0),
                    lighting=self._solid,
                    # Even unlit, VTK scales colours by the sum of these two.
                    ambient=0.62 if self._solid else 0.0,
                    diffuse=0.45 if self._solid else 1.0,
                    interpolate_before_map=True,
                    show_scalar_bar=False,
                    render=False,
                    **paint,
                )
        width = self._dpi * _SUPERSAMPLING / 72 * points
        for lines in parts.lines:
            if lines.n_cells:
                plotter.add_mesh(
                    self._turned(lines, 2e-3),
                    color=edge_colour(self._colours),
                    opacity=EDGE_OPACITY[self._view],
                    line_width=max(width, 1.0),
                    lighting=False,
                    render=False,
                )
        return photograph(plotter, self._half[1])

    def _corner(self) -> Floats:
        """Place the edge of the wedge at the focus, but well inside the box."""
        reach = 0.35 * (self._extent.upper - self._extent.lower)
        offset = np.clip(self._extent.focus - self._centre, -reach, reach)
        # A cut exactly along the sides of cells would be degenerate.
        return offset / self._size + [1.3e-5, -1.7e-5, 0.0]

    def _turned(self, data: Any, lift: float) -> Any:
        """Turn data to face the camera. Lines are lifted, so that their surface hides none."""
        data = data.copy()
        data.points = np.asarray(data.points) @ self._rotation.T + [0.0, 0.0, lift]
        return data

    def _project(self, points: Floats) -> Floats:
        return (points - self._centre) / self._size @ self._rotation[:2, : len(self._centre)].T

    def _draw_box(self, axes: Any) -> None:
        """Draw the three far walls of the box, with a scale along one edge for each axis."""
        from matplotlib.ticker import MaxNLocator

        lower = self._extent.lower
        upper = self._extent.upper
        x0, y0, z0 = lower
        x1, y1, z1 = upper
        axes.set_axis_off()
        for wall in (
            [(x0, y0, z0), (x1, y0, z0), (x1, y1, z0), (x0, y1, z0)],
            [(x0, y0, z0), (x0, y1, z0), (x0, y1, z1), (x0, y0, z1)],
            [(x0, y1, z0), (x1, y1, z0), (x1, y1, z1), (x0, y1, z1)],
        ):
            axes.fill(*self._project(np.array(wall)).T, fc="0.97", ec="0.7", lw=0.6, zorder=0)
        starts = (x0, y0, z0), (x1, y0, z0), (x0, y0, z0)
        outwards = np.array([(-0.55, -0.83), (0.7, -0.7), (-1.0, 0.0)])
        for axis, (start, outward) in enumerate(zip(starts, outwards, strict=True)):
            span = upper[axis] - lower[axis]
            locator = MaxNLocator(4 if span > self._size / 2 else 2, steps=[1, 2, 5, 10])
            ticks = locator.tick_values(lower[axis], upper[axis])
            ticks = ticks[(ticks >= lower[axis] - 1e-9 * span) & (ticks <= upper[axis])]
            places = np.tile(start, (len(ticks) + 1, 1))
            places[:, axis] = [*ticks, self._centre[axis]]
            *marks, middle = self._project(places)
            power = int(np.floor(np.log10(max(abs(lower[axis]), abs(upper[axis]), span) or 1.0)))
            power = power if abs(power) > 2 else 0
            for tick, mark in zip(ticks, marks, strict=True):
                axes.plot(*np.array([mark, mark + 0.015 * outward]).T, color="0.3", lw=0.6)
                label = f"{tick / 10.0**power:.8g}".replace("-", "−")
                axes.text(*(mark + 0.06 * outward), label, ha="center", va="center", size=8)
            name = f"${'xyz'[axis]}" + (rf"\,/\,10^{{{power}}}$" if power else "$")
            turn = 90 if axis == 2 and power else 0
            axes.text(*(middle + 0.15 * outward), name, ha="center", va="center", rotation=turn)


def _rotation(azimuth: float, elevation: float) -> Floats:
    """Return the rows right, up and towards the viewer, for angles in degrees."""
    a, e = np.radians([azimuth, elevation])
    towards = np.array([np.cos(a) * np.cos(e), np.sin(a) * np.cos(e), np.sin(e)])
    right = np.array([-np.sin(a), np.cos(a), 0.0])
    return np.array([right, np.cross(towards, right), towards])
