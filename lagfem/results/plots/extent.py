"""The box and the range of values that hold a number of frames."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError
from lagfem.results.frame import Frame

_MOST_DECADES = 16


@dataclass(frozen=True)
class Extent:
    """What pictures of several frames must share, to be comparable.

    Attributes:
        times: The time of each frame.
        lower: The lower corner of the box that holds all points.
        upper: Its upper corner.
        least: The smallest density.
        least_positive: The smallest density above zero, or infinity.
        peaks: The largest density in each frame.
        volumes: The smallest and the largest volume of a cell.
        focus: Where the density of the last frame is concentrated.
        label: What is drawn as the density.
        axis_labels: What the coordinates are called.
    """

    times: list[float]
    lower: Floats
    upper: Floats
    least: float
    least_positive: float
    peaks: Floats
    volumes: tuple[float, float]
    focus: Floats
    label: str
    axis_labels: list[str]

    @property
    def signed(self) -> bool:
        """Whether there are negative values, beyond an undershoot at the edge of a vacuum."""
        return bool(self.least < -0.05 * np.abs(self.peaks).max())

    @property
    def needs_log(self) -> bool:
        """Whether a linear scale up to the highest peak would hide the lowest."""
        return not self.signed and bool(0 < 8 * self.peaks.min() < self.peaks.max())

    def norm(self, log: bool) -> Any:
        """Return the matplotlib scale for the density."""
        from matplotlib.colors import LogNorm, Normalize

        low = self.least
        high = float(self.peaks.max())
        if log:
            if self.signed or high <= 0:
                raise InputError(
                    f"log=True needs a positive density, but it runs from {low:g} to {high:g}."
                )
            # Over time, the decades that the peak passes through matter more than the far tail.
            floor = self.peaks.min() / 100 if len(self.peaks) > 1 else 0.0
            low = max(self.least_positive, floor, high / 10**_MOST_DECADES)
            return LogNorm(min(low, high / 10), high)
        if self.signed:
            return Normalize(-max(high, -low), max(high, -low))
        # Stretching the scale over a constant would show rounding errors as structure.
        if low < 0.2 * high or high - low <= 1e-9 * high:
            low = min(low, 0.0)
        return Normalize(low, high if high > low else 1.0)


def measure(frames: Iterable[Frame]) -> Extent:
    """Go once through the frames, holding one at a time, and refuse any that cannot be drawn."""
    rows = []
    dims = set()
    for frame in frames:
        _check(frame)
        dims.add(frame.dim)
        points = frame.points[frame.cells.ravel()]
        values = frame.nodal_density[frame.cells]
        if frame.dim == 1:
            # The picture shows each species, and comes down to the vacuum at a free end.
            shown = [frame.named[name][frame.cells] for name in frame.notes.species] or [values]
            values = np.append(shown, np.zeros(len(frame.notes.free_ends)))
        volumes = cell_sums(frame, frame.sizes)
        positive = values.min(where=values > 0, initial=np.inf)
        box = points.min(axis=0), points.max(axis=0)
        span = volumes.min(), volumes.max()
        rows.append((frame.t, *box, values.min(), positive, values.max(), *span))
    if not rows:
        raise InputError("There are no frames to draw.")
    if len(dims) > 1:
        raise InputError("The frames must all have the same dimension.")
    times, lower, upper, least, positive, peaks, small, large = map(
        np.array, zip(*rows, strict=True)
    )
    return Extent(
        times=times.tolist(),
        lower=lower.min(axis=0),
        upper=upper.max(axis=0),
        least=float(least.min()),
        least_positive=float(positive.min()),
        peaks=peaks,
        volumes=(float(small.min()), float(large.max())),
        focus=_focus(frame),
        label="density" if frame.dim == 1 and frame.notes.species[1:] else frame.label,
        axis_labels=frame.axis_labels,
    )


def cell_sums(frame: Frame, values: Floats) -> Floats:
    """Sum values on the pieces over each parent cell, in the order of the parents' numbers."""
    return np.bincount(np.unique(frame.parent, return_inverse=True)[1], values)


def _check(frame: Frame) -> None:
    """Refuse a frame that cannot be drawn."""
    if not isinstance(frame, Frame):
        raise InputError(f"Expected a Frame to draw, not {type(frame).__name__}.")
    if not len(frame.cells):
        raise InputError(f"The frame at t = {frame.t:g} has no cells. Gather it before drawing.")
    arrays = frame.points, frame.density, frame.nodal_density, frame.quality
    if not all(np.isfinite(array).all() for array in arrays):
        raise InputError(f"The frame at t = {frame.t:g} holds values that are not finite.")


def _focus(frame: Frame) -> Floats:
    excess = frame.density - frame.density.min()
    spread = np.ptp(frame.density)
    uniform = spread <= 1e-9 * np.abs(frame.density).max()
    weights = frame.volumes * (1.0 if uniform else (excess / spread) ** 2)
    centres = frame.points[frame.cells].mean(axis=1)
    return np.average(centres, axis=0, weights=weights if weights.any() else None)
